"""A variance for matched tuples that keeps its level with many arms or covariates."""

from jaxtuples.designs import Allocation
from jaxtuples.estimators._base import ArmMeans, Run, Spread, block_table
from jaxtuples.estimators._formulas._tuples import NeighbourEstimator


class ContrastPairs(NeighbourEstimator):
    r"""Compares the contrast itself between neighbouring blocks, so that their levels cancel.

    $$
    \widehat{\operatorname{Var}}(\hat{\Delta}) = \frac{1}{m}
    \left[\left(1 - \frac{1}{2B}\right) Q + \frac{M}{B}\right]
    $$

    Let $c_j$ be the contrast within block $j$. $Q$ is the mean of $(c_a - c_b)^2 / 2$ over the
    pairs of neighbours, and $M$ is the sample variance of the pairs' means. For two arms, see Bai,
    Romano and Shaikh (2022). Unlike `Tuples`, it keeps its level with many arms or covariates.

    It needs four blocks. The reference is Student's t with Satterthwaite's degrees of freedom. A
    joint test is Hotelling's on the $c_j$, since the pairs are too few to estimate a matrix.
    """

    def table_spread(self, means: ArmMeans, allocation: Allocation) -> Spread:
        table = allocation.average(block_table(means, "contrast_pairs", fewest=4))
        run = Run.of(table, allocation.size)
        return Spread(run.contrast_pairs(), joint=(run.between_blocks(),))
