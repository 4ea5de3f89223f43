"""Contrasts of arm means: what every built-in estimator shares.

They differ only in the covariance of the arm means, and each has the form
`rows' rows + diag(diagonal)`. That is positive semidefinite, does not cancel in float32, and
gives a contrast's variance with no arms-by-arms matrix.
"""

import abc
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from jaxtuples._kernels.indexing import take
from jaxtuples._kernels.linear import column_means, matmul, safe_divide, safe_sqrt
from jaxtuples._status import Status, first_failure, flag
from jaxtuples.contrasts import Contrast
from jaxtuples.designs import Assignment
from jaxtuples.designs._allocation import Allocation
from jaxtuples.estimators._estimator import Estimate, Estimator, Experiment

MOST_CONTRASTS_WITH_COVARIANCE = 256
_LONG_ROW = 2**16  # From here on, rows go through a contrast one by one, to stay in the cache.


class ArmMeans(NamedTuple):
    """Weighted arm means, as offsets from a common level, and each unit's pull on its arm's.

    A score is `u * (y - mean) / mean(u)` for weights `u`. Scores and weights are laid out as a
    (blocks, size) table where there are blocks, and otherwise in the order of the units.
    """

    level: Float[Array, ""]
    offsets: Float[Array, " arms"]
    scores: Float[Array, "..."]
    weights: Float[Array, "..."] | None
    sizes: Float[Array, "#arms"]
    status: Int[Array, ""]

    @property
    def observed(self) -> Float[ArrayLike, ""]:
        """The number of units that count."""
        if self.weights is None:
            return self.scores.size
        return (self.weights > 0).sum(dtype=self.scores.dtype)


class Spread(NamedTuple):
    """The covariance of the arm means: the sum of `part' part` over `rows`, plus a diagonal.

    `degrees` gives each part's degrees of freedom, where a Student t reference is wanted.
    """

    rows: tuple[Float[Array, "_ arms"], ...] = ()
    diagonal: Float[Array, " arms"] | None = None
    degrees: tuple[int, ...] | None = None
    status: Int[ArrayLike, ""] = Status.OK


class MeansEstimator(Estimator):
    """Contrasts of arm means, with the variance that a subclass defines."""

    @abc.abstractmethod
    def spread(self, means: ArmMeans, assignment: Assignment) -> Spread:
        """The covariance of the arm means."""

    def moments(self, experiment: Experiment) -> tuple[ArmMeans, Spread]:
        """The arm means and their covariance."""
        means = arm_means(experiment)
        return means, self.spread(means, experiment.assignment)

    def estimate(self, experiment: Experiment, contrast: Contrast) -> Estimate:
        return combine(*self.moments(experiment), contrast)


def arm_means(experiment: Experiment) -> ArmMeans:
    """The arm means and scores of an experiment."""
    outcomes, weights, assignment = experiment.outcomes, experiment.weights, experiment.assignment
    if (members := assignment.members) is not None:
        slot_weights = None if weights is None else take(weights, members)
        return block_means(take(outcomes, members), assignment.allocation, slot_weights)
    mass = jnp.ones_like(outcomes) if weights is None else weights
    level = _level(outcomes, weights)
    sizes = sum_by(jnp.ones_like(outcomes), assignment.arm, assignment.arms)
    totals = sizes if weights is None else sum_by(weights, assignment.arm, assignment.arms)
    offsets = safe_divide(
        sum_by(mass * (outcomes - level), assignment.arm, assignment.arms), totals
    )
    scores = outcomes - level - take(offsets, assignment.arm)
    if weights is not None:
        scores *= weights * take(safe_divide(sizes, totals), assignment.arm)
    return ArmMeans(level, offsets, scores, weights, sizes, _empty(totals))


def block_means(
    table: Float[Array, "blocks size"],
    allocation: Allocation,
    weights: Float[Array, "blocks size"] | None = None,
) -> ArmMeans:
    """The arm means and scores of a table whose columns are the slots of `allocation`."""
    level = _level(table, weights)
    sizes = jnp.asarray(len(table) * allocation.per_arm, table.dtype)
    if weights is None:
        offsets = allocation.average(column_means(table - level))
        scores = table - level - allocation.repeat(offsets)
        return ArmMeans(level, offsets, scores, None, sizes, jnp.int32(Status.OK))
    mean_weights = allocation.average(column_means(weights))
    shares = safe_divide(weights, allocation.repeat(mean_weights))
    offsets = allocation.average(column_means(shares * (table - level)))
    scores = shares * (table - level - allocation.repeat(offsets))
    return ArmMeans(level, offsets, scores, weights, sizes, _empty(mean_weights))


def combine(means: ArmMeans, spread: Spread, contrast: Contrast) -> Estimate:
    """Apply a contrast to the arm means and their covariance."""
    dtype = means.offsets.dtype
    estimate = contrast(means.offsets) + means.level * contrast.totals().astype(dtype)
    parts = [_sum_of_squares(contrast, part) for part in spread.rows]
    variance = sum(parts, jnp.zeros_like(estimate))
    if spread.diagonal is not None:
        variance += contrast.squared(spread.diagonal)
    covariance = df = None
    if len(estimate) <= MOST_CONTRASTS_WITH_COVARIANCE:
        rows = [contrast(part) for part in spread.rows]
        covariance = sum((matmul(part.T, part) for part in rows), jnp.zeros_like(estimate))
        if spread.diagonal is not None:
            covariance += contrast.sandwich(spread.diagonal)
    if spread.degrees is not None:  # Welch and Satterthwaite's approximation.
        terms = zip(parts, spread.degrees, strict=True)
        inverse = sum(safe_divide(part, variance) ** 2 / degrees for part, degrees in terms)
        df = 1 / jnp.where(variance > 0, inverse, 1 / sum(spread.degrees))
    status = first_failure(means.status, spread.status)
    return Estimate(estimate, safe_sqrt(variance), df, covariance, status)


def sum_by(values: Float[Array, " n"], group: Int[Array, " n"], groups: int) -> Float[Array, " g"]:
    """The sum of `values` in each group."""
    return jax.ops.segment_sum(values, group, groups)


def block_table(means: ArmMeans, name: str, *, fewest: int = 2) -> Float[Array, "blocks size"]:
    """The scores by block, for an estimator that needs at least `fewest` blocks."""
    if means.scores.ndim != 2:
        raise ValueError(
            f"The {name} estimator needs blocks, and this assignment has none. Use a matched "
            "tuples design, or the robust or stratified variance."
        )
    if len(means.scores) < fewest:
        raise ValueError(
            f"Too few blocks: the {name} estimator needs at least {fewest}, and there are "
            f"{len(means.scores)}. Use more units or smaller blocks."
        )
    return means.scores


def _sum_of_squares(
    contrast: Contrast, rows: Float[Array, "rows arms"]
) -> Float[Array, " contrasts"]:
    if rows.shape[1] < _LONG_ROW:
        return column_means(contrast(rows) ** 2) * len(rows)
    start = jnp.zeros(contrast.shape[0], rows.dtype)
    return jax.lax.scan(lambda total, row: (total + contrast(row) ** 2, None), start, rows)[0]


def _level(outcomes: Float[Array, "..."], weights: Float[Array, "..."] | None) -> Float[Array, ""]:
    """A typical outcome, taken out first so that sums keep their digits in float32."""
    index = 0 if weights is None else weights.argmax()
    return jax.lax.stop_gradient(outcomes.ravel()[index])


def _empty(totals: Float[Array, " arms"]) -> Int[Array, ""]:
    return flag((totals <= 0).any(), Status.EMPTY_ARM)
