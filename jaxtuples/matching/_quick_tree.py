"""Blocks of any size from the levels that `_quick` pairs."""

from collections.abc import Collection

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxtuples._kernels.indexing import take
from jaxtuples.matching._pairing import search_pairs
from jaxtuples.matching._quick import pair_levels
from jaxtuples.matching._split import split_blocks
from jaxtuples.matching._tree import dense_order, refine_blocks

_MOST_TO_GROUP_AT_ONCE = 4096


class QuickTree:
    """One sample's blocks. All levels are paired at once: those that `sizes` need, or every one."""

    def __init__(
        self,
        points: Float[Array, "units p"],
        strata: Int[Array, " units"] | None,
        sizes: Collection[int],
    ):
        self._points, self._strata = points, strata
        self._depth = max(map(_twos, sizes or [len(points)])) + 1
        self._levels: Int[Array, "levels units"] | None = None

    def blocks(self, size: int, *, refine: bool = False) -> Int[Array, "blocks size"]:
        """Blocks in matched order, which comes from pairing them once more."""
        if size.bit_count() == 1 and not refine:
            return self._level(2 * size).reshape(-1, size)
        groups = self._level(size & -size).reshape(-1, size & -size)
        if (odd := size >> _twos(size)) > 1 and len(groups) > odd:
            if len(groups) > _MOST_TO_GROUP_AT_ONCE:
                groups = take(groups, split_blocks(*self._centres(groups), odd))
            else:
                groups = take(groups, dense_order(*self._centres(groups), odd, search_pairs))
        groups = groups.reshape(-1, size)
        if refine:
            groups = refine_blocks(self._points, self._strata, groups)
        if len(groups) <= 2:
            return groups
        return take(groups, pair_levels(*self._centres(groups), 1)[0])

    def _level(self, size: int) -> Int[Array, " units"]:
        """An order in which each run of `size`, a power of two, is close."""
        if size == 1 or len(self._points) == 1:
            return jnp.arange(len(self._points), dtype=jnp.int32)
        if self._levels is None or len(self._levels) < _twos(size):
            self._levels = pair_levels(self._points, self._strata, max(self._depth, _twos(size)))
        return self._levels[_twos(size) - 1]

    def _centres(
        self, groups: Int[Array, "groups size"]
    ) -> tuple[Float[Array, "groups p"], Int[Array, " groups"] | None]:
        strata = None if self._strata is None else take(self._strata, groups[:, 0])
        return take(self._points, groups).mean(1), strata


def _twos(number: int) -> int:
    """How many times 2 divides `number`."""
    return (number & -number).bit_length() - 1
