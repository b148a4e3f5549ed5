"""The renewal equations (Pollard 1948, 13 and 14): births projected from the past, and the waves that they sum to.

The cycle lists the parents: the children of each are born into the next, and those of the last into the first. All is
done with the trend exp(rate t) taken out, so that nothing overflows and the ultimate growth is the root exactly.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Complex, Float

from .._core.arrays import Numbers, is_traced
from .._core.compiling import compiled
from .._core.errors import InputError, SolverError, remark
from ._maternity import NetMaternity, checked, common_shape, over_axes
from ._panels import OLDEST, ORDER, Panels, density, roughness
from ._status import tolerance

# Newton's method starts from these angular frequencies, closer together than two roots can be. The shortest period
# sought is about three years.
_FREQUENCIES = np.arange(1, 65) / 32
_NEWTON_STEPS = 30

_Nodes = Sequence[tuple[Array, Array]]  # ages and discounted masses, for each parent in the cycle


class Waves(NamedTuple):
    """Births a year at time t after the past ends are the real part of the sum of `coefficients` exp(`roots` t).

    The first root is the real one. The others, by falling real part, each stand for a conjugate pair.
    """

    roots: Complex[Array, "*batch roots"]
    coefficients: Complex[Array, "... roots"]

    @property
    def periods(self) -> Float[Array, "*batch roots"]:
        """The length of each wave in years."""
        return 2 * math.pi / self.roots.imag


def _prepare(
    cycle: Sequence[NetMaternity], rate: Array, pasts: Sequence[Numbers], step: float
) -> tuple[list[NetMaternity], Array, Array]:
    """The arguments as one batch. The past is newest first, and as long as a parent can be old."""
    if not 0 < step < np.inf:
        raise InputError(f"`step` must be above 0, but is {step}.")
    oldest = OLDEST if is_traced(cycle) else max(_oldest(one) for one in cycle)
    length, rows = math.ceil(oldest / step), []
    for parents, past in zip(cycle, pasts, strict=True):
        past = checked("The past births", past)
        if past.ndim and not is_traced(parents):
            older = np.sum(np.asarray(parents.births) * (np.asarray(parents.ages) > past.shape[-1] * step), -1)
            if np.any(older > 1e-3 * np.asarray(parents.births).sum(-1)):
                remark(
                    "short-past",
                    f"The past births go back {past.shape[-1] * step:g} years, but some parents are older. Earlier "
                    "births are taken as zero: give a longer past, padded with zeros if that is meant.",
                )
        past = past[..., ::-1][..., :length] if past.ndim else jnp.full(length, past)
        rows.append(jnp.pad(past, [(0, 0)] * (past.ndim - 1) + [(0, length - past.shape[-1])]))
    shape = common_shape(rate.shape, *(row.shape[:-1] for row in rows))
    past = jnp.stack([jnp.broadcast_to(row, (*shape, length)) for row in rows], -2)
    return [one._broadcast(shape) for one in cycle], jnp.broadcast_to(rate, shape), past


def _oldest(maternity: NetMaternity) -> float:
    """The age after which there are no births, rounded up so that few sizes are compiled."""
    last = np.max(maternity._ages if maternity._edges is None else maternity._edges)
    return OLDEST * math.ceil(float(last) / OLDEST)


def _spread(maternity: NetMaternity, rate: Array, grid: np.ndarray, tilt: float = 0.0) -> tuple[Array, Array]:
    """Ages and discounted masses, with no panel across a point of the `grid`. NaN if the grid is too short.

    Between the nodes they are most accurate for use at the rate plus `tilt`.
    """
    masses, shift = maternity._discounted(rate + tilt)
    ages, masses = maternity._ages, masses * jnp.exp(shift)
    if maternity._edges is not None:
        cut = Panels.between(jnp.sort(jnp.concatenate([maternity._edges, grid])), order=8)
        ages, masses = cut.ages, cut.weights * density(maternity._edges, masses, cut.ages)
    masses = jnp.where(ages <= grid[-1], masses * jnp.exp(tilt * ages), 0)
    whole = abs(jnp.log(masses.sum()) - maternity._log_transform(rate)[0]) <= 10 * tolerance()
    return ages.ravel(), masses.ravel() * jnp.where(whole, 1, jnp.nan)


def _tilt(maternity: NetMaternity) -> float:
    """Complex roots lie about this far below the real one, and so give much weight to the few births at late ages."""
    return -0.15 if maternity._births.shape[-1] == ORDER else 0.0


def _error(maternity: NetMaternity, rate: Array, below: Array) -> Array:
    """A bound on the error of the transform where its real part is the rate plus `below`."""
    error = sum(maternity._errors(rate + below)) * jnp.exp(maternity._log_transform(rate + below)[0])
    if not (tilt := _tilt(maternity)) or maternity._edges is None:
        return error
    masses, shift = maternity._discounted(rate + tilt)
    weights = jnp.exp(shift + (tilt - below) * maternity._edges)
    return error + jnp.sum(roughness(masses) * jnp.maximum(weights[:-1], weights[1:]))


def project(cycle: Sequence[NetMaternity], rate: Array, pasts: Sequence[Numbers], steps: int, step: float) -> Array:
    if not isinstance(steps, int | np.integer) or steps < 1:
        raise InputError(f"`steps` must be a whole number, 1 or more, but is {steps!r}.")
    return _project(*_prepare(cycle, rate, pasts, step), int(steps), float(step))


@compiled
def _project(cycle: Sequence[NetMaternity], rate: Array, past: Array, steps: int, step: float) -> Array:
    parts = 2 * math.ceil(4 * step)

    def extrapolate(cycle: Sequence[NetMaternity], rate: Array, past: Array) -> Array:
        nodes = [_spread(one, rate, np.arange(past.shape[-1] * parts + 1) * step / parts) for one in cycle]
        fine, coarse = (_renew(nodes, rate, past, steps, step, n) for n in (parts, parts // 2))
        return fine + (fine - coarse) / 3

    return over_axes(extrapolate, rate.ndim)(cycle, rate, past)


def _renew(nodes: _Nodes, rate: Array, past: Array, steps: int, step: float, parts: int) -> Array:
    """The projection in which births are even within each of these `parts` of a step. Its error is of second order."""
    h, lags = step / parts, past.shape[-1] * parts

    def kernel(ages: Array, masses: Array) -> Array:
        lag = jnp.minimum(jnp.floor(ages / h), lags - 1).astype(int)
        later = masses * (ages / h - lag)
        return jnp.zeros(lags + 1, masses.dtype).at[lag].add(masses - later).at[lag + 1].add(later)

    kernels = jnp.stack([kernel(*one) for one in nodes])
    at_once = jnp.roll(kernels[:, 0], 1)  # to parents who are born in the same part

    def advance(recent: Array, _: None) -> tuple[Array, Array]:
        born = jnp.roll(jnp.sum(kernels[:, 1:] * recent, -1), 1)
        born = (born + (len(nodes) - 1) * at_once * born[::-1]) / (1 - at_once.prod())
        return jnp.concatenate([born[:, None], recent[:, :-1]], -1), born

    recent = jnp.repeat(past, parts, -1) / parts * jnp.exp(rate * h * (np.arange(lags) + 0.5))[None]
    born = jax.lax.scan(advance, recent, length=steps * parts)[1].T
    return (born * jnp.exp(rate * h * (np.arange(steps * parts) + 0.5))[None]).reshape(-1, steps, parts).sum(-1)


def waves(cycle: Sequence[NetMaternity], rate: Array, pasts: Sequence[Numbers], count: int, step: float) -> Waves:
    if not isinstance(count, int | np.integer) or not 0 <= count <= len(_FREQUENCIES) // 4:
        raise InputError(f"`count` must be a whole number from 0 to {len(_FREQUENCIES) // 4}, but is {count!r}.")
    cycle, rate, past = _prepare(cycle, rate, pasts, step)
    found = _waves(cycle, rate, past, int(count), float(step))
    if not is_traced(found) and np.any(
        lost := np.isnan(np.asarray(found.roots)) & np.isfinite(np.asarray(rate))[..., None]
    ):
        most = max(int(np.argwhere(lost)[:, -1].min()) - 1, 0)
        raise SolverError(
            f"Only {most} complex roots can be found accurately. Lower `count`, or make the net maternity "
            "function with a smaller `step`."
        )
    return found


@compiled
def _waves(cycle: Sequence[NetMaternity], rate: Array, past: Array, count: int, step: float) -> Waves:
    def find(cycle: Sequence[NetMaternity], rate: Array, past: Array) -> Waves:
        grid = np.arange(past.shape[-1] * math.ceil(step) + 1) * step / math.ceil(step)
        nodes = [_spread(one, rate, grid, _tilt(one)) for one in cycle]
        offsets = _leading(stop_gradient((cycle, nodes, rate)), count)
        # Two steps of Newton's method from the root give its first three derivatives.
        for _ in range(2):
            offsets += jax.vmap(lambda z: jnp.divide(*_equation(nodes, z)))(offsets)
        offsets = jnp.concatenate([jnp.zeros(1), offsets])
        residues = jax.vmap(lambda z: _residues(nodes, rate, past / step, step, z), out_axes=1)(offsets)
        return Waves(rate + offsets, residues * np.where(np.arange(count + 1), 2, 1)[None])

    return over_axes(find, rate.ndim)(cycle, rate, past)


def _transforms(nodes: _Nodes, offset: Array) -> tuple[Array, Array]:
    """Each Laplace transform at the real root plus `offset`, and minus the slope of the logarithm of their product."""
    terms = [(ages, masses * jnp.exp(-offset * ages)) for ages, masses in nodes]
    return jnp.stack([m.sum() for _, m in terms]), jnp.stack([(x * m).sum() / m.sum() for x, m in terms]).sum()


def _equation(nodes: _Nodes, offset: Array) -> tuple[Array, Array]:
    transforms, slope = _transforms(nodes, offset)
    return jnp.log(transforms.prod()), slope


def _leading(known: tuple[Sequence[NetMaternity], _Nodes, Array], count: int) -> Complex[Array, " count"]:
    """The complex roots with the largest real parts, less the real root. NaN for those that cannot be trusted."""
    cycle, nodes, rate = known

    def newton(offset: Array, _: None) -> tuple[Array, Array]:
        change = jnp.divide(*_equation(nodes, offset))
        return offset + change * jnp.minimum(1, 0.05 / abs(change)), abs(change)

    def search(start: Array) -> tuple[Array, Array]:
        offset, changes = jax.lax.scan(newton, start, length=_NEWTON_STEPS)
        return offset, changes[-1]

    offsets, changes = jax.vmap(search)(jnp.asarray(1j * _FREQUENCIES - 0.02))
    good = (changes < tolerance()) & (offsets.imag > 1e-3) & (offsets.imag <= _FREQUENCIES[-1])
    repeated = jnp.any(jnp.tril(abs(offsets[:, None] - offsets[None]) < 1e-3, -1) & good[None], axis=1)
    real_parts, chosen = jax.lax.top_k(jnp.where(good & ~repeated, offsets.real, -jnp.inf), count)

    def error(offset: Array) -> Array:
        # The oscillation cancels most of each integral, but not its error.
        transforms, slope = _transforms(nodes, offset)
        return jnp.sum(jnp.stack([_error(one, rate, offset.real) for one in cycle]) / abs(transforms)) / abs(slope)

    # The bound is for the density between the nodes, whose errors cancel in the integral but for a small part.
    trusted = jnp.isfinite(real_parts) & (jax.vmap(error)(offsets[chosen]) <= max(1e-4, 10 * tolerance()))
    return jnp.where(trusted, offsets[chosen], jnp.nan)


def _residues(nodes: _Nodes, rate: Array, past: Array, step: float, offset: Array) -> Complex[Array, " sexes"]:
    """The coefficient of one root, as the residue of the Laplace transform of the births."""
    root = rate + offset

    def grown(years: Array) -> Array:
        """∫ exp(root u) du from 0 to `years`, also when the root is zero."""
        z = root * years
        tiny = abs(z) < 1e-3
        return years * jnp.where(tiny, 1 + z / 2 * (1 + z / 3 * (1 + z / 4)), jnp.expm1(z) / jnp.where(tiny, 1, z))

    def children(ages: Array, masses: Array, past: Array) -> Array:
        """The transform of the births to parents who were themselves born in the past."""
        weighted = past * jnp.exp(root * step * np.arange(len(past)))
        lag = jnp.minimum(jnp.floor(ages / step), len(past) - 1).astype(int)
        whole = jnp.cumsum(jnp.pad(weighted, (1, 0)))[lag] * grown(jnp.asarray(step))
        return jnp.sum(masses * jnp.exp(-offset * ages) * (whole + weighted[lag] * grown(ages - lag * step)))

    transforms, slope = _transforms(nodes, offset)
    first = jnp.stack([children(ages, masses, row) for (ages, masses), row in zip(nodes, past, strict=True)])
    # Those of one sex are the children of the other, and with two sexes also the grandchildren of their own.
    return (jnp.roll(first, 1) + (len(nodes) - 1) * jnp.roll(transforms, 1) * first) / slope
