"""The precision in which a job computes."""

import contextlib
import logging
from collections.abc import Iterator

import jax
import numpy as np
from jax.typing import DTypeLike

from .devices import describe_devices
from .errors import InputError


@contextlib.contextmanager
def precision(dtype: DTypeLike) -> Iterator[None]:
    """Compute in float64 or float32, whatever JAX's global setting, and log where."""
    try:
        name = np.dtype(dtype).name
    except TypeError:
        name = None
    if name not in ("float32", "float64"):
        raise InputError(f"`dtype` must be 'float64' or 'float32', but is {dtype!r}.")
    logging.getLogger("jaxdemog").info("Computing in %s on %s.", name, describe_devices())
    with jax.enable_x64(name == "float64"):
        yield
