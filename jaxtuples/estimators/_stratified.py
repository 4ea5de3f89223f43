"""The variance under stratified randomization."""

import jax.numpy as jnp

from jaxtuples._kernels.indexing import take
from jaxtuples._kernels.linear import matmul, safe_divide
from jaxtuples._status import Status, flag
from jaxtuples.designs import Assignment
from jaxtuples.estimators._means import ArmMeans, MeansEstimator, Spread, sum_by


class Stratified(MeansEstimator):
    """The plug-in form of the paper's stratified theorem, with no small-sample correction.

        Cov(arm means) = diag(E[Var(Y(d) | s)] / n[d]) + Cov(E[Y(d) | s]) / N

    It understates the variance where strata hold few units of an arm. An assignment without
    strata or blocks is one stratum.
    """

    def spread(self, means: ArmMeans, assignment: Assignment) -> Spread:
        if assignment.members is not None:
            raise ValueError(
                "The stratified variance is for a few large strata, and this assignment has "
                "matched blocks. Use the tuples variance."
            )
        shape, units = (assignment.strata, assignment.arms), len(means.scores)
        cell = assignment.arm
        if assignment.stratum is not None:
            cell += assignment.stratum * assignment.arms
        cells = assignment.strata * assignment.arms
        counts = sum_by(jnp.ones_like(means.scores), cell, cells)
        centres = safe_divide(sum_by(means.scores, cell, cells), counts)
        variances = safe_divide(
            sum_by((means.scores - take(centres, cell)) ** 2, cell, cells), counts
        )
        counts, centres, variances = (part.reshape(shape) for part in (counts, centres, variances))
        shares = counts.sum(1) / units
        return Spread(
            ((centres - matmul(shares, centres)) * jnp.sqrt(shares / units)[:, None],),
            safe_divide(matmul(shares, variances), means.sizes),
            status=flag(((counts == 0).any(1) & (shares > 0)).any(), Status.EMPTY_ARM),
        )
