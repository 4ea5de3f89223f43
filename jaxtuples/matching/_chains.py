"""Chains of exchanges, as in `_pairing`, that step only to listed neighbours.

Every product that is added to is exact, so fused multiply-adds cannot change the pairs.
"""

import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float32, Int

from jaxtuples._kernels.indexing import take
from jaxtuples._kernels.loops import branch, short_scan
from jaxtuples._kernels.selection import pack, unpack
from jaxtuples.matching._geometry import FORBIDDEN
from jaxtuples.matching._neighbours import Neighbours
from jaxtuples.matching._pairing import ROUNDING, TEMPERS, urges

Cost = Callable[[Int[Array, "..."], Int[Array, "..."]], Float32[Array, "..."]]

CHAINS, _LINKS, _LEAPS = 32, 10, 3
_count = functools.partial(jnp.arange, dtype=jnp.int32)
_SLOTS = 2**12  # Pairs are claimed modulo this, so that a round costs the same in any sample.


def exchange(
    cost: Cost,
    near: Neighbours,
    mate: Int[Array, " n"],
    paid: Float32[Array, " n"],
    waiting: Int[Array, " chains"],
    strangers: Int[Array, " strangers"],
    number: Int[Array, ""],
) -> tuple[Int[Array, " n"], Float32[Array, " n"]]:
    """Mates and what each pays, after one chain from each of `waiting`.

    Lists do not reach between clusters, so the first steps may go to one of `strangers`.
    """
    chain, link = _count(CHAINS), _count(_LINKS + 1)[:, None]
    greed, homing = take(TEMPERS, (number + chain) % len(TEMPERS)).T[:, :, None]
    width = near.items.shape[1]
    partners, among = take(mate, strangers), _count(len(strangers))
    lure = greed * take(paid, strangers) - homing * cost(waiting[:, None], partners[None])

    def with_leap(free: Array, visited: Array, options: Array, price: Array) -> tuple[Array, Array]:
        """The best stranger takes the last neighbour's place, unless there is no list at all."""
        seen = functools.reduce(
            jnp.logical_or, (jnp.minimum(strangers, partners) == visited[:_LEAPS, :, None])
        )
        prices = cost(free[:, None], strangers[None])
        best = pack(jnp.where(seen, -FORBIDDEN, lure - prices), among, len(among)).max(1)
        leap = take(strangers, unpack(best, len(among)))[:, None]
        leaps = (np.arange(width) == width - 1) & (price[:, :1] < FORBIDDEN / 2)
        return jnp.where(leaps, leap, options), jnp.where(leaps, cost(free[:, None], leap), price)

    def step(
        state: tuple[Array, ...], at: Array | int
    ) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
        taken, running, visited = state
        free = take(mate, taken)
        visited = jnp.where(link == at, jnp.minimum(taken, free), visited)
        listed = take(near.items, free), take(near.costs, free)
        options, price = branch(
            at < _LEAPS, lambda: with_leap(free, visited, *listed), lambda: listed
        )
        freed = take(mate, options)
        saved, closing = take(paid, options), cost(waiting[:, None], freed)
        seen = (jnp.minimum(options, freed) == visited[:, :, None]).any(0)
        appeal = jnp.where(seen, -FORBIDDEN, greed * saved - price - homing * closing)
        best = pack(appeal, _count(width), width).max(1)
        choice = chain * width + unpack(best, width)
        taken, price, saved, closing = (
            take(values.ravel(), choice) for values in (options, price, saved, closing)
        )
        running += jnp.where(best > -FORBIDDEN / 2, saved - saved * ROUNDING - price, -FORBIDDEN)
        return (taken, running, visited), (taken, price, closing, running - closing)

    saved = take(paid, waiting)
    visited = jnp.full((_LINKS + 1, CHAINS), -1, jnp.int32)
    start = waiting, saved - saved * ROUNDING, visited
    taken, price, closing, gains = short_scan(step, start, _LINKS)[1]
    best = pack(gains, link[:-1], _LINKS).max(0)
    last = unpack(best, _LINKS) + 1
    heads = jnp.vstack([waiting, taken])
    tails = take(mate, heads)
    used = (link <= last) & (best > 1e-30)
    # Each chain closes where it gains most, and the best of those that overlap is applied.
    bids = jnp.where(used, pack(best, chain, CHAINS), 0)
    slots = jnp.minimum(heads, tails) & _SLOTS - 1
    highest = jnp.zeros(min(_SLOTS, len(mate)), jnp.float32).at[slots].max(bids)
    used &= (~used | (take(highest, slots) == bids)).all(0)
    ends = jnp.stack([tails, jnp.where(link == last, waiting, jnp.vstack([taken, waiting]))])
    new = jnp.where(link == last, jnp.vstack([saved, closing]), jnp.vstack([price, saved]))
    changed = jnp.where(used, ends, len(mate))
    return mate.at[changed].set(ends[::-1], mode="drop"), paid.at[changed].set(new, mode="drop")


def costly(
    paid: Float32[Array, " n"], least: Float32[Array, " n"], number: Int[Array, ""]
) -> Int[Array, " chains"]:
    """Items to start from: that of the greatest urge, for each index modulo `CHAINS`."""
    packed = pack(urges(paid, least, number), _count(len(paid)), len(paid))
    return unpack(packed.reshape(-1, CHAINS).max(0), len(paid))
