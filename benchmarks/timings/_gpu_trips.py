"""How often each loop and conditional of a program runs, in the branches that accelerators take.

XLA cannot know that, so the program is run on the CPU. Each such step is a numbered site, and the
compiled program carries the same numbers in its metadata.
"""

import collections
import contextlib
import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
from jax.extend import core

from jaxtuples._compiling import HOT, supported

Trips = collections.Counter[tuple[int, int]]  # By site and branch. A loop's body is branch 0.
_CALLS = {"closed_call", "custom_jvp_call", "custom_vmap_call", "jit", "remat2"}


@contextlib.contextmanager
def on_a_gpu_host() -> Iterator[None]:
    """Trace and lower as a host with a GPU does."""
    jax.clear_caches()
    try:
        with mock.patch("jax.default_backend", return_value="gpu"):
            yield
    finally:
        jax.clear_caches()


def trace(function: Callable[..., Any], arguments: Sequence[Any]) -> core.ClosedJaxpr:
    """The program, with the branches of every platform."""
    with on_a_gpu_host():
        return jax.make_jaxpr(function)(*arguments)


def numbered(program: core.ClosedJaxpr, trips: Trips | None = None) -> Callable[..., list[Any]]:
    """Its branches for accelerators, as a function of flat arrays that adds to `trips`."""
    sites = itertools.count()

    def rebuilt(inner: core.ClosedJaxpr, place: tuple[int, int] | None) -> core.ClosedJaxpr:
        def counted(*inputs: Any) -> list[Any]:
            if place and trips is not None:
                jax.debug.callback(lambda: trips.update([place]))
            return evaluate(inner, *inputs)

        return jax.make_jaxpr(counted)(*inner.in_avals)

    def apply(step: core.JaxprEqn, inputs: list[Any]) -> list[Any]:
        name, settings = step.primitive.name, dict(step.params)
        if name in _CALLS:
            (inner,) = (
                v for v in settings.values() if isinstance(v, core.Jaxpr | core.ClosedJaxpr)
            )
            return evaluate(inner, *inputs)
        if platforms := settings.get("branches_platforms"):
            return evaluate(settings["branches"][platforms.index(None)], *inputs[1:])
        if name == "regularized_incomplete_beta":
            return evaluate(_continued_fraction(inputs), *inputs)
        if name == "scan":
            settings["jaxpr"] = rebuilt(settings["jaxpr"], None)
        if name not in ("while", "cond"):
            results = step.primitive.bind(*inputs, **step.primitive.get_bind_params(settings))
            return results if step.primitive.multiple_results else [results]
        site = next(sites)
        if name == "while":
            settings["body_jaxpr"] = rebuilt(settings["body_jaxpr"], (site, 0))
            settings["cond_jaxpr"] = rebuilt(settings["cond_jaxpr"], None)
        else:
            branches = enumerate(settings["branches"])
            settings["branches"] = tuple(rebuilt(each, (site, i)) for i, each in branches)
        with jax.named_scope(f"site{site}"):
            return step.primitive.bind(*inputs, **settings)

    def evaluate(inner: core.Jaxpr | core.ClosedJaxpr, *inputs: Any) -> list[Any]:
        steps = getattr(inner, "jaxpr", inner)
        values = dict(zip(steps.constvars, getattr(inner, "consts", ()), strict=True))
        values.update(zip(steps.invars, inputs, strict=True))

        def read(atom: Any) -> Any:
            return atom.val if isinstance(atom, core.Literal) else values[atom]

        for step in steps.eqns:
            with step.ctx.manager:
                results = apply(step, list(map(read, step.invars)))
            values.update(zip(step.outvars, results, strict=True))
        return list(map(read, steps.outvars))

    return functools.partial(evaluate, program)


def _continued_fraction(inputs: list[Any]) -> core.ClosedJaxpr:
    """The loop of `betainc`, which JAX would make only while lowering."""
    from jax._src.lax.special import regularized_incomplete_beta_impl

    def whole(*inputs: Any) -> Any:
        a, b, x = jnp.broadcast_arrays(*inputs)
        return regularized_incomplete_beta_impl(a, b, x, dtype=x.dtype)

    return jax.make_jaxpr(whole)(*inputs)


def count_trips(program: core.ClosedJaxpr, arguments: Sequence[Any]) -> Trips:
    """From one run on the CPU."""
    trips = Trips()
    counting = jax.jit(numbered(program, trips), compiler_options=supported(HOT))
    jax.block_until_ready(counting(*jax.tree.leaves(arguments)))
    jax.effects_barrier()
    return trips
