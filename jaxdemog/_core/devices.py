"""Where the work runs."""

import contextlib
import os
from typing import Any, TypeAlias

import jax

Device: TypeAlias = Any  # `jax.Device`, which type checkers cannot see into

_user: list[int] = []  # the process that first used a device


def usable_devices() -> list[Device]:
    """The one that `jax.default_device` names, or else all of this process's."""
    _user[:] = _user or [os.getpid()]
    if _user != [os.getpid()]:
        raise RuntimeError(
            "This process was forked from one that had already used JAX, whose threads do not survive a fork. Start "
            "workers with `multiprocessing.get_context('spawn')`, or fit all the populations in one call with `by`."
        )
    chosen = jax.config.jax_default_device
    if chosen is None:
        return jax.local_devices()
    return jax.local_devices(backend=chosen)[:1] if isinstance(chosen, str) else [chosen]


def current_device() -> Device:
    return usable_devices()[0]


def has_mesh() -> bool:
    return not jax.sharding.get_abstract_mesh().empty


def without_mesh() -> contextlib.AbstractContextManager[object]:
    """A job deals out its own work, so a mesh that the user has set does not apply to it."""
    return jax.set_mesh(None) if has_mesh() else contextlib.nullcontext()


def describe_devices() -> str:
    """Such as "cpu:0", or "cuda:0, cuda:1 (NVIDIA A100)"."""
    devices = usable_devices()
    kind = "" if devices[0].platform == "cpu" else f" ({devices[0].device_kind})"
    return ", ".join(f"cpu:{device.id}" if device.platform == "cpu" else str(device) for device in devices) + kind
