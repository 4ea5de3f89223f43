"""The paper's variance for matched tuples, which compares neighbouring blocks."""

import abc
from typing import Literal

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtuples._checks import one_of
from jaxtuples._kernels.linear import column_means
from jaxtuples.designs import Assignment
from jaxtuples.designs._allocation import Allocation
from jaxtuples.estimators._means import ArmMeans, MeansEstimator, Spread, block_table


class NeighbourEstimator(MeansEstimator):
    """A variance that needs only the table of blocks, in matched order."""

    @abc.abstractmethod
    def table_spread(self, means: ArmMeans, allocation: Allocation) -> Spread:
        """The covariance of the arm means."""

    def spread(self, means: ArmMeans, assignment: Assignment) -> Spread:
        return self.table_spread(means, assignment.allocation)


class Tuples(NeighbourEstimator):
    """Bai, Liu and Tabord-Meehan's estimator, for any counts of arms in a block.

        Cov(arm means) = (S / B + (1 - 1/B) diag(w)) / m

    `S` is the covariance of the `m` blocks' arm means and `B` the block size. `w` is the noise
    in a block's arm mean: from within blocks where the arm has several units there, and
    otherwise from neighbouring blocks. `like_units="separate"` uses neighbours throughout, as the
    paper's application does, and then depends on which of two like units is listed first.
    """

    like_units: Literal["pooled", "separate"] = eqx.field(
        static=True, default="pooled", kw_only=True
    )

    def __check_init__(self) -> None:
        one_of("like_units", self.like_units, ("pooled", "separate"))

    def table_spread(self, means: ArmMeans, allocation: Allocation) -> Spread:
        scores = block_table(means, "tuples")
        blocks, size = scores.shape
        table, counts = allocation.average(scores), allocation.per_arm
        first, second = neighbours(scores)
        noise = allocation.average(column_means((first - second) ** 2) / 2)
        if self.like_units == "pooled" and counts.max() > 1:
            within = allocation.average(column_means((scores - allocation.repeat(table)) ** 2))
            noise = jnp.where(counts > 1, within * counts / np.maximum(counts - 1, 1), noise)
        return Spread((table / (blocks * size**0.5),), (1 - 1 / size) / blocks * noise / counts)


def neighbours(
    table: Float[Array, "blocks columns"],
) -> tuple[Float[Array, "pairs columns"], Float[Array, "pairs columns"]]:
    """Both sides of each pair of blocks. An odd last block pairs with the one before it."""
    if len(table) % 2:
        table = jnp.concatenate([table, table[-2:-1]])
    pairs = table.reshape(-1, 2, table.shape[1])
    return pairs[:, 0], pairs[:, 1]
