"""Effects on a quantile."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxtuples._checking.shapes import floating, probability
from jaxtuples._kernels.linear import safe_divide, safe_sqrt
from jaxtuples._messages.status import Status, first_failure, flag
from jaxtuples.designs import Allocation
from jaxtuples.estimators._base import ByArm, ByColumn, Linearised, Rows
from jaxtuples.estimators._estimands._scored import ArmQuantity

_REACH = 1.96  # Standard errors of the share below the quantile, on each side of its level.
_STEPS = 4  # Within that reach. Outcomes are tied if one of them is flat.
_NUDGE = 1e-3  # Of one unit.


class Neighbourhood(NamedTuple):
    """Each arm's quantile and its scores, whether it is flat there, and the units `beyond` it."""

    quantity: Linearised
    is_tied: Bool[Array, " arms"]
    beyond: Float[Array, " arms"]


class Quantile(ArmQuantity):
    r"""Contrasts of the arms' quantiles, which are interpolated as `numpy.quantile` does.

    For an arm of $n$ units whose quantile at level $\tau$ is $q$, the variance is that of the mean
    of the scores $(\tau - 1\{y_i \le q\}) s$. Here $s$ is the slope of the arm's quantile function
    within $1.96 \sqrt{\tau (1 - \tau) / n}$ of $\tau$. Ties leave it no slope, and give
    `Status.TIED_QUANTILE`.

    Args:
        level: One number between 0 and 1, which may be traced. The median is 0.5.
        allow_ties: Whether to give the estimate in spite of ties, as suits a randomization test.
        base: The built-in estimator of means that is given the scores, or its name. By default it
            is the design's own, and `Adjusted()` adjusts for covariates.
    """

    level: Float[ArrayLike, ""] = 0.5
    allow_ties: bool = eqx.field(static=True, default=False, kw_only=True)

    def __check_init__(self) -> None:
        if np.ndim(self.level):
            raise ValueError("A Quantile has one level. For several, use one Quantile for each.")
        probability("The quantile's level", self.level)

    def estimand(  # pyright: ignore[reportIncompatibleMethodOverride]
        self, outcomes: Float[Array, " units"], *, weights: Float[Array, " units"] | None = None
    ) -> Float[Array, ""]:
        outcomes = floating(outcomes)
        if weights is not None:
            outcomes = jnp.where(weights == 0, 0, outcomes)
        arm = ByColumn.of(Allocation(1, 1), len(outcomes)).weighted(weights)
        return arm.ranked(outcomes).quantile(jnp.asarray(self.level, outcomes.dtype))[0]

    def _linearised(self, rows: Rows) -> Linearised:
        return self._neighbourhood(rows).quantity

    def _neighbourhood(self, rows: Rows) -> Neighbourhood:
        arms, level = rows.by_arm, jnp.asarray(self.level, rows.outcomes.dtype)
        ranked, rounding = arms.ranked(rows.outcomes), 16 * jnp.finfo(level.dtype).eps
        quantiles = ranked.quantile(level)
        ranked = ranked.less(quantiles)  # What follows keeps its digits at any height.
        # A quantile that falls on an outcome must count it, whichever way it was rounded.
        cut = ranked.quantile(level + safe_divide(_NUDGE, ranked.sizes) + rounding)
        gaps = rows.outcomes - arms.at_rows(quantiles)
        is_below = gaps <= arms.at_rows(cut + rounding * jnp.abs(cut))
        pulls = -arms.centred(is_below.astype(gaps.dtype))
        variance = safe_divide(level * (1 - level), ranked.sizes)
        if rows.members is not None:
            variance = jnp.maximum(variance, _among_units(rows, pulls))
        reach = lax.stop_gradient(_REACH * safe_sqrt(variance))
        start, end = jnp.maximum(level - reach, 0), jnp.minimum(level + reach, 1)
        steps = jnp.stack(
            [ranked.quantile(start + (end - start) * i / _STEPS) for i in range(_STEPS + 1)]
        )
        is_tied = (jnp.diff(steps, axis=0) <= rounding * jnp.abs(steps[1:])).any(0)
        beyond = ranked.sizes * jnp.minimum(level, 1 - level)
        status = first_failure(
            flag((beyond < 1 - _NUDGE).any(), Status.EXTREME_QUANTILE),
            flag(is_tied.any() & (not self.allow_ties), Status.TIED_QUANTILE),
        )
        scores = pulls * arms.at_rows(safe_divide(steps[-1] - steps[0], end - start))
        origin = lax.stop_gradient(quantiles[0])
        quantity = Linearised(quantiles - origin, scores, status, origin)
        return Neighbourhood(quantity, is_tied, beyond)


def _among_units(rows: Rows, values: Float[Array, " rows"]) -> Float[Array, " arms"]:
    """The variance of each arm's mean of centred values, where a unit's rows move together."""
    assert rows.members is not None
    assignment = rows.experiment.assignment
    units = ByArm(rows.members.unit, len(assignment.arm), rows.by_arm.shares)
    return ByArm(assignment.arm, assignment.arms).total(units.mean(values) ** 2)
