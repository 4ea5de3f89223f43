"""Nearly optimal pairs from lists of neighbours, in memory that grows linearly.

The arrays have a fixed capacity and the count of items is traced, so one program serves every
level of a tree. Loops over tiles and windows make the work follow the count.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float32, Int

from jaxtuples._kernels.indexing import place, take
from jaxtuples.matching._chains import CHAINS, Cost, costly, exchange
from jaxtuples.matching._greedy_windows import greedy_start
from jaxtuples.matching._items import (
    DIAMETER,
    Columns,
    Items,
    between,
    between_few,
    cut,
    paste,
    runs,
)
from jaxtuples.matching._neighbours import Neighbours, neighbours
from jaxtuples.matching._regions import regions
from jaxtuples.matching._tiles import TILE

_MOST_IN_ONE_WINDOW, _WINDOW = 4096, 1024
_ITEMS_A_ROUND, _SMALL = 44, 512
# Scattered strangers, all strangers, and rounds beyond those that the count earns.
_EFFORT, _SMALL_EFFORT = (8, 32, 8), (32, 64, 20)
_STRIDE = 40_507  # A prime, whose multiples scatter over any count.


def capacity_for(count: int) -> int:
    """The length of the arrays that hold `count` items: whole tiles, or whole windows."""
    return count + -count % (TILE if count <= _MOST_IN_ONE_WINDOW else _WINDOW)


def order_in_pairs(items: Items, count: Int[Array, ""], may_be_odd: bool) -> Int[Array, " n"]:
    """The first `count` items, pair by pair. One left over follows the one nearest to it."""
    capacity = len(items.points)
    window = capacity if capacity <= _MOST_IN_ONE_WINDOW else _WINDOW
    index = jnp.arange(capacity, dtype=jnp.int32)
    order, rank = _inward(items, count), index
    if capacity > window:
        rank = regions(items.at(order), count, jnp.int32(0))
        order = take(order, rank)
    items = items.at(order)
    # Only the last of several copies is listed as a neighbour, so that ties do not fill the lists.
    precedes_copy = _precedes_copy(items) & (index + 1 < count)
    follows_copy = jnp.roll(precedes_copy, 1)
    near = neighbours(items, ~precedes_copy & (index < count), count, window)
    least = jnp.where(follows_copy | (index >= count), 0, near.costs.min(1).clip(max=DIAMETER**2))
    mate = greedy_start(items, precedes_copy, rank, count, window)

    def cost(first: Array, second: Array) -> Array:
        direct = between_few(items, first, second)
        if not may_be_odd:
            return direct
        # Whoever pairs with the phantom at `count` is left over, at the cost of their nearest.
        alone = take(least, jnp.minimum(first, second))
        return jnp.where(jnp.maximum(first, second) == count, alone, direct)

    is_odd = count & 1 == 1
    if may_be_odd:
        single = jnp.where(mate == index, index, capacity).min()
        mate = jnp.where(
            is_odd & ((index == single) | (index == count)), single + count - index, mate
        )
    mate = _improve(cost, near, least, mate, count, window)
    role = jnp.zeros_like(index)
    if may_be_odd:
        single = take(mate, jnp.minimum(count, capacity - 1))
        close = take(near.items, single)[take(near.costs, single).argmin()]
        close = jnp.where(take(follows_copy, single), single - 1, close)
        for number, item in enumerate([take(mate, close), close, single], 1):
            role = jnp.where(is_odd & (index == item), number, role)
    pairs_before = jnp.cumsum((index < mate) & (role == 0), dtype=jnp.int32) - 1
    position = 2 * take(pairs_before, jnp.minimum(index, mate)) + (index > mate)
    position = jnp.where(role > 0, count - 4 + role, position)  # Those three come last.
    return place(order, jnp.where(index < count, position, index))


def _inward(items: Items, count: Int[Array, ""]) -> Int[Array, " n"]:
    """Outermost first, with copies side by side, whatever the order of the rows."""
    capacity, width = items.points.shape
    index = jnp.arange(capacity, dtype=jnp.int32)
    # The distance to a second, irregular place tells apart those that are equally far out.
    places = np.outer(np.arange(2, width + 2) ** -0.5, [0, 1]).astype(np.float32)
    radius, aside = between(
        Columns(jnp.asarray(places[:, :, None]), None), Columns(items.points.T[:, None], None)
    ).view(jnp.int32)
    keys = [jnp.where(index < count, ~radius, 0), aside]
    keys += [] if items.strata is None else [items.strata]

    def sort_first(length: int) -> Array:
        operands = [values[:length] for values in (*keys, index)]
        return paste(index, lax.sort(operands, num_keys=len(keys))[-1], 0)

    few = capacity // 4  # Most levels have no more, and need not sort the whole capacity.
    return lax.cond(count <= few, lambda: sort_first(few), lambda: sort_first(capacity))


def _precedes_copy(items: Items) -> Bool[Array, " n"]:
    same = (items.points == jnp.roll(items.points, -1, 0)).all(1)
    return same if items.strata is None else same & (items.strata == jnp.roll(items.strata, -1))


def _improve(
    cost: Cost,
    near: Neighbours,
    least: Float32[Array, " n"],
    mate: Int[Array, " n"],
    count: Int[Array, ""],
    window: int,
) -> Int[Array, " n"]:
    """Rounds of chains, which start in each window in turn and may lead anywhere."""
    index, windows = jnp.arange(len(mate), dtype=jnp.int32), runs(count, window)

    # One bad bridge between clusters weighs most in a small sample, where more search costs least.
    few, many, extra = _SMALL_EFFORT if len(mate) <= _SMALL else _EFFORT

    def one_round(number: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        mate, paid = state
        start = lax.rem(number, windows) * window
        waiting = start + costly(cut(paid, start, window), cut(least, start, window), number)
        # A chain from the phantom can end anywhere, and so moves the one left over.
        waiting = jnp.where((np.arange(CHAINS) == 0) & (count & 1 == 1), count, waiting)
        scattered = lax.rem((number * CHAINS + index[:few] & 2**15 - 1) * _STRIDE, count)
        strangers = jnp.concatenate([waiting[: many - few], scattered])
        strangers = jnp.where(strangers < count, strangers, 0)
        return exchange(cost, near, mate, paid, waiting, strangers, number)

    paid = jnp.where(mate == index, 0, cost(index, mate))
    rounds = runs(count, _ITEMS_A_ROUND) + jnp.minimum(runs(count, 3), extra)
    return lax.fori_loop(0, rounds, one_round, (mate, paid))[0]
