"""Blocks of one make-up in matched order, and the variances that compare neighbours."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxtuples._kernels.distributions import f_exceeds
from jaxtuples._kernels.indexing import take
from jaxtuples._kernels.linear import column_means, safe_divide
from jaxtuples.estimators._base._cells import Cells, EqualCells, may_hold
from jaxtuples.estimators._base._spread import Term

Count = int | Float[Array, ""]

_SIGNIFICANT, _INFLATED = 0.01, 1.5


class Run(NamedTuple):
    """A table of `blocks` blocks of `size` units, centred, and both sides of its `pairs` pairs.

    Where the counts are traced, the rows beyond them are zero, and `is_pair` marks the others.
    Blocks with few observed units, or with a large cluster, are not equally informative. They are
    then `worth` only a share of as many equal ones, and have that share of the degrees of freedom.
    """

    table: Float[Array, "rows columns"]
    first: Float[Array, "pair_rows columns"]
    second: Float[Array, "pair_rows columns"]
    blocks: Count
    pairs: Count
    size: Count
    is_pair: Bool[Array, "pair_rows 1"] | bool = True
    worth: Count = 1

    @classmethod
    def of(cls, table: Float[Array, "blocks columns"], size: int) -> "Run":
        """All the rows of a centred table. An odd last block pairs with the one before it."""
        even = jnp.concatenate([table, table[-2:-1]]) if len(table) % 2 else table
        pairs = even.reshape(-1, 2, table.shape[1])
        return cls(table, pairs[:, 0], pairs[:, 1], len(table), len(pairs), size)

    @classmethod
    def among(
        cls, cells: Cells, totals: Float[Array, "rows columns"], chosen: Bool[Array, " rows"]
    ) -> "Run":
        """The `chosen` blocks' means of the scores, times those blocks' share of the units.

        With fewer than four the counts only avoid NaN.
        """
        if not may_hold(~chosen) and isinstance(cells, EqualCells):
            return cls.of(totals * len(totals), cells.allocation.size)
        count, position = chosen.sum(dtype=jnp.int32), jnp.cumsum(chosen, dtype=jnp.int32) - 1
        table = totals * count.astype(totals.dtype)
        blocks = jnp.maximum(count, 2).astype(totals.dtype)
        centred = table - jnp.where(chosen[:, None], table, 0).sum(0) / blocks
        packed = jnp.zeros_like(table)
        packed = packed.at[jnp.where(chosen, position, len(table))].set(centred, mode="drop")
        left = jnp.arange(0, len(table), 2, dtype=jnp.int32)
        right = jnp.maximum(jnp.where(left + 1 < count, left + 1, left - 1), 0)
        is_pair = (left < count)[:, None]
        second = jnp.where(is_pair, take(packed, right), 0)
        size = jnp.maximum(cells.sizes[chosen.argmax()], 1)
        worth = cells.effective_blocks(chosen) / blocks
        return cls(packed, packed[::2], second, blocks, jnp.ceil(blocks / 2), size, is_pair, worth)

    def df(self, count: Count, *, spent: int = 0) -> Float[Array, ""]:
        """The degrees of freedom of this many blocks or pairs, less those `spent` on a mean."""
        return jnp.maximum(count * self.worth - spent, 1)

    def noise(self) -> Float[Array, " columns"]:
        """Half the mean squared difference between neighbours."""
        return column_means((self.first - self.second) ** 2) * (len(self.first) / (2 * self.pairs))

    def tuples(self, noise: Float[Array, " columns"]) -> Term:
        """`(S / B + (1 - 1/B) diag(noise)) / m`."""
        rows = self.table * (1 / (self.blocks * self.size**0.5))
        return Term(rows, (1 - 1 / self.size) / self.blocks * noise)

    def contrast_pairs(self, *, of_sample: bool = False) -> tuple[Term, ...]:
        """`((1 - 1/(2B)) Q + M / B) / m`, or `Q / m` for the effect in the sample alone.

        `Q` is half the mean squared difference between neighbours, and `M` the variance of the
        pairs' means.
        """
        scale = (2 * self.pairs * self.blocks) ** -0.5
        differences = Term((self.first - self.second) * scale, df=self.df(self.pairs))
        if of_sample:
            return (differences,)
        share, middles = 1 / (2 * self.size), (self.first + self.second) / 2
        middles -= column_means(middles) * (len(middles) / self.pairs)
        between = Term(jnp.where(self.is_pair, middles, 0), df=self.df(self.pairs, spent=1))
        divisor = jnp.maximum(self.pairs - 1, 1) * self.blocks
        return differences.times(1 - share), between.times(2 * share / divisor)

    def between_blocks(self) -> Term:
        """The sample covariance of the blocks, over their number."""
        rows = self.table * (self.blocks * (self.blocks - 1)) ** -0.5
        return Term(rows, df=self.df(self.blocks, spent=1))

    def looks_unordered(self) -> Bool[Array, ""]:
        """Whether neighbours differ in level, clearly and enough to inflate `tuples` by half."""
        gaps, arms = self.first - self.second, self.table.shape[1]
        levels = gaps.mean(1, keepdims=True)
        signal, noise = arms * (levels**2).sum(), ((gaps - levels) ** 2).sum() / (arms - 1)
        ratio, degrees = safe_divide(signal, noise), (self.pairs, self.pairs * (arms - 1))
        is_clear = f_exceeds(ratio, *degrees, _SIGNIFICANT) | (noise == 0)
        return is_clear & (signal > noise * (1 + (_INFLATED - 1) * arms))
