"""Control over how `vmap` runs a function."""

from collections.abc import Callable
from typing import Any

import jax
from jax import lax
from jax.custom_batching import sequential_vmap

from jaxtuples._system.platforms import by_platform


def sequential_on_cpu(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call `function` so that `vmap` loops over it on a CPU, and batches it elsewhere.

    A batched `while_loop` runs until its slowest member ends, and a batch of large matrices
    falls out of the cache. `function` must take every traced value as an argument. No gradient
    flows through it.
    """
    function = jax.jit(function)  # The rule for a batch would trace it again.
    return by_platform(
        *lax.stop_gradient(arguments), cpu=sequential_vmap(function), default=function
    )
