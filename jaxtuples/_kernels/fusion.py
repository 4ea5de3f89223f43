"""Control over what XLA fuses on a CPU."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from jaxtuples._checking.shapes import is_traced
from jaxtuples._system.platforms import by_platform

Result = TypeVar("Result")


def unfused(function: Callable[..., Result], *arguments: Any) -> Result:
    """`function(*arguments)`, computed once into memory before anything reads it.

    XLA fuses a cheap producer into each of its consumers. Fused into a gather, it runs without
    SIMD and several times slower. The CPU compiler drops `optimization_barrier` before it fuses,
    but keeps a conditional whose predicate the barrier hid.
    """
    function = jax.jit(function)  # Traced once for its three uses.
    if not is_traced(arguments):
        return function(*arguments)

    def never(*arguments: Any) -> Result:
        return jax.tree.map(jnp.zeros_like, function.eval_shape(*arguments))

    def on_cpu(*arguments: Any) -> Result:
        return lax.cond(lax.optimization_barrier(True), function, never, *arguments)

    return by_platform(*arguments, cpu=on_cpu, default=function)
