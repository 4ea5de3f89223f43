"""Running a plan's replications a chunk at a time."""

import collections
import functools
import os
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PRNGKeyArray

from jaxtuples.estimators import Estimate
from jaxtuples.simulation._plan import Plan


def default_chunk(plan: Plan) -> int:
    """Replications in a chunk."""
    return max(1, min(64 * max(1, 1024 // plan.units), 2**22 // plan.units))


def run_chunk(plan: Plan, key: PRNGKeyArray, start: Int[Array, ""], size: int) -> list[Estimate]:
    """Replications `start` to `start + size`. Each depends on the key and its number alone."""
    numbers = start + jnp.arange(size, dtype=jnp.uint32)
    return jax.vmap(lambda number: plan.replicate(jax.random.fold_in(key, number)))(numbers)


def run_traced(plan: Plan, key: PRNGKeyArray, replications: int, chunk: int) -> list[Estimate]:
    """All replications as one loop, for use under `jit`, `vmap` or `grad`."""
    # Recomputing each chunk in the backward pass keeps a gradient's memory constant too.
    step = jax.checkpoint(lambda start: run_chunk(plan, key, start, chunk), prevent_cse=False)
    chunks = jax.lax.map(step, np.arange(0, replications, chunk, dtype=np.uint32))
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:replications], chunks)


@functools.partial(jax.jit, static_argnames=("static", "size"))
def _run_flat(
    arrays: list[Any], key: PRNGKeyArray, start: Int[Array, ""], static: Any, size: int
) -> list[Array]:
    constants, structure = static
    plan = jax.tree.unflatten(structure, eqx.combine(arrays, list(constants)))
    return run_chunk(plan, key, start, size)  # type: ignore


def run_eagerly(
    plan: Plan, key: PRNGKeyArray, replications: int, chunk: int
) -> Iterator[list[Estimate]]:
    """Each chunk's results in order, as NumPy arrays."""
    leaves, structure = jax.tree.flatten(plan)
    arrays, constants = eqx.partition(leaves, eqx.is_array)
    static = (tuple(constants), structure)
    program = _run_flat.lower(arrays, key, np.uint32(0), static, chunk).compile()

    def run(start: int) -> list[Estimate]:
        results = program(arrays, key, np.uint32(start))
        return jax.tree.map(lambda leaf: np.asarray(leaf)[: replications - start], results)

    # XLA spreads little of one chunk over CPU cores, so several chunks are kept in flight.
    workers = len(os.sched_getaffinity(0))
    with ThreadPoolExecutor(workers) as pool:
        pending = collections.deque()
        for start in range(0, replications, chunk):
            pending.append(pool.submit(run, start))
            if len(pending) > workers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
