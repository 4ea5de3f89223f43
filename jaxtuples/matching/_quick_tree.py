"""Recursive pairing as one loop, so that the search is compiled once for all levels and sizes."""

import functools
from collections.abc import Collection
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxtuples._kernels.batching import sequential_on_cpu
from jaxtuples._kernels.indexing import take
from jaxtuples.matching._geometry import centres
from jaxtuples.matching._items import Items, in_unit_ball
from jaxtuples.matching._pairing import search_pairs
from jaxtuples.matching._quick import capacity_for, order_in_pairs
from jaxtuples.matching._split import split_blocks
from jaxtuples.matching._swaps import swap_units
from jaxtuples.matching._tree import dense_order

_MOST_TO_GROUP_AT_ONCE = 4096
_SWEEPS = 3  # They bring nine tenths of the gain, in a third of the time.


class Cut(NamedTuple):
    """Blocks that are wanted: their size, and whether units are swapped between them."""

    size: int
    refine: bool

    @property
    def level(self) -> int:
        """The level of the tree that they are made from: how many times 2 divides the size."""
        return (self.size & -self.size).bit_length() - 1

    @property
    def is_plain(self) -> bool:
        """Whether the next level holds them already, in matched order."""
        return self.size.bit_count() == 1 and not self.refine


class QuickTree:
    """One sample's blocks. The `expected` cuts are made together, or else every level is."""

    def __init__(
        self,
        points: Float[Array, "units p"],
        strata: Int[Array, " units"] | None,
        expected: Collection[Cut],
    ):
        self._points, self._strata, self._expected = points, strata, expected
        self._levels = jnp.arange(len(points), dtype=jnp.int32)[None]
        self._made: dict[Cut, Int[Array, " units"]] = {}

    def blocks(self, cut: Cut) -> Int[Array, "blocks size"]:
        """Blocks in matched order, which comes from pairing them once more."""
        if len(self._levels) <= max(cut.level + cut.is_plain, not self._made):
            self._levels = self._levels[:1]
            self._grow({cut, *self._expected})
        elif not cut.is_plain and cut not in self._made:
            self._grow({cut})
        order = self._levels[cut.level + 1] if cut.is_plain else self._made[cut]
        return order.reshape(-1, cut.size)

    def _grow(self, cuts: set[Cut]) -> None:
        depth = max(cut.level + cut.is_plain for cut in cuts)
        if not self._expected:
            depth = Cut(len(self._points), False).level + 1
        levels = depth if len(self._levels) == 1 else 0
        others = tuple(sorted(cut for cut in cuts if not cut.is_plain))
        orders = _orders(self._points, self._strata, self._levels, levels, others)
        self._levels = orders[: len(orders) - len(others)]
        self._made |= {cut: orders[len(self._levels) + row] for row, cut in enumerate(others)}


@functools.partial(jax.jit, static_argnames=("levels", "cuts"))
def _orders(
    points: Float[Array, "units p"],
    strata: Int[Array, " units"] | None,
    known: Int[Array, "known units"],
    levels: int,
    cuts: tuple[Cut, ...],
) -> Int[Array, "orders units"]:
    """Orders of the units: the `known` levels, then new ones from the bottom, then `cuts`."""
    units, capacity = len(points), capacity_for(len(points))
    sizes = np.array([2**level for level in range(levels)] + [cut.size for cut in cuts], np.int32)
    kinds = np.array([0] * levels + list(range(1, len(cuts) + 1)), np.int32)
    rows = np.arange(len(sizes), dtype=np.int32) + len(known)
    may_be_odd = bool((units // sizes % 2).any())

    def run(points: Array, strata: Array | None, known: Array) -> Array:
        own = Items(in_unit_ball(points), None if strata is None else strata.astype(jnp.int32))

        def from_level(orders: Array, items: Items, row: Array) -> tuple[Array, Items]:
            return take(orders, row - 1), items

        def from_cut(cut: Cut, orders: Array, *_: object) -> tuple[Array, Items]:
            groups = _regroup(points, strata, orders[cut.level], cut)
            return groups.ravel(), Items(*centres(*own, groups)).padded(capacity)

        def step(state: tuple[Array, Items], task: tuple[Array, ...]) -> tuple[tuple, None]:
            (orders, items), (size, kind, row) = state, task
            sources = [from_level, *(functools.partial(from_cut, cut) for cut in cuts)]
            members, items = lax.switch(kind, sources, orders, items, row)
            order = order_in_pairs(items, lax.div(jnp.int32(units), size), may_be_odd)
            index = jnp.arange(units, dtype=jnp.int32)
            members = take(members, take(order, lax.div(index, size)) * size + lax.rem(index, size))
            first, second = items.at(order[::2]), items.at(order[1::2])
            merged = Items((first.points + second.points) / 2, first.strata)
            return (orders.at[row].set(members), merged.padded(capacity)), None

        start = jnp.pad(known, ((0, len(sizes)), (0, 0))), own.padded(capacity)
        return lax.scan(step, start, tuple(map(jnp.asarray, (sizes, kinds, rows))))[0][0]

    return sequential_on_cpu(run, points, strata, known)


def _regroup(
    points: Float[Array, "units p"],
    strata: Int[Array, " units"] | None,
    order: Int[Array, " units"],
    cut: Cut,
) -> Int[Array, "blocks size"]:
    """A level's groups, joined by the size's odd factor, and refined if that is wanted."""
    groups, odd = order.reshape(-1, 2**cut.level), cut.size >> cut.level
    if odd > 1 and len(groups) > _MOST_TO_GROUP_AT_ONCE:
        groups = take(groups, split_blocks(*centres(points, strata, groups), odd))
    elif 1 < odd < len(groups):
        groups = take(groups, dense_order(*centres(points, strata, groups), odd, search_pairs))
    groups = groups.reshape(-1, cut.size)
    return swap_units(points, strata, groups, _SWEEPS) if cut.refine else groups
