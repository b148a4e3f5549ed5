"""The random numbers of the default forecast. They come in opposite pairs, which keeps a median on its central path."""

import functools
import zlib
from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Float

from ..grid import Kind
from .draws import Noise
from .recipes import RECIPES

_ESTIMATES, _COUNTS, _FUTURE = range(3)


def normals(words: Sequence[int], shape: tuple[int, ...], draws: int) -> Float[np.ndarray, "*shape draws"]:
    half = np.random.default_rng(list(words)).standard_normal((*shape, -(-draws // 2)), np.float32)
    return np.concatenate([half, -half], axis=-1)[..., :draws]


def stream(seed: int, name: str, kind: Kind, years: Sequence[int], draws: int) -> Noise:
    """Each year has numbers of its own, so that a longer forecast begins with the same draws."""
    words, shape = (seed, zlib.crc32(name.encode()), int(kind)), (2, len(RECIPES[kind].knots))
    future = np.stack([normals((*words, _FUTURE, year % 2**32), shape, draws) for year in years])
    return Noise(normals((*words, _ESTIMATES), shape, draws), normals((*words, _COUNTS), (), draws), future)


def related(
    seed: int, kind: Kind, draws: int, populations: Iterator[tuple[str, str, range, float, float]]
) -> Iterator[Noise]:
    """Each population has a name, that of its unit, years, and its correlations within the unit and the pool."""
    of = functools.lru_cache(4)(lambda name, years: stream(seed, name, kind, years, draws))
    for name, unit, years, within_unit, within_pool in populations:
        noise = of(f"population {name}", years)
        shares = {f"unit {unit}": within_unit - within_pool, "pool": within_pool}
        shared = sum(float(share) ** 0.5 * of(whose, years).future for whose, share in shares.items() if share > 0)
        yield noise._replace(future=float(1 - within_unit) ** 0.5 * noise.future + shared)
