"""One computation, written one way for a CPU and another for accelerators."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
from jax import lax


def platform() -> str:
    """That of the default device, which `jax.default_device` can change for a while."""
    chosen: Any = jax.default_device.value
    return jax.default_backend() if chosen is None else getattr(chosen, "platform", chosen)


def has_accelerator() -> bool:
    """Whether new work goes to one."""
    return platform() != "cpu"


def working_on(device: Any) -> contextlib.AbstractContextManager[Any]:
    """Trace and compile for the platform of `device`. If that is the default, nothing changes."""
    return contextlib.nullcontext() if device.platform == platform() else jax.default_device(device)


def by_platform(*arguments: Any, cpu: Callable[..., Any], default: Callable[..., Any]) -> Any:
    """`lax.platform_dependent`, which traces and batches both branches, only where both may run.

    The CPU's branch is right everywhere, so a program exported from a CPU is only slower elsewhere.
    """
    if has_accelerator():
        return lax.platform_dependent(*arguments, cpu=cpu, default=default)
    return cpu(*arguments)
