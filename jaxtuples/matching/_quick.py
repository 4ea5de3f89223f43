"""Every level of recursive pairing from one program, in memory that grows linearly.

The arrays keep their first length and the count of items is traced. Loops over tiles make the
work follow the count.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Float32, Int

from jaxtuples._kernels.batching import sequential_on_cpu
from jaxtuples._kernels.indexing import take
from jaxtuples.matching._chains import CHAINS, costly, exchange
from jaxtuples.matching._geometry import FORBIDDEN
from jaxtuples.matching._items import Columns, Items, between, cut, in_unit_ball, paste, runs
from jaxtuples.matching._neighbours import NEIGHBOURS, TILE, greedy_mates, nearest
from jaxtuples.matching._regions import regions

_MOST_IN_ONE_WINDOW, _WINDOW, _TILTS = 4096, 1024, 6
_ITEMS_A_ROUND, _FEWEST_ROUNDS = 28, 8


@functools.partial(jax.jit, static_argnames="levels")
def pair_levels(
    points: Float[Array, "n p"], strata: Int[Array, " n"] | None, levels: int
) -> Int[Array, "levels n"]:
    """Row k orders the items so that each run of 2**(k + 1) is close.

    The last level may pair an odd number. The one left over follows the one nearest to it.
    """
    return sequential_on_cpu(functools.partial(_pair_levels, levels=levels), points, strata)


def _pair_levels(points: Array, strata: Array | None, levels: int) -> Array:
    units, is_odd = len(points), bool(len(points) >> levels - 1 & 1)
    room = units + units % 2
    window = -(-room // TILE) * TILE if room <= _MOST_IN_ONE_WINDOW else _WINDOW
    spare = -room % window + room - units
    index = jnp.arange(units + spare, dtype=jnp.int32)

    def level(state: tuple[Items, Array], bits: Array) -> tuple[tuple[Items, Array], Array]:
        items, members = state
        order = _order(items, units >> bits, window, is_odd)
        members = take(
            members, take(order, index[:units] >> bits) << bits | index[:units] & (1 << bits) - 1
        )
        first, second = (
            items.at(take(order, jnp.minimum(2 * index, len(index) - 2) + side)) for side in (0, 1)
        )
        return (Items((first.points + second.points) / 2, first.strata), members), members

    items = Items(
        jnp.pad(in_unit_ball(points), ((0, spare), (0, 0))),
        None if strata is None else jnp.pad(strata.astype(jnp.int32), (0, spare)),
    )
    return lax.scan(level, (items, index[:units]), jnp.arange(levels, dtype=jnp.int32))[1]


def _order(items: Items, count: Int[Array, ""], window: int, may_be_odd: bool) -> Int[Array, " n"]:
    """The first `count` items, pair by pair."""
    capacity, width = items.points.shape
    index = jnp.arange(capacity, dtype=jnp.int32)
    order, rank = _inward(items, count), index
    if capacity > window:
        rank = regions(items.at(order), count, jnp.int32(0))
        order = take(order, rank)
    items = items.at(order)

    def cost(first: Array, second: Array) -> Array:
        return between(items.at(first).columns(), items.at(second).columns())

    # Copies pair with each other, and only the last of them is listed as a neighbour.
    following = jnp.minimum(index + 1, capacity - 1)
    is_copy = (items.points == take(items.points, following)).all(1) & (index + 1 < count)
    if items.strata is not None:
        is_copy &= items.strata == take(items.strata, following)
    listed = ~is_copy & (index < count)
    lists, prices = _lists(items, listed, count, window)
    mate = _start(items, is_copy, rank, count, window)
    has_copy = jnp.roll(is_copy, 1)
    least = jnp.where(has_copy | (index >= count), 0, jnp.minimum(prices.min(1), 4))
    if may_be_odd:  # Whoever pairs with a phantom is left over, at the cost of their nearest.
        direct = cost
        mate = jnp.where((mate == index) & (index < count), count, mate)
        leftover = jnp.where(mate == count, index, capacity).min()
        mate = jnp.where((index == count) & (count & 1 == 1), leftover, mate)

        def cost(first: Array, second: Array) -> Array:
            alone = take(least, jnp.minimum(first, second))
            return jnp.where(jnp.maximum(first, second) == count, alone, direct(first, second))

    windows = runs(count, window)
    even = count + (count & 1)
    paid = jnp.where(index < even, cost(index, mate), 0)

    def improve(number: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        start = lax.rem(number, windows) * window
        waiting = start + costly(cut(state[1], start, window), cut(least, start, window), number)
        if may_be_odd:
            waiting = jnp.where((index[:CHAINS] == 0) & (count < even), count, waiting)
        return exchange(cost, lists, prices, *state, waiting, number)

    rounds = runs(count, _ITEMS_A_ROUND) + _FEWEST_ROUNDS
    mate, _ = lax.fori_loop(0, rounds, improve, (mate, paid))
    key = 2 * jnp.minimum(index, mate) + (index > mate)
    if may_be_odd:
        leftover = take(mate, jnp.minimum(count, capacity - 1))
        close = take(lists, leftover)[take(prices, leftover).argmin()]
        close = jnp.where(take(has_copy, leftover), leftover - 1, close)
        role = (index == take(mate, close)) + 2 * (index == close) + 3 * (index == leftover)
        key = jnp.where((count < even) & (role > 0), 2 * capacity + role, key)
    key = jnp.where(index < count, key, 2 * capacity + 4)
    return lax.sort((key, order), num_keys=1)[1]


def _inward(items: Items, count: Int[Array, ""]) -> Int[Array, " n"]:
    """Outermost first, with copies side by side, whatever the order of the rows."""
    capacity, width = items.points.shape
    index, columns = jnp.arange(capacity, dtype=jnp.int32), Columns(items.points.T, None)
    places = np.outer(np.arange(2, width + 2) ** -0.5, [0, 1]).astype(np.float32)
    radius, aside = between(Columns(jnp.asarray(places[:, :, None]), None), columns.reshape(1, -1))
    keys = jnp.where(index < count, ~radius.view(jnp.int32), 0), aside.view(jnp.int32)
    keys += () if items.strata is None else (items.strata,)
    return lax.sort((*keys, index), num_keys=len(keys))[-1]


def _lists(
    items: Items, listed: Bool[Array, " n"], count: Int[Array, ""], window: int
) -> tuple[Int[Array, "n neighbours"], Float32[Array, "n neighbours"]]:
    """Each item's neighbours, and what they cost. Unfilled places cost `FORBIDDEN`."""
    capacity = len(listed)
    if capacity == window:
        return nearest(items, listed, count)

    def search(tilt: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
        order = regions(items, count, tilt)

        def merge(number: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
            own = cut(order, number * window, window)
            left = jnp.minimum(count - number * window, window)
            lists, prices = nearest(items.at(own), take(listed, own), left)
            lists, (old_lists, old_prices) = take(own, lists), (take(part, own) for part in found)
            is_known = (
                lists[:, :, None] == jnp.where(old_prices < FORBIDDEN / 2, old_lists, -1)[:, None]
            ).any(2)
            prices = jnp.hstack([old_prices, jnp.where(is_known, FORBIDDEN, prices)])
            prices, kept = lax.top_k(-prices, NEIGHBOURS)
            lists = jnp.take_along_axis(jnp.hstack([old_lists, lists]), kept, 1)
            return found[0].at[own].set(lists), found[1].at[own].set(-prices)

        return lax.fori_loop(0, runs(count, window), merge, found)

    shape = capacity, NEIGHBOURS
    empty = jnp.zeros(shape, jnp.int32), jnp.full(shape, FORBIDDEN, jnp.float32)
    return lax.fori_loop(0, jnp.where(count > window, _TILTS, 1), search, empty)


def _start(
    items: Items,
    is_copy: Bool[Array, " n"],
    rank: Int[Array, " n"],
    count: Int[Array, ""],
    window: int,
) -> Int[Array, " n"]:
    """Greedy mates within each window. An item without one is its own."""
    index = jnp.arange(window, dtype=jnp.int32)

    def fill(number: Array, mates: Array) -> Array:
        start = number * window
        leads = cut(is_copy, start, window) & (index < window - 1)
        leads &= (index - lax.cummax(jnp.where(leads, 0, index + 1))) & 1 == 0
        mate = index + leads - jnp.roll(leads, 1)
        is_free = (mate == index) & (start + index < count)
        priority = jnp.where(is_free, len(rank) + 1 - cut(rank, start, window), 0)
        mate = greedy_mates(items.run(start, window), priority.astype(jnp.float32), mate)
        return paste(mates, start + mate, start)

    windows = runs(count, window)
    return lax.fori_loop(0, windows, fill, jnp.arange(len(rank), dtype=jnp.int32))
