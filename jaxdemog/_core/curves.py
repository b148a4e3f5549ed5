"""The smoothest curve that has given means over groups of ages."""

import numpy as np
from jaxtyping import Float


def smoothest(
    middles: np.ndarray, averaging: Float[np.ndarray, "groups ages"], cubic: float
) -> Float[np.ndarray, "groups ages"]:
    """The matrix from means over groups to the least bent curve that has them."""
    size, groups = len(middles), len(averaging)
    slopes = np.diff(np.eye(size), axis=0) / np.diff(middles)[:, None]
    bends = np.diff(slopes, axis=0)
    twists = np.diff(bends, axis=0)
    roughness = 1e-9 * slopes.T @ slopes + bends.T @ bends + cubic * twists.T @ twists
    system = np.block([[roughness, averaging.T], [averaging, np.zeros((groups, groups))]])
    return np.linalg.solve(system, np.eye(size + groups)[:, size:])[:size].T
