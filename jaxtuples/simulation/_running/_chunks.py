"""Samples as pure functions: a chunk of them under `vmap`, and loops over chunks."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core
from jaxtyping import Array, Int, PRNGKeyArray, UInt32

from jaxtuples._kernels.lapack import unbatched
from jaxtuples._kernels.threefry import fold_in
from jaxtuples.simulation._planning import Plan, Rows, replicate

_CPU_LANES = 64  # What the sorting network wants.
_UNITS_IN_CACHE = 2**16
_MOST_UNITS = 2**22


def chunk_of(
    plan: Plan, replications: int, platform: str, asked: int | None = None, workers: int = 1
) -> int:
    """Samples in a chunk: few enough for a CPU's cache, or enough to fill an accelerator.

    From 64 replications on, their number does not matter, so that one program serves them all.
    Fewer are shared among the `workers`.
    """
    chunk = max(1, _MOST_UNITS // plan.units)
    if platform == "cpu":
        chunk = min(chunk, _CPU_LANES * max(1, _UNITS_IN_CACHE // _CPU_LANES // plan.units))
    if asked or replications < _CPU_LANES:
        each = replications if asked else -(-replications // workers)
        chunk = min(asked or chunk, 2 ** (each - 1).bit_length())
    return max(1, chunk // plan.assignments)


def trace_chunk(
    plan: Plan, key: PRNGKeyArray, size: int, *, for_gradients: bool = False
) -> tuple[Callable[[UInt32[Array, ""]], list[Rows]], Any]:
    """A function from `start` to the replications of `size` samples, and its result's shapes.

    Each sample depends on the key and its own number alone.
    """

    @jax.jit
    def run(start: Array) -> list[Rows]:
        def one(number: Array) -> list[Rows]:
            return replicate(plan, fold_in(key, number), for_gradients=for_gradients)

        results = jax.vmap(one)(start + jnp.arange(size, dtype=jnp.uint32))
        return jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 2), results)

    traced, shapes = jax.make_jaxpr(run, return_shape=True)(np.uint32(0))
    safe = core.jaxpr_as_fun(unbatched(traced) if jax.default_backend() == "cpu" else traced)
    return lambda start: jax.tree.unflatten(jax.tree.structure(shapes), safe(start)), shapes


def run_steps(
    plan: Plan,
    key: PRNGKeyArray,
    start: UInt32[Array, ""],
    steps: Int[Array, ""],
    *,
    chunk: int,
    most_steps: int,
) -> list[Rows]:
    """`steps` chunks from `start`, in arrays with room for `most_steps`.

    The count is traced, so one program serves any number of replications.
    """
    run, shapes = trace_chunk(plan, key, chunk)

    def step(number: Array, results: list[Rows]) -> list[Rows]:
        def store(kept: Array, new: Array) -> Array:
            return lax.dynamic_update_index_in_dim(kept, new, number, 0)

        return jax.tree.map(store, results, run(start + number * chunk))

    empty = jax.tree.map(lambda leaf: jnp.zeros((most_steps, *leaf.shape), leaf.dtype), shapes)
    return lax.fori_loop(np.uint32(0), steps.astype(jnp.uint32), step, empty)


def run_traced(
    plan: Plan, key: PRNGKeyArray, replications: int, chunk: int, start: int = 0
) -> list[Rows]:
    """The replications from `start` on as one loop, for use under `jit`, `vmap` or `grad`."""
    first, samples = start // plan.assignments, replications // plan.assignments
    chunk = min(chunk, samples)
    # Recomputing each chunk in the backward pass keeps a gradient's memory constant too.
    step = jax.checkpoint(trace_chunk(plan, key, chunk, for_gradients=True)[0], prevent_cse=False)
    chunks = lax.map(step, np.arange(first, first + samples, chunk, dtype=np.uint32))
    return jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 2)[:replications], chunks)
