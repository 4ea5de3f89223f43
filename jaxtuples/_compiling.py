"""Compiling for a short wait, where this XLA has the options for it."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, ParamSpec, TypeVar, cast

import equinox as eqx
import jax

from jaxtuples._checks import is_traced
from jaxtuples._fingerprint import Edition

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")

# The newer code generator takes about twice as long, for code that is no faster here.
HOT = {"xla_cpu_use_fusion_emitters": False}
# For a program that runs on every core at once, where splitting its steps only costs time.
ONE_CORE = {
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_prefer_vector_width": 512,
}
# In jaxlib 0.10.2 and 0.11.0, YNNPACK crashes on reductions over arrays of seven axes or more.
MANY_AXES = {"xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"}
# Without LLVM's optimiser, compiling takes a third of that again and running about twice as long.
ONCE = HOT | {"xla_backend_optimization_level": 0}
_UNKNOWN: set[tuple[str, Any]] = set()


def lenient(function: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
    """`function` under JAX's usual rules of promotion, which the core is written for."""

    @functools.wraps(function)
    def call(*arguments: Parameters.args, **keywords: Parameters.kwargs) -> Result:
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            return function(*arguments, **keywords)

    return call


def supported(options: Mapping[str, Any], platform: str | None = None) -> dict[str, Any]:
    """Those of a CPU's compiler `options` that this version of XLA knows."""
    if (platform or jax.default_backend()) != "cpu":
        return {}
    hoped = [option for option in options.items() if option not in _UNKNOWN]
    if hoped and not _are_known(*hoped):
        _UNKNOWN.update(option for option in hoped if not _are_known(option))
    return dict(option for option in hoped if option not in _UNKNOWN)


def jit_with(
    options: Mapping[str, Any],
) -> Callable[[Callable[Parameters, Result]], Callable[Parameters, Result]]:
    """`filter_jit`, with compiler options unless the call is part of a larger program.

    It traces again when a value has changed that the user's code in the arguments reads.
    """

    def decorate(function: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
        def traced(edition: str, arguments: Any, keywords: Any) -> Result:
            return cast(Any, function)(*arguments, **keywords)

        traced.__name__ = function.__name__

        @functools.cache
        def jitted(is_outermost: bool) -> Callable[..., Result]:
            chosen: Any = {"compiler_options": supported(options)} if is_outermost else {}
            return eqx.filter_jit(traced, **chosen)

        @lenient
        @functools.wraps(function)
        def call(*arguments: Parameters.args, **keywords: Parameters.kwargs) -> Result:
            # Inside jit, even a constant comes back as a tracer.
            is_outermost = not is_traced((arguments, keywords, jax.device_put(0)))
            edition = Edition(arguments, keywords)
            result = jitted(is_outermost)(edition.name, arguments, keywords)
            edition.traced()
            return result

        return call

    return decorate


@functools.cache
def _are_known(*options: tuple[str, Any]) -> bool:
    try:
        jax.jit(lambda: None).lower().compile(dict(options))
    except jax.errors.JaxRuntimeError:
        return False
    return True
