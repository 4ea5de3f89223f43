"""Contrasts of arm means: what every built-in estimator shares."""

import abc
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxtuples._kernels.fusion import unfused
from jaxtuples._kernels.indexing import take
from jaxtuples._kernels.linear import column_means, matmul, safe_divide
from jaxtuples._messages.status import Status, first_failure, flag
from jaxtuples.contrasts import Contrast
from jaxtuples.designs import Allocation, Assignment, by_block
from jaxtuples.estimators._base._by_arm import sum_by
from jaxtuples.estimators._base._estimator import Estimate, Estimator, Experiment
from jaxtuples.estimators._base._scores import with_ratio_metrics
from jaxtuples.estimators._base._spread import Spread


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


class Evidence(NamedTuple):
    """What slopes are fitted on, and the degrees of freedom that it has.

    `rows(values, weights)` sum to zero, and their squares to the variance of that contrast.
    """

    rows: Callable[[Float[Array, " units"], Float[Array, " arms"]], Float[Array, " rows"]]
    df: Float[ArrayLike, ""]


class Grouping(NamedTuple):
    """How many blocks each formula serves, and whether neighbours demonstrably differ."""

    tuples: Int[Array, ""]
    contrast_pairs: Int[Array, ""]
    within_blocks: Int[Array, ""]
    between_blocks: Int[Array, ""]
    uses_neighbours: Bool[Array, ""]
    looks_unordered: Bool[Array, ""]


class MeansEstimator(Estimator):
    """Contrasts of arm means, with the covariance that a subclass defines."""

    uses_per: ClassVar[bool] = True

    @abc.abstractmethod
    def moments(self, experiment: Experiment) -> tuple[ArmMeans, Spread]:
        """The arm means and their covariance."""

    @with_ratio_metrics
    def estimate(self, experiment: Experiment, contrast: Contrast) -> Estimate:
        return combine(*self.moments(experiment), contrast)

    def settled(self, experiment: Experiment) -> "MeansEstimator":
        return self

    def means(self, experiment: Experiment) -> Float[Array, " arms"]:
        """The arm means."""
        means = self.moments(experiment)[0]
        return means.level + means.offsets

    def evidence(self, experiment: Experiment, covariates: int) -> Evidence:
        """For adjustment: the contrast in each block."""
        blocks = len(block_table(arm_means(experiment), "adjusted", fewest=covariates + 3))

        def rows(values: Array, weights: Array) -> Array:
            table = experiment.assignment.allocation.average(
                arm_means(experiment.of(values)).scores
            )
            return matmul(table, weights) * (blocks * (blocks - 1)) ** -0.5

        return Evidence(rows, blocks - 1)


class SpreadEstimator(MeansEstimator):
    """One whose covariance follows from the scores and the assignment alone."""

    @abc.abstractmethod
    def spread(self, means: ArmMeans, assignment: Assignment) -> Spread:
        """The covariance of the arm means."""

    def moments(self, experiment: Experiment) -> tuple[ArmMeans, Spread]:
        means = arm_means(experiment)
        return means, self.spread(means, experiment.assignment)


def arm_means(experiment: Experiment) -> ArmMeans:
    """The arm means and scores of an experiment."""
    outcomes, weights, assignment = experiment.outcomes, experiment.weights, experiment.assignment
    refuse_confounded(assignment)
    if assignment.members is not None:
        slot_weights = None if weights is None else by_block(assignment, weights)
        return block_means(by_block(assignment, outcomes), assignment.allocation, slot_weights)
    mass = jnp.ones_like(outcomes) if weights is None else weights
    level = typical(outcomes, weights)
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
    level = typical(table, weights)
    sizes = jnp.asarray(len(table) * allocation.per_arm, table.dtype)
    if weights is None:
        offsets = allocation.average(column_means(table - level))
        # Fused into the transposes that products need, this would run without SIMD.
        scores = unfused(lambda y, means: y - level - means, table, allocation.repeat(offsets))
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
    status = first_failure(means.status, spread.status)
    return spread._replace(status=status).estimate(estimate, contrast)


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


def refuse_confounded(assignment: Assignment) -> None:
    """For the formulas that need every arm in every block, and units that were assigned alone."""
    if assignment.whole_plots is not None:
        raise ValueError(
            "This is a split plot, whose clusters this estimator does not allow for. Use 'auto', "
            "which is Blocked(), or Pooled()."
        )
    if assignment.confounding is not None:
        raise ValueError(
            "Each of these blocks holds only some of the arms, which this estimator does not "
            "allow for. Use 'auto', which is Blocked()."
        )


def typical(outcomes: Float[Array, "..."], weights: Float[Array, "..."] | None) -> Float[Array, ""]:
    """A typical outcome, taken out first so that sums keep their digits in float32."""
    index = 0 if weights is None else weights.argmax()
    return jax.lax.stop_gradient(outcomes.ravel()[index])


def _empty(totals: Float[Array, " arms"]) -> Int[Array, ""]:
    return flag((totals <= 0).any(), Status.EMPTY_ARM)
