"""One computation, written one way for a CPU and another for accelerators."""

from collections.abc import Callable
from typing import Any

import jax
from jax import lax


def has_accelerator() -> bool:
    """Whether this process computes on one by default."""
    return jax.default_backend() != "cpu"


def by_platform(*arguments: Any, cpu: Callable[..., Any], default: Callable[..., Any]) -> Any:
    """`lax.platform_dependent`, which traces and batches both branches, only where both may run.

    The CPU's branch is right everywhere, so a program exported from a CPU is only slower elsewhere.
    """
    if has_accelerator():
        return lax.platform_dependent(*arguments, cpu=cpu, default=default)
    return cpu(*arguments)
