"""The variance under stratified randomization."""

from jaxtyping import Array, Float

from jaxtuples._kernels.linear import safe_divide
from jaxtuples.designs import Assignment
from jaxtuples.estimators._base import (
    ArmMeans,
    Cells,
    Experiment,
    Spread,
    SpreadEstimator,
    Term,
    heterogeneity,
)


class Stratified(SpreadEstimator):
    r"""The plug-in form of the paper's variance under stratified randomization.

    $$
    \widehat{\operatorname{Cov}}(\bar{Y}) =
    \operatorname{diag} \left(\sum_j \frac{w_j^2 s_{jd}^2}{k_{jd}}\right) + \frac{S}{N}
    $$

    Stratum $j$ is weighted by its share $w_j$ of the units. Its $k_{jd}$ outcomes in arm $d$ have
    the variance $s_{jd}^2$, with divisor $k_{jd}$. $S$ is the weighted covariance of the strata's
    arm means. An assignment without strata or blocks is one stratum, and the reference is normal.

    It understates the variance where strata hold few units of an arm. `Blocked("stratified")` does
    not.
    """

    def moments(self, experiment: Experiment) -> tuple[ArmMeans, Spread]:
        means = Cells.of(experiment, pool="none").means(experiment.outcomes)
        means = means._replace(weights=experiment.weights)
        return means, self.spread(means, experiment.assignment)

    def _mass(self, experiment: Experiment) -> Float[Array, " units"]:
        return Cells.of(experiment, pool="none").pull

    def spread(self, means: ArmMeans, assignment: Assignment) -> Spread:
        if assignment.members is not None:
            raise ValueError(
                "The stratified variance is for a few large strata, and this assignment has "
                "matched blocks. Use the tuples variance."
            )
        cells = Cells.of(Experiment(means.scores, assignment, weights=means.weights), pool="none")
        within = cells.totals(cells.deviations(means.scores) ** 2)
        within *= safe_divide(cells.counts - 1, cells.counts)
        between = heterogeneity(cells, cells.totals(means.scores), alone=True)
        return Spread((Term(between.rows, within.sum(0)),))
