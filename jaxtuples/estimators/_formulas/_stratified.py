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
    """The plug-in form of the paper's stratified theorem, with each stratum weighted by its size.

        Cov(arm means) = diag(sum over s of w[s]**2 Var(Y(d) | s) / n[s, d]) + Cov(E[Y(d) | s]) / N

    It understates the variance where strata hold few units of an arm; `Blocked("stratified")`
    does not. An assignment without strata or blocks is one stratum.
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
