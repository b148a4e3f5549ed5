"""Where the work runs."""

import contextlib
import contextvars
import os
from collections.abc import Sequence
from typing import Any, TypeAlias

import jax

Device: TypeAlias = Any  # `jax.Device`, which type checkers cannot see into

_user: list[int] = []  # the process that first used a device
# A batch takes the usable devices in their order. This is the most that have had work since the last job began.
AT_WORK = contextvars.ContextVar("at_work", default=1)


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


def sharding_over(devices: Sequence[Device]) -> jax.sharding.Sharding:
    """Several devices divide the first axis of an array."""
    if len(devices) == 1:
        return jax.sharding.make_single_device_sharding(devices[0])
    return jax.NamedSharding(jax.sharding.Mesh(list(devices), "devices"), jax.P("devices"))


def devices_at_work() -> list[Device]:
    return usable_devices()[: AT_WORK.get()]


def describe_devices(devices: Sequence[Device]) -> str:
    """Such as "cpu:0", or "cuda:0, cuda:1 (NVIDIA A100)"."""
    kind = "" if devices[0].platform == "cpu" else f" ({devices[0].device_kind})"
    return ", ".join(f"cpu:{device.id}" if device.platform == "cpu" else str(device) for device in devices) + kind
