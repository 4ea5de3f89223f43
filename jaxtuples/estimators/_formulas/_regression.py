"""Sandwich variances of the usual regressions, in closed form."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxtuples._checking.shapes import one_of
from jaxtuples._kernels.indexing import take
from jaxtuples._kernels.linear import column_means, matmul, rank_tolerance, safe_divide
from jaxtuples._messages.status import Status, first_failure, flag
from jaxtuples.contrasts import Contrast
from jaxtuples.designs import Assignment
from jaxtuples.estimators._base import (
    ArmMeans,
    Estimate,
    Experiment,
    Spread,
    SpreadEstimator,
    Term,
    arm_means,
    block_table,
    stata_factor,
    sum_by,
)


class Robust(SpreadEstimator):
    """Regression on the arms alone, with errors that are robust to heteroskedasticity.

    It ignores any blocks, and so is conservative under matching. The reference is normal.

    Args:
        hc: 0 for HC0 errors, or 1 for HC1, whose variance is $N / (N - A)$ times as large.
    """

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
        return Spread((Term(diagonal=scale * safe_divide(squares, means.sizes)),))


class FixedEffects(SpreadEstimator):
    """Regression on arms and block dummies, with robust errors. Its test can over-reject.

    The weights of each contrast must sum to zero.

    Args:
        hc: 0 for HC0 errors, or 1 for HC1, whose variance is $N / (N - m - A + 1)$ times as large.
        small_sample: Whether the reference is Student's t with $m - 1$ degrees of freedom.
            Otherwise it is normal.
    """

    hc: int = eqx.field(static=True, default=1, kw_only=True)
    small_sample: bool = eqx.field(static=True, default=False, kw_only=True)

    def __check_init__(self) -> None:
        one_of("hc", self.hc, (0, 1))

    def spread(self, means: ArmMeans, assignment: Assignment) -> Spread:
        scores = block_table(means, "fixed_effects")
        # Every block has the same make-up, so arms and blocks are orthogonal.
        residuals = scores - scores.mean(1, keepdims=True)
        squares = assignment.allocation.average(column_means(residuals**2))
        scale = _hc1(scores.size, len(scores) + assignment.arms - 1) if self.hc else 1
        diagonal = scale * squares / means.sizes
        return Spread((Term(jnp.zeros_like(diagonal)[None], diagonal, self._df(means)),))

    def moments(self, experiment: Experiment) -> tuple[ArmMeans, Spread]:
        means, members = arm_means(experiment), experiment.assignment.members
        if means.weights is None or members is None:
            return means, self.spread(means, experiment.assignment)
        # With weights, blocks differ in make-up, and the coefficients are no longer arm means.
        weights, arms = means.weights, experiment.assignment.arms
        shares = safe_divide(weights, weights.sum(1, keepdims=True))
        dummies = experiment.assignment.allocation.repeat(jnp.eye(arms, dtype=weights.dtype)).T
        x = (dummies - matmul(shares, dummies)[:, None]).reshape(-1, arms)
        y = take(experiment.outcomes, members) - means.level
        y = (y - (shares * y).sum(1, keepdims=True)).ravel()
        weighted = x * weights.reshape(-1, 1)
        # The dummies sum to zero within a block; the constant fills in that one null direction.
        gram = matmul(weighted.T, x) + weights.sum() / arms**2
        spectrum = jnp.linalg.eigvalsh(gram)
        pull = jnp.linalg.solve(gram, weighted.T)
        offsets = matmul(pull, y)
        blocks = (weights > 0).any(1).sum(dtype=y.dtype)
        scale = _hc1(means.observed, blocks + arms - 1) if self.hc else 1
        status = flag(spectrum[0] < rank_tolerance(gram) * spectrum[-1], Status.SINGULAR)
        rows = (pull * (y - matmul(x, offsets)) * scale**0.5).T
        spread = Spread((Term(rows, df=self._df(means)),), status=status)
        return means._replace(offsets=offsets), spread

    def _df(self, means: ArmMeans) -> int | None:
        blocks = len(block_table(means, "fixed_effects"))
        return blocks - 1 if self.small_sample else None

    def estimate(self, experiment: Experiment, contrast: Contrast) -> Estimate:
        fit = super().estimate(experiment, contrast)
        is_level = flag((contrast.totals() != 0).any(), Status.NOT_A_DIFFERENCE)
        return eqx.tree_at(lambda result: result.status, fit, first_failure(is_level, fit.status))


class BlockCluster(SpreadEstimator):
    r"""Regression on the arms alone, with errors clustered by block.

    It is conservative where the effects vary. The reference is normal.

    Args:
        corrected: Whether the variance is multiplied by
            $\frac{m}{m - 1} \cdot \frac{N - 1}{N - A}$, as in Stata and the paper's tables.
    """

    corrected: bool = eqx.field(static=True, default=True, kw_only=True)

    def spread(self, means: ArmMeans, assignment: Assignment) -> Spread:
        scores = block_table(means, "block_cluster")
        rows = assignment.allocation.average(scores) / len(scores)
        if not self.corrected:
            return Spread((Term(rows),))
        blocks = len(scores) if means.weights is None else (means.weights > 0).any(1).sum()
        counts = (jnp.asarray(count, rows.dtype) for count in (blocks, means.observed))
        factor = stata_factor(*counts, arms=assignment.arms)
        return Spread((Term(rows).times(factor),), status=flag(factor == 0, Status.SINGULAR))


def _hc1(units: Float[ArrayLike, ""], coefficients: Float[ArrayLike, ""]) -> Float[Array, ""]:
    return jnp.divide(units, jnp.subtract(units, coefficients))
