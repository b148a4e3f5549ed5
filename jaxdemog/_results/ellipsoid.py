"""Steps to the edge of the confidence ellipsoid, for the parameters that say how women differ.

The likelihood is nearly quadratic in a variance or a share itself, right down to 0, and other parameters make up for
one in proportion. In its logarithm that ridge is bent, so a straight step would leave it.
"""

import numpy as np
from jaxtyping import Float
from scipy.special import expit

from .._inference.space import Space, free_places, free_slots
from .record import Estimates

Steps = Float[np.ndarray, "rows quantities free"]

_SHORT = 1e-9  # of its way, by which a step stops before a bound


def _mixing_elements(space: object) -> list[tuple[int, bool]]:
    """The place of each in the vector, and whether it is a logit."""
    free = free_slots(space.template) if isinstance(space, Space) else []
    domains = [slot.domain for slot in free for _ in free_places(slot)]
    return [(place, domain.below is not None) for place, domain in enumerate(domains) if domain.mixing]


def _stopped_at(steps: Steps, covariance: np.ndarray, place: int, allowed: np.ndarray, size: np.ndarray) -> Steps:
    """Steps of the same squared `size` in standard errors, in which one element goes only as far as is `allowed`."""
    variance, wanted = covariance[:, None, place, place], steps[..., place]
    following = covariance[:, None, place] / variance[..., None]
    others = steps - following * wanted[..., None]
    had, has = size - wanted**2 / variance, size - allowed**2 / variance
    stretch = np.sqrt(np.where(had > 1e-6 * size, has / had, 0))
    stopped = following * allowed[..., None] + others * stretch[..., None]
    return np.where((allowed != wanted)[..., None], stopped, steps)


def along_the_ridge(part: Estimates, rows: np.ndarray, steps: Steps, size: np.ndarray) -> Steps:
    """The changes in the vector that change those parameters themselves as `steps` would at first."""
    if part.covariance.ndim == 2 or not (elements := _mixing_elements(part.space)):
        return steps
    # A logarithm changes as the logit of a share that is 0 would.
    shares = {place: expit(part.u[rows, None, place]) * is_logit for place, is_logit in elements}

    def allowed(steps: Steps, place: int) -> np.ndarray:
        return np.clip(steps[..., place], (_SHORT - 1) / (1 - shares[place]), (1 - _SHORT) / shares[place])

    for place in shares:
        steps = _stopped_at(steps, np.nan_to_num(part.covariance[rows]), place, allowed(steps, place), size)
    for place, share in shares.items():
        step = allowed(steps, place)
        steps[..., place] = np.log1p((1 - share) * step) - np.log1p(-share * step)
    return steps
