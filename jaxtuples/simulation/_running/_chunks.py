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
from jaxtuples._system.platforms import has_accelerator
from jaxtuples.simulation._planning import Plan, Rows, replicate

_CPU_LANES = 64  # What the sorting network wants.
_UNITS_IN_CACHE = 2**16
_MOST_UNITS = 2**22
_WASTE, _LONG_RUN = 0.25, 4  # The share that may be thrown away, and the chunks that ensure it.
_SIZES_AN_OCTAVE = 8  # On an accelerator, so that counts near each other share a program.


def chunk_of(
    plan: Plan,
    replications: int,
    platform: str,
    asked: int | None = None,
    *,
    devices: int = 1,
    workers: int = 1,
) -> int:
    """Samples in a chunk: few enough for a CPU's cache, or enough to fill an accelerator.

    Each size is a program, so a CPU keeps to one or two. A few replications are shared among its
    `workers`.
    """
    most, each = max(1, _MOST_UNITS // plan.units), -(-replications // devices)
    if asked:
        return max(1, min(asked, _power_of_two(replications)) // plan.assignments)
    if platform != "cpu":
        launches = -(-each // most)
        chunk = -(-each // launches)
        chunk = min(most, chunk + -chunk % max(_power_of_two(chunk) // _SIZES_AN_OCTAVE // 2, 1))
    elif each < _CPU_LANES:
        chunk = min(most, _power_of_two(-(-each // workers)))
    else:
        wide = _CPU_LANES * max(1, _UNITS_IN_CACHE // _CPU_LANES // plan.units)
        chunk = min(most, wide if each >= _LONG_RUN * wide else _CPU_LANES)
    return thrifty(max(1, chunk // plan.assignments), replications // plan.assignments, devices)


def thrifty(chunk: int, samples: int, devices: int) -> int:
    """`chunk`, halved while whole chunks on every device would throw away too much."""
    while chunk > 1 and (spare := -samples % (chunk * devices)) >= _WASTE * (samples + spare):
        chunk = -(-chunk // 2)
    return chunk


def _power_of_two(least: int) -> int:
    return 2 ** (least - 1).bit_length()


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
    safe = core.jaxpr_as_fun(traced if has_accelerator() else unbatched(traced))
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
