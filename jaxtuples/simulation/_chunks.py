"""Replications as pure functions: a chunk under `vmap`, and loops over chunks."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int, PRNGKeyArray, UInt32

from jaxtuples.estimators import Estimate
from jaxtuples.simulation._plan import Plan

_CPU_LANES = 64  # What the sorting network wants.
_UNITS_IN_CACHE = 2**16
_MOST_UNITS = 2**22


def preferred_chunk(units: int, platform: str) -> int:
    """Replications in a chunk: few enough for a CPU's cache, or enough to fill an accelerator."""
    most = max(1, _MOST_UNITS // units)
    if platform != "cpu":
        return most
    return min(most, _CPU_LANES * max(1, _UNITS_IN_CACHE // _CPU_LANES // units))


def run_chunk(plan: Plan, key: PRNGKeyArray, start: UInt32[Array, ""], size: int) -> list[Estimate]:
    """Replications `start` to `start + size`. Each depends on the key and its number alone."""
    numbers = start + jnp.arange(size, dtype=jnp.uint32)
    return jax.vmap(lambda number: plan.replicate(jax.random.fold_in(key, number)))(numbers)


def run_steps(
    plan: Plan,
    key: PRNGKeyArray,
    start: UInt32[Array, ""],
    steps: Int[Array, ""],
    *,
    chunk: int,
    most_steps: int,
) -> list[Estimate]:
    """`steps` chunks from `start`, in arrays with room for `most_steps`.

    The count is traced, so one program serves any number of replications.
    """
    run = jax.jit(lambda start: run_chunk(plan, key, start, chunk))  # Traced once for both uses.

    def step(number: Array, results: list[Estimate]) -> list[Estimate]:
        new = run(start + number.astype(jnp.uint32) * chunk)
        return jax.tree.map(lambda all_, one: all_.at[number].set(one), results, new)

    empty = jax.tree.map(
        lambda leaf: jnp.zeros((most_steps, *leaf.shape), leaf.dtype), run.eval_shape(start)
    )
    return lax.fori_loop(0, steps, step, empty)


def run_traced(plan: Plan, key: PRNGKeyArray, replications: int, chunk: int) -> list[Estimate]:
    """All replications as one loop, for use under `jit`, `vmap` or `grad`."""
    # Recomputing each chunk in the backward pass keeps a gradient's memory constant too.
    step = jax.checkpoint(lambda start: run_chunk(plan, key, start, chunk), prevent_cse=False)
    chunks = lax.map(step, np.arange(0, replications, chunk, dtype=np.uint32))
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:replications], chunks)
