"""Blocks of one make-up in matched order, and the variances that compare neighbours."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxtuples._kernels.distributions import f_exceeds
from jaxtuples._kernels.indexing import take
from jaxtuples._kernels.linear import column_means, safe_divide
from jaxtuples.estimators._base._spread import Term

Count = int | Float[Array, ""]

_SIGNIFICANT, _INFLATED = 0.01, 1.5


class Run(NamedTuple):
    """A table of `blocks` blocks of `size` units, centred, and both sides of its `pairs` pairs.

    Where the counts are traced, the rows beyond them are zero, and `is_pair` marks the others.
    """

    table: Float[Array, "rows columns"]
    first: Float[Array, "pair_rows columns"]
    second: Float[Array, "pair_rows columns"]
    blocks: Count
    pairs: Count
    size: Count
    is_pair: Bool[Array, "pair_rows 1"] | bool = True

    @classmethod
    def of(cls, table: Float[Array, "blocks columns"], size: int) -> "Run":
        """All the rows of a centred table. An odd last block pairs with the one before it."""
        even = jnp.concatenate([table, table[-2:-1]]) if len(table) % 2 else table
        pairs = even.reshape(-1, 2, table.shape[1])
        return cls(table, pairs[:, 0], pairs[:, 1], len(table), len(pairs), size)

    @classmethod
    def among(
        cls, table: Float[Array, "rows columns"], chosen: Bool[Array, " rows"], size: Count
    ) -> "Run":
        """The `chosen` rows, in order. With fewer than four the counts only avoid NaN."""
        count, position = chosen.sum(dtype=jnp.int32), jnp.cumsum(chosen, dtype=jnp.int32) - 1
        blocks = jnp.maximum(count, 2).astype(table.dtype)
        centred = table - jnp.where(chosen[:, None], table, 0).sum(0) / blocks
        packed = jnp.zeros_like(table)
        packed = packed.at[jnp.where(chosen, position, len(table))].set(centred, mode="drop")
        left = jnp.arange(0, len(table), 2, dtype=jnp.int32)
        right = jnp.maximum(jnp.where(left + 1 < count, left + 1, left - 1), 0)
        is_pair = (left < count)[:, None]
        second = jnp.where(is_pair, take(packed, right), 0)
        return cls(packed, packed[::2], second, blocks, jnp.ceil(blocks / 2), size, is_pair)

    def noise(self) -> Float[Array, " columns"]:
        """Half the mean squared difference between neighbours."""
        return column_means((self.first - self.second) ** 2) * (len(self.first) / (2 * self.pairs))

    def tuples(self, noise: Float[Array, " columns"]) -> Term:
        """`(S / B + (1 - 1/B) diag(noise)) / m`."""
        rows = self.table * (1 / (self.blocks * self.size**0.5))
        return Term(rows, (1 - 1 / self.size) / self.blocks * noise)

    def differences(self) -> Term:
        """`q / m`, where `q` is half the mean squared difference between neighbours' contrasts."""
        scale = (2 * self.pairs * self.blocks) ** -0.5
        return Term((self.first - self.second) * scale, df=self.pairs)

    def contrast_pairs(self) -> tuple[Term, Term]:
        """`((1 - 1/(2B)) q + b / (2B)) / m`, where `b` is twice the variance of the pair means."""
        share, middles = 1 / (2 * self.size), (self.first + self.second) / 2
        middles -= column_means(middles) * (len(middles) / self.pairs)
        df = jnp.maximum(self.pairs - 1, 1)
        between = Term(jnp.where(self.is_pair, middles, 0), df=df)
        return self.differences().times(1 - share), between.times(2 * share / (df * self.blocks))

    def between_blocks(self) -> Term:
        """The sample covariance of the blocks, over their number."""
        return Term(self.table * (self.blocks * (self.blocks - 1)) ** -0.5, df=self.blocks - 1)

    def looks_unordered(self) -> Bool[Array, ""]:
        """Whether neighbours differ in level, clearly and enough to inflate `tuples` by half."""
        gaps, arms = self.first - self.second, self.table.shape[1]
        levels = gaps.mean(1, keepdims=True)
        signal, noise = arms * (levels**2).sum(), ((gaps - levels) ** 2).sum() / (arms - 1)
        ratio, degrees = safe_divide(signal, noise), (self.pairs, self.pairs * (arms - 1))
        is_clear = f_exceeds(ratio, *degrees, _SIGNIFICANT) | (noise == 0)
        return is_clear & (signal > noise * (1 + (_INFLATED - 1) * arms))
