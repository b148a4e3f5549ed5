"""The precision in which a job computes."""

import contextlib
import logging
from collections.abc import Iterator

import jax
import numpy as np
from jax.typing import DTypeLike

from .devices import AT_WORK, describe_devices, usable_devices
from .errors import InputError

_WITHOUT_FLOAT64 = ("tpu", "metal", "mps")  # platforms


@contextlib.contextmanager
def precision(dtype: DTypeLike) -> Iterator[None]:
    """Compute in float64 or float32, whatever JAX's global setting, and log where."""
    try:
        name = np.dtype(dtype).name
    except TypeError:
        name = None
    if name not in ("float32", "float64"):
        raise InputError(f"`dtype` must be 'float64' or 'float32', but is {dtype!r}.")
    devices = usable_devices()
    if name == "float64" and devices[0].platform.lower() in _WITHOUT_FLOAT64:
        raise InputError(
            f"There is no float64 on {describe_devices(devices[:1])}. Give `dtype='float32'`, or compute on the CPU by "
            "setting JAX_PLATFORMS to cpu."
        )
    logging.getLogger("jaxdemog").info("Computing in %s on %s.", name, describe_devices(devices))
    AT_WORK.set(1)
    with jax.enable_x64(name == "float64"):
        yield
