"""Recursive pairing from a table of all costs: units into pairs, pairs into fours, and so on.

`"pairing"`, `"refined"`, `"exact"` and `"split"` use this tree, in which each level has its own
shape. `_quick_tree` averages and breaks ties in another way, so neither gives the other's blocks.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxtuples._kernels.batching import sequential_on_cpu
from jaxtuples._kernels.indexing import take
from jaxtuples._system.platforms import by_platform
from jaxtuples.matching._geometry import FORBIDDEN, centres, costs, rows_of_costs
from jaxtuples.matching._greedy import greedy_groups, outermost_first
from jaxtuples.matching._swaps import swap_units

Pairer = Callable[[Float[Array, "n n"]], Int[Array, "pairs 2"]]


class Tree:
    """Blocks of any size for one sample. Each level is built once, whichever sizes use it."""

    def __init__(
        self, points: Float[Array, "units p"], strata: Int[Array, " units"] | None, pair: Pairer
    ):
        self._points, self._strata, self._pair = points, strata, pair
        self._levels = {1: jnp.arange(len(points), dtype=jnp.int32)[:, None]}

    def blocks(self, size: int, *, refine: bool = False) -> Int[Array, "blocks size"]:
        """Blocks in matched order, which comes from pairing them once more."""
        if refine:
            swapped = _refine(self._points, self._strata, self._level(size))
            return self._merge(swapped, 2).reshape(-1, size)
        if size.bit_count() == 1 and len(self._points) % (2 * size) == 0:
            return self._level(2 * size).reshape(-1, size)
        return self._merge(self._level(size), 2).reshape(-1, size)

    def _level(self, size: int) -> Int[Array, "groups size"]:
        if size not in self._levels:
            below = size // 2 if size.bit_count() == 1 else size & -size  # The odd factor is last.
            self._levels[size] = self._merge(self._level(below), size // below).reshape(-1, size)
        return self._levels[size]

    def _merge(self, groups: Int[Array, "groups size"], count: int) -> Int[Array, "groups size"]:
        """The groups, ordered so that each run of `count` is close."""
        if len(groups) <= count:
            return groups
        means, strata = centres(self._points, self._strata, groups)
        return take(groups, dense_order(means, strata, count, self._pair))


@functools.partial(jax.jit, static_argnames=("count", "pair"))
def dense_order(
    points: Float[Array, "n p"], strata: Int[Array, " n"] | None, count: int, pair: Pairer
) -> Int[Array, " n"]:
    """An order in which each run of `count` is close, from the table of all costs."""

    def order(points: Array, strata: Array | None) -> Array:
        inward = outermost_first(points)
        points, strata = jax.tree.map(lambda values: take(values, inward), (points, strata))
        if count > 2:
            start = _first_groups(points, strata, count)
            return take(inward, swap_units(points, strata, start).ravel())
        between = costs(points, strata)
        return take(inward, _pair_odd(between, pair) if len(points) % 2 else pair(between).ravel())

    return sequential_on_cpu(order, points, strata)


_refine = jax.jit(functools.partial(sequential_on_cpu, swap_units))


def _first_groups(
    points: Float[Array, "n p"], strata: Int[Array, " n"] | None, size: int
) -> Int[Array, "groups size"]:
    """A CPU looks costs up in a table. A batch of such tables would fill an accelerator."""
    group = functools.partial(greedy_groups, items=len(points), size=size)
    leaders = by_platform(
        cpu=lambda: group(functools.partial(take, costs(points, strata))),
        default=lambda: group(functools.partial(rows_of_costs, points, strata)),
    )
    return jnp.argsort(leaders, dtype=jnp.int32).reshape(-1, size)


def _pair_odd(between: Float[Array, "n n"], pair: Pairer) -> Int[Array, " n"]:
    """Pairs, and then the one left over, which follows the item nearest to it."""
    items, alone = len(between), between.min(1)
    # Whoever pairs with a phantom is left over, at the cost of reaching their nearest.
    padded = jnp.pad(between, (0, 1), constant_values=FORBIDDEN)
    pairs = pair(padded.at[items, :items].set(alone).at[:items, items].set(alone))
    leftover = jnp.where(pairs.max(1) == items, pairs.min(1), 0).max()
    nearest = between[leftover].astype(jnp.float32).argmin()
    role = (pairs == nearest) + 2 * (pairs == leftover) + 3 * (pairs == items)
    rank = 4 * role.max(1, keepdims=True) + role
    return take(pairs.ravel(), jnp.argsort(rank.ravel()))[:items]
