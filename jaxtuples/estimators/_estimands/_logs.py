"""Ratios of means and of odds, on the scale of their logarithms."""

from typing import ClassVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxtuples._messages.status import Status, first_failure, flag
from jaxtuples.estimators._base import ByArm, Linearised, Rows
from jaxtuples.estimators._estimands._scored import ArmQuantity


class LogRatio(ArmQuantity):
    r"""Contrasts of the arms' log means. The exponential of a difference is a ratio, or lift.

    The variance is that of the arms' means of the scores $(y_i - \bar{Y}_d) / \bar{Y}_d$ (Bai, Liu,
    Shaikh and Tabord-Meehan, arXiv 2307.15181). With `per`, each arm's mean is the ratio metric
    `mean(y) / mean(per)`. An arm whose mean is 0 or negative gives `Status.NO_EVENT` or
    `Status.NOT_POSITIVE`.

    Args:
        base: The built-in estimator of means that is given the scores, or its name. By default it
            is the design's own, and `Adjusted()` adjusts for covariates.
    """

    uses_per: ClassVar[bool] = True
    _follows_shifts: ClassVar[bool] = False

    def estimand(
        self,
        outcomes: Float[Array, " units"],
        *,
        weights: Float[Array, " units"] | None = None,
        per: Float[Array, " units"] | None = None,
    ) -> Float[Array, ""]:
        return jnp.log(super().estimand(outcomes, weights=weights, per=per))

    def _linearised(self, rows: Rows) -> Linearised:
        top = _log_mean(rows.by_arm, rows.outcomes)
        if rows.per is None:
            return top
        bottom = _log_mean(rows.by_arm, rows.per)
        status = flag(bottom.status != Status.OK, Status.NO_DENOMINATOR)
        return _over(top, bottom)._replace(status=first_failure(status, top.status))


class LogOdds(ArmQuantity):
    r"""Contrasts of the arms' log odds, for outcomes from 0 to 1. `exp` gives an odds ratio.

    For an arm whose mean is $p$, the variance is that of the mean of the scores
    $(y_i - p) / (p (1 - p))$. With `per`, an outcome counts the events in that many trials. The
    odds are those of the whole arm, and stay so under blocks and adjustment, unlike a logistic
    regression's.

    Args:
        base: The built-in estimator of means that is given the scores, or its name. By default it
            is the design's own, and `Adjusted()` adjusts for covariates.
    """

    uses_per: ClassVar[bool] = True
    _follows_shifts: ClassVar[bool] = False

    def estimand(
        self,
        outcomes: Float[Array, " units"],
        *,
        weights: Float[Array, " units"] | None = None,
        per: Float[Array, " units"] | None = None,
    ) -> Float[Array, ""]:
        others = (1 if per is None else per) - outcomes
        return jnp.log(super().estimand(outcomes, weights=weights, per=others))

    def _linearised(self, rows: Rows) -> Linearised:
        others = (1 if rows.per is None else rows.per) - rows.outcomes
        odds = _over(_log_mean(rows.by_arm, rows.outcomes), _log_mean(rows.by_arm, others))
        # A cluster's mean of ones can round to just over one.
        is_outside = jnp.minimum(rows.outcomes, others) < -(jnp.finfo(others.dtype).eps ** 0.75)
        status = flag(is_outside.any(), Status.NOT_A_SHARE)
        return odds._replace(status=first_failure(status, odds.status))


def _log_mean(arms: ByArm, values: Float[Array, " rows"]) -> Linearised:
    means = arms.mean(values)
    status = first_failure(
        flag((means < 0).any(), Status.NOT_POSITIVE), flag((means == 0).any(), Status.NO_EVENT)
    )
    scores = (values - arms.at_rows(means)) * arms.at_rows(1 / means)
    first = lax.stop_gradient(means[0])  # Small scores would lose digits beside a large logarithm.
    return Linearised(jnp.log(means / first), scores, status, jnp.log(first))


def _over(top: Linearised, bottom: Linearised) -> Linearised:
    return Linearised(
        top.offsets - bottom.offsets,
        top.scores - bottom.scores,
        first_failure(top.status, bottom.status),
        top.level - bottom.level,
    )
