"""The paper's variance for matched tuples, which compares neighbouring blocks."""

import abc
from typing import Literal

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxtuples._checking.shapes import one_of
from jaxtuples._kernels.linear import column_means
from jaxtuples.designs import Allocation, Assignment
from jaxtuples.estimators._base import ArmMeans, Run, Spread, SpreadEstimator, block_table


class NeighbourEstimator(SpreadEstimator):
    """A variance that needs only the table of blocks, in matched order."""

    @abc.abstractmethod
    def table_spread(self, means: ArmMeans, allocation: Allocation) -> Spread:
        """The covariance of the arm means."""

    def spread(self, means: ArmMeans, assignment: Assignment) -> Spread:
        return self.table_spread(means, assignment.allocation)


class Tuples(NeighbourEstimator):
    r"""The paper's variance for matched tuples, with any number of each arm in a block.

    $$
    \widehat{\operatorname{Cov}}(\bar{Y}) = \frac{1}{m}
    \left[\frac{S}{B} + \left(1 - \frac{1}{B}\right) \operatorname{diag}(v)\right]
    $$

    $S$ is the covariance of the blocks' arm means, and $v_d$ is the noise in a block's mean of arm
    $d$. That comes from within the blocks where the arm has several units there. Otherwise it comes
    from neighbouring blocks, so the blocks must be in matched order.

    The reference is normal, as in the paper. `Blocked("tuples")` has one for small samples.

    Args:
        like_units: With `"separate"`, the noise always comes from neighbours, as in the paper's
            application. The result then depends on which of a block's units of one arm is first.
    """

    like_units: Literal["pooled", "separate"] = eqx.field(
        static=True, default="pooled", kw_only=True
    )

    def __check_init__(self) -> None:
        one_of("like_units", self.like_units, ("pooled", "separate"))

    def table_spread(self, means: ArmMeans, allocation: Allocation) -> Spread:
        scores = block_table(means, "tuples")
        table, counts = allocation.average(scores), allocation.per_arm
        noise = allocation.average(Run.of(scores, allocation.size).noise())
        if self.like_units == "pooled" and counts.max() > 1:
            within = allocation.average(column_means((scores - allocation.repeat(table)) ** 2))
            noise = jnp.where(counts > 1, within * counts / np.maximum(counts - 1, 1), noise)
        return Spread((Run.of(table, allocation.size).tuples(noise / counts),))
