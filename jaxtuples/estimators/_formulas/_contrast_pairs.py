"""A variance for matched tuples that keeps its level with many arms or covariates."""

from jaxtuples.designs import Allocation
from jaxtuples.estimators._base import ArmMeans, Run, Spread, block_table
from jaxtuples.estimators._formulas._tuples import NeighbourEstimator


class ContrastPairs(NeighbourEstimator):
    """Differences the contrast between neighbouring blocks, so that their levels cancel.

        Var = ((1 - 1/(2B)) q + b / (2B)) / m

    With `c` the contrast in each block, `q` is the mean over pairs of `(c[a] - c[b])**2 / 2` and
    `b` twice the sample variance of the pair means. The reference is a Student t with
    Satterthwaite's degrees of freedom. For two arms, see Bai, Romano and Shaikh (2022). A joint
    test is Hotelling's on `c`, since the pairs are too few to estimate a matrix.
    """

    def table_spread(self, means: ArmMeans, allocation: Allocation) -> Spread:
        table = allocation.average(block_table(means, "contrast_pairs", fewest=4))
        run = Run.of(table, allocation.size)
        return Spread(run.contrast_pairs(), joint=(run.between_blocks(),))
