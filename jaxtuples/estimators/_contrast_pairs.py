"""A variance for matched tuples that keeps its level with many arms or covariates."""

from jaxtuples._kernels.linear import column_means
from jaxtuples.designs._allocation import Allocation
from jaxtuples.estimators._means import ArmMeans, Spread, block_table
from jaxtuples.estimators._tuples import NeighbourEstimator, neighbours


class ContrastPairs(NeighbourEstimator):
    """Differences the contrast between neighbouring blocks, so that their levels cancel.

        Var = ((1 - 1/(2B)) q + b / (2B)) / m

    With `c` the contrast in each block, `q` is the mean over pairs of `(c[a] - c[b])**2 / 2` and
    `b` twice the sample variance of the pair means. The reference is a Student t with
    Satterthwaite's degrees of freedom. For two arms, see Bai, Romano and Shaikh (2022).
    """

    def table_spread(self, means: ArmMeans, allocation: Allocation) -> Spread:
        table = allocation.average(block_table(means, "contrast_pairs", fewest=4))
        first, second = neighbours(table)
        blocks, pairs, share = len(table), len(first), 1 / (2 * allocation.size)
        middles = (first + second) / 2
        within = (first - second) * ((1 - share) / (2 * pairs * blocks)) ** 0.5
        between = (middles - column_means(middles)) * (2 * share / ((pairs - 1) * blocks)) ** 0.5
        return Spread((within, between), degrees=(pairs, pairs - 1))
