"""Time series that carry a surface's effects into the future. Each gives the central path first, and then draws."""

import numpy as np
from jaxtyping import Float

Paths = Float[np.ndarray, "draws series times"]

FEWEST_YEARS = 5
_MOST_PERSISTENT = 0.98


def random_walk(paths: Paths, times: Float[np.ndarray, " times"], known: np.ndarray, rng: np.random.Generator) -> Paths:
    """The series go on from the last `known` time as one random walk with drift, whose drift and spread are uncertain.

    The spread comes from the first path, the estimate, for the others hold its sampling error twice.
    """
    seen, last = np.flatnonzero(known), np.flatnonzero(known)[-1]
    gaps, span = np.diff(times[seen]), times[last] - times[seen[0]]
    drift = (paths[..., last] - paths[..., seen[0]]) / span
    surprises = (np.diff(paths[0][:, seen]) - drift[0, :, None] * gaps) / np.sqrt(gaps)
    freedom = len(gaps) - 1
    values, vectors = np.linalg.eigh(surprises @ surprises.T / freedom)
    root = vectors * np.sqrt(np.maximum(values, 0))

    draws, ahead = len(paths), np.diff(times[last:])
    scale = np.sqrt(freedom / rng.chisquare(freedom, (draws, 1, 1)))
    scale[0] = 0
    # Year by year, so that a longer forecast begins with the same draws.
    noise = scale * (root @ np.moveaxis(rng.standard_normal((1 + len(ahead), draws, len(root))), 0, -1))
    steps = (drift[..., None] + noise[..., :1] / np.sqrt(span)) * ahead + noise[..., 1:] * np.sqrt(ahead)
    return np.concatenate([paths[..., : last + 1], paths[..., last, None] + np.cumsum(steps, axis=-1)], axis=-1)


def autoregression(paths: Float[np.ndarray, "draws times"], known: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A series with no level or trend goes on from the last `known` time by fading, with noise."""
    pairs = known[:-1] & known[1:]
    before, after = paths[0, :-1][pairs], paths[0, 1:][pairs]
    persistence = np.clip(before @ after / max(before @ before, 1e-300), 0, _MOST_PERSISTENT)
    spread, paths = np.sqrt(np.mean((after - persistence * before) ** 2)), paths.copy()
    for time in range(np.flatnonzero(known)[-1] + 1, paths.shape[1]):
        paths[:, time] = persistence * paths[:, time - 1] + spread * np.append(0, rng.standard_normal(len(paths) - 1))
    return paths
