"""Each item's near neighbours, and a first pairing, within one window of items."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float32, Int

from jaxtuples._kernels.selection import pack, unpack
from jaxtuples.matching._geometry import FORBIDDEN
from jaxtuples.matching._items import BARRIER, Items, between, paste, runs

NEIGHBOURS = 8
TILE = 64
_AT_ONCE = 32


def nearest(
    window: Items, listed: Bool[Array, " n"], count: Int[Array, ""]
) -> tuple[Int[Array, "n neighbours"], Float32[Array, "n neighbours"]]:
    """For the first `count` items, nearly the nearest of the others that may be `listed`."""
    length, columns = len(listed), window.columns().reshape(1, -1)
    index = jnp.arange(length, dtype=jnp.int32)

    def fill(tile: Array, lists: tuple[Array, Array]) -> tuple[Array, Array]:
        own = tile * TILE + index[:TILE]
        rows = window.at(own).columns()
        costs = between(rows.reshape(-1, 1), columns)
        costs = jnp.where(listed & (index != own[:, None]), costs, FORBIDDEN)
        # One survivor from each residue of the index leaves few to select from.
        best = pack(costs, index, length).reshape(TILE, -1, TILE).min(1)

        def next_nearest(last: Array, _: None) -> tuple[Array, Array]:
            least = jnp.where(best > last[:, None], best, jnp.inf).min(1)
            return least, least

        found = lax.scan(next_nearest, jnp.zeros(TILE, jnp.float32), length=NEIGHBOURS)[1]
        which = unpack(found, length).T
        costs = between(rows.reshape(TILE, 1), window.at(which).columns())
        costs = jnp.where((found.T < FORBIDDEN / 2) & (own < count)[:, None], costs, FORBIDDEN)
        return paste(lists[0], which, tile * TILE), paste(lists[1], costs, tile * TILE)

    tiles = runs(count, TILE)
    shape = length, NEIGHBOURS
    empty = jnp.zeros(shape, jnp.int32), jnp.full(shape, FORBIDDEN, jnp.float32)
    return lax.fori_loop(0, tiles, fill, empty)


def greedy_mates(
    window: Items, priority: Float32[Array, " n"], mate: Int[Array, " n"]
) -> Int[Array, " n"]:
    """Each free item, the one of highest `priority` first, takes the nearest that is free.

    Free items have a priority above 1, and the rest 0. One that would have to leave its stratum
    waits until the end. Of an odd number, one keeps its `mate`.
    """
    length, columns = len(mate), window.columns().reshape(1, -1)
    index = jnp.arange(length, dtype=jnp.int32)
    earlier = index[:_AT_ONCE, None] < index[:_AT_ONCE]

    def claim(state: tuple[Array, Array]) -> tuple[Array, Array]:
        priority, mate = state
        urgency, first = lax.top_k(priority, _AT_ONCE)
        costs = between(window.at(first).columns().reshape(-1, 1), columns)
        costs = jnp.where((priority > 0) & (index != first[:, None]), costs, FORBIDDEN)
        best = pack(costs, index, length).min(1)
        second = unpack(best, length)
        ends = jnp.stack([first, second])
        able = (urgency > 1) & (best < BARRIER / 2) | (urgency > 0) & (urgency.max() <= 1)
        clash = (second[:, None] == second) | (second[:, None] == first)
        clash |= first[:, None] == second
        won = able & ~(clash & earlier & able[:, None]).any(0)
        after = jnp.where(won, 0, jnp.where(able, urgency, jnp.minimum(urgency, 1)))
        priority = priority.at[first].set(after)
        ends_won = jnp.where(won, ends, length)
        return (
            priority.at[ends_won[1]].set(0, mode="drop"),
            mate.at[ends_won].set(ends[::-1], mode="drop"),
        )

    return lax.while_loop(lambda state: (state[0] > 0).sum() > 1, claim, (priority, mate))[1]
