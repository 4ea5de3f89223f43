"""Sandwich variances of the usual regressions, in closed form."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxtuples._checks import one_of
from jaxtuples._kernels.linear import column_means, safe_divide
from jaxtuples._status import Status, first_failure, flag
from jaxtuples.contrasts import Contrast
from jaxtuples.designs import Assignment
from jaxtuples.estimators._estimator import Estimate, Experiment
from jaxtuples.estimators._means import ArmMeans, MeansEstimator, Spread, block_table, sum_by


class Robust(MeansEstimator):
    """Regression on the arms alone, with HC0 or HC1 errors. Conservative under matching."""

    hc: int = eqx.field(static=True, default=0, kw_only=True)

    def __check_init__(self) -> None:
        one_of("hc", self.hc, (0, 1))

    def spread(self, means: ArmMeans, assignment: Assignment) -> Spread:
        if means.scores.ndim == 2:
            squares = assignment.allocation.average(column_means(block_table(means, "robust") ** 2))
        else:
            squares = safe_divide(
                sum_by(means.scores**2, assignment.arm, assignment.arms), means.sizes
            )
        scale = _hc1(means.observed, assignment.arms) if self.hc else 1
        return Spread(diagonal=scale * safe_divide(squares, means.sizes))


class FixedEffects(MeansEstimator):
    """Regression on arms and block dummies, with HC0 or HC1 errors. Its test can over-reject."""

    hc: int = eqx.field(static=True, default=1, kw_only=True)

    def __check_init__(self) -> None:
        one_of("hc", self.hc, (0, 1))

    def spread(self, means: ArmMeans, assignment: Assignment) -> Spread:
        scores = block_table(means, "fixed_effects")
        # Every block has the same make-up, so arms and blocks are orthogonal.
        residuals = scores - scores.mean(1, keepdims=True)
        squares = assignment.allocation.average(column_means(residuals**2))
        scale = _hc1(scores.size, len(scores) + assignment.arms - 1) if self.hc else 1
        return Spread(diagonal=scale * squares / means.sizes)

    def estimate(self, experiment: Experiment, contrast: Contrast) -> Estimate:
        if experiment.weights is not None:
            raise ValueError("The fixed_effects variance takes no weights. Use tuples.")
        fit = super().estimate(experiment, contrast)
        is_level = flag((contrast.totals() != 0).any(), Status.NOT_A_DIFFERENCE)
        return eqx.tree_at(lambda result: result.status, fit, first_failure(is_level, fit.status))


class BlockCluster(MeansEstimator):
    """Regression on the arms alone, clustered by block. Conservative where effects vary.

    `corrected` multiplies by `m/(m-1) * (N-1)/(N-arms)`, as Stata and the paper's tables do.
    """

    corrected: bool = eqx.field(static=True, default=True, kw_only=True)

    def spread(self, means: ArmMeans, assignment: Assignment) -> Spread:
        scores = block_table(means, "block_cluster")
        rows = assignment.allocation.average(scores) / len(scores)
        if self.corrected:
            blocks, units = len(scores), means.observed
            if means.weights is not None:
                blocks = (means.weights > 0).any(1).sum(dtype=scores.dtype)
            rows *= jnp.sqrt(_hc1(blocks, 1) * _hc1(units, assignment.arms) / _hc1(units, 1))
        return Spread((rows,))


def _hc1(units: Float[ArrayLike, ""], coefficients: Float[ArrayLike, ""]) -> Float[Array, ""]:
    return jnp.divide(units, jnp.subtract(units, coefficients))
