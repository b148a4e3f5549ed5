"""The precision in which a job computes."""

import contextlib
from collections.abc import Iterator

import jax
import numpy as np
from jax.typing import DTypeLike

from .errors import InputError


@contextlib.contextmanager
def precision(dtype: DTypeLike) -> Iterator[None]:
    """Compute in float64 or float32, whatever JAX's global setting."""
    if str(np.dtype(dtype)) not in ("float32", "float64"):
        raise InputError(f"`dtype` must be 'float64' or 'float32', but is {dtype!r}.")
    with jax.enable_x64(np.dtype(dtype) == np.float64):
        yield
