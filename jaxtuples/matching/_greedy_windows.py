"""A first pairing for the chains to improve, made within windows of items."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float32, Int

from jaxtuples._kernels.loops import repeat_while
from jaxtuples._kernels.selection import unpack
from jaxtuples.matching._items import BARRIER, Items, cut, paste, runs
from jaxtuples.matching._tiles import TILE, nearest_by_residue

_AT_ONCE = 32


def greedy_start(
    items: Items,
    precedes_copy: Bool[Array, " n"],
    rank: Int[Array, " n"],
    count: Int[Array, ""],
    window: int,
) -> Int[Array, " n"]:
    """Mates: copies with each other, then the rest by `rank`. An item without one is its own."""
    index = jnp.arange(window, dtype=jnp.int32)

    def fill(number: Array, mates: Array) -> Array:
        start = number * window
        leads = cut(precedes_copy, start, window) & (index < window - 1)
        # Strata and runs of copies need not start at even places, so count from the run's start.
        leads &= (index - lax.cummax(jnp.where(leads, 0, index + 1))) & 1 == 0
        mate = index + leads - jnp.roll(leads, 1)
        is_free = (mate == index) & (start + index < count)
        priority = jnp.where(is_free, len(rank) + 1 - cut(rank, start, window), 0)
        mate = _claim_nearest(items.run(start, window), priority.astype(jnp.float32), mate)
        return paste(mates, start + mate, start)

    return lax.fori_loop(0, runs(count, window), fill, jnp.arange(len(rank), dtype=jnp.int32))


def _claim_nearest(
    window: Items, priority: Float32[Array, " n"], mate: Int[Array, " n"]
) -> Int[Array, " n"]:
    """Each free item, those of highest `priority` first, takes the nearest that is free.

    Free items have a priority above 1, and the rest 0. One that would have to leave its stratum
    drops to 1, and waits until the end.
    """
    length = len(mate)
    tile = jnp.arange(length // TILE, dtype=jnp.int32)
    earlier = np.triu(np.ones((_AT_ONCE, _AT_ONCE), bool), 1)

    def claim(state: tuple[Array, Array], is_on: ArrayLike) -> tuple[Array, Array]:
        priority, mate = state
        urgency, first = lax.top_k(priority, _AT_ONCE)
        has_free = (priority > 0).reshape(-1, TILE).any(1)
        tiles = jnp.where(has_free, tile, len(tile)).min(), jnp.where(has_free, tile + 1, 0).max()
        best = nearest_by_residue(window, first, priority > 0, tiles).min(1)
        second = unpack(best, length)
        # Taking urgency[0] instead of the maximum would make XLA sort in place of top_k.
        able = (urgency > 1) & (best < BARRIER / 2) | (urgency > 0) & (urgency.max() <= 1)
        able &= is_on
        clash = (second[:, None] == second) | (second[:, None] == first)
        clash |= first[:, None] == second
        won = able & ~(clash & earlier & able[:, None]).any(0)
        priority = priority.at[first].set(jnp.where(able, urgency, jnp.minimum(urgency, 1)))
        ends = jnp.stack([first, second])
        paired = jnp.where(won, ends, length)
        return priority.at[paired].set(0, mode="drop"), mate.at[paired].set(ends[::-1], mode="drop")

    return repeat_while(lambda state: (state[0] > 0).sum() > 1, claim, (priority, mate))[1]
