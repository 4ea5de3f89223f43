"""Compiling for a short wait, where this XLA has the options for it."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, ParamSpec, TypeVar, cast

import jax

from jaxtuples._checking.shapes import is_traced
from jaxtuples._compiling._editions import Edition
from jaxtuples._compiling._kept import kept
from jaxtuples._compiling._skeleton import Skeleton
from jaxtuples._messages.hazards import explained
from jaxtuples._system import platforms
from jaxtuples._system.forks import refuse_if_forked

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")

# The newer code generator takes about twice as long, for code that is no faster here.
HOT = {"xla_cpu_use_fusion_emitters": False}
# For many small steps, or a program on every core at once: sharing a step out only costs time.
UNSPLIT = HOT | {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
ONE_CORE = UNSPLIT | {"xla_cpu_prefer_vector_width": 512}
# In jaxlib 0.10.2 and 0.11.0, YNNPACK crashes on reductions over arrays of seven axes or more.
MANY_AXES = {"xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"}
# Without LLVM's optimiser, compiling takes a third of that again and running about twice as long.
ONCE = HOT | {"xla_backend_optimization_level": 0}
_UNKNOWN: set[tuple[str, Any]] = set()


def lenient(function: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
    """An entry point: it runs under JAX's usual rules of promotion, which the core is written for.

    It also gives the remedy for code of the user's that cannot be traced.
    """

    @functools.wraps(function)
    def call(*arguments: Parameters.args, **keywords: Parameters.kwargs) -> Result:
        refuse_if_forked()
        try:
            with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
                return function(*arguments, **keywords)
        except Exception as error:
            if better := explained(error):
                raise better from error
            raise

    return call


def supported(options: Mapping[str, Any], platform: str | None = None) -> dict[str, Any]:
    """Those of a CPU's compiler `options` that this version of XLA knows."""
    if (platform or platforms.platform()) != "cpu":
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
        def jitted(given: Skeleton, is_outermost: bool, platform: str) -> Callable[..., Any]:
            def run(arrays: list[Any]) -> Result:
                arguments, keywords = given.fill(arrays)
                return cast(Any, function)(*arguments, **keywords)

            def traced(arrays: list[Any]) -> tuple[Skeleton, list[Any]]:
                if not is_outermost:
                    return Skeleton.split(run(arrays))
                return Skeleton.split(kept(run, [arrays], (function, given.fill(arrays))))

            traced.__name__ = function.__name__
            return jax.jit(
                traced, compiler_options=supported(options, platform) if is_outermost else None
            )

        @lenient
        @functools.wraps(function)
        def call(*arguments: Parameters.args, **keywords: Parameters.kwargs) -> Result:
            # Inside jit, even a constant comes back as a tracer.
            is_outermost = not is_traced((arguments, keywords, jax.device_put(0)))
            edition = Edition(arguments, keywords)
            given, arrays = Skeleton.split((arguments, keywords))
            result, arrays = edition.keep(jitted, given, is_outermost, platforms.platform())(arrays)
            edition.traced()
            return result.fill(arrays)

        return call

    return decorate


@functools.cache
def _are_known(*options: tuple[str, Any]) -> bool:
    try:
        jax.jit(lambda: None).lower().compile(dict(options))
    except jax.errors.JaxRuntimeError:
        return False
    return True
