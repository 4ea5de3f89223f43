"""Nearly optimal pairs: a greedy start, improved by chains of exchanges.

A chain breaks a pair. One of the two takes another unit's partner, that unit does the same, and
so on, until the last one freed closes the cycle with the unit that was left waiting. This is the
move of Lin and Kernighan (1973), run from many of the costlier pairs at once.

Every product that is added to is by a power of two, so fused multiply-adds cannot change the pairs.
"""

import functools
import math

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxtuples._kernels.indexing import take
from jaxtuples._kernels.selection import rough_argmax, winners
from jaxtuples.matching._geometry import FORBIDDEN
from jaxtuples.matching._greedy import greedy_groups

_MOST_ROUNDS, _LONGEST_CHAIN = 20, 10
_FEWEST_CHAINS, _ITEMS_A_CHAIN = 40, 18
# How much a chain wants to break a costly pair, and how much to stay near its start. The first
# few wander; the last few leap, which is what moves a bridge between clusters.
TEMPERS = np.array(
    [(1, 1 / 32), (1, 1 / 8), (1, 1 / 4), (1, 1 / 2), (1, 1), (2, 1 / 2), (2, 1)], np.float32
)
ROUNDING = 2.0**-17  # Taken off each saving, so that rounding cannot pass for a gain.


def search_pairs(costs: Float[Array, "n n"]) -> Int[Array, "pairs 2"]:
    """Pairs of low total cost, in a fixed number of steps."""
    costs, items = costs.astype(jnp.float32), len(costs)
    if items == 2:
        return jnp.array([[0, 1]], jnp.int32)
    index = jnp.arange(items, dtype=jnp.int32)
    rounds, length = min(math.isqrt(2 * items), _MOST_ROUNDS), min(items // 2 - 1, _LONGEST_CHAIN)
    chains = min(max(items // _ITEMS_A_CHAIN, _FEWEST_CHAINS), items)
    least = costs.min(1)

    def improve(mate: Array, number: Array) -> tuple[Array, None]:
        paid = _lookup(costs, index, mate)
        _, waiting = lax.top_k(urges(paid, least, number), chains)
        greed, homing = take(TEMPERS, (number + index[:chains]) % len(TEMPERS)).T[:, :, None]
        appeal = greed * paid - homing * _lookup(costs, waiting[:, None], mate)
        return _close(costs, mate, _grow(costs, mate, waiting, appeal, length)), None

    leaders = greedy_groups(functools.partial(take, costs), items, 2)
    pairs = jnp.argsort(leaders, dtype=jnp.int32).reshape(-1, 2)
    mate = jnp.zeros_like(index).at[pairs].set(pairs[:, ::-1])
    mate, _ = lax.scan(improve, mate, jnp.arange(rounds, dtype=jnp.int32))
    return jnp.argsort(jnp.minimum(index, mate), dtype=jnp.int32).reshape(-1, 2)


def _grow(
    costs: Float[Array, "n n"],
    mate: Int[Array, " n"],
    waiting: Int[Array, " chains"],
    appeal: Float[Array, "chains n"],
    length: int,
) -> Int[Array, "links chains"]:
    """The units that each chain takes: always the one whose appeal most exceeds its cost."""
    chain = jnp.arange(len(waiting), dtype=jnp.int32)

    def step(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        taken, appeal = state
        free = take(mate, taken)
        appeal = appeal.at[chain, jnp.stack([taken, free])].set(-FORBIDDEN)
        taken = rough_argmax(appeal - take(costs, free))
        return (taken, appeal), taken

    return jnp.vstack([waiting, lax.scan(step, (waiting, appeal), length=length)[1]])


def _close(
    costs: Float[Array, "n n"], mate: Int[Array, " n"], heads: Int[Array, "links chains"]
) -> Int[Array, " n"]:
    """Close each chain where that gains most, and apply the best of those that overlap."""
    waiting, tails = heads[0], take(mate, heads)
    pairs, link = jnp.minimum(heads, tails), np.arange(len(heads))[:, None]
    saved = _lookup(costs, heads, tails)
    saved -= saved * ROUNDING
    steps = saved[1:] - _lookup(costs, tails[:-1], heads[1:])
    _, running = lax.scan(lambda total, step: (total + step, total + step), saved[0], steps)
    gains = running - _lookup(costs, tails[1:], waiting)
    last = lax.argmax(gains, 0, jnp.int32) + 1
    claims = jnp.where(link <= last, pairs, pairs[0])
    used = (link <= last) & winners(gains.max(0), claims, len(mate))
    ends = jnp.stack([tails, jnp.where(link == last, waiting, jnp.roll(heads, -1, 0))])
    return mate.at[jnp.where(used, ends, len(mate))].set(ends[::-1], mode="drop")


def _lookup(table: Array, rows: Array, columns: Array) -> Array:
    return take(table.ravel(), rows * table.shape[1] + columns)


def urges(
    paid: Float[Array, " n"], least: Float[Array, " n"], number: Int[Array, ""]
) -> Float[Array, " n"]:
    """To start a chain in this round: by chance, but most for those that pay above their least."""
    index = jnp.arange(len(paid), dtype=jnp.int32)
    return (paid - least + paid / 8) * _scramble(index + number * len(paid)) ** 8


def _scramble(counter: Int[Array, " n"]) -> Float[Array, " n"]:
    """Fixed numbers in (0, 1] that look random: matching takes no key."""
    word = counter.astype(jnp.uint32) * jnp.uint32(0x9E3779B1)
    word = (word ^ word >> 15) * jnp.uint32(0x85EBCA77)
    return ((word >> 26) + 1).astype(jnp.float32) / 64
