"""Bounds on an effect, where assignment changes who responds."""

import dataclasses
from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxtuples._checking.shapes import one_of
from jaxtuples._kernels.linear import matmul, rank_tolerance, safe_divide
from jaxtuples._messages.status import Status, flag
from jaxtuples.contrasts import Contrast, matrix
from jaxtuples.designs import Allocation
from jaxtuples.estimators._base import (
    ByArm,
    ByColumn,
    Estimate,
    Experiment,
    Linearised,
    Potential,
    Rows,
    ratio_metric,
    typical,
)
from jaxtuples.estimators._estimands._scored import Scored


class LeeBound(Scored):
    r"""One of Lee's (2009) bounds on the effect on those who would respond in any arm.

    A weight of 0 marks non-response. Each arm of a contrast is trimmed, from the top or from the
    bottom, to the least response rate $s$ among them. Whoever responds in one arm must do so in
    those that respond more. `inference.imbens_manski` joins the two bounds into an interval.

    The variance is that of the arms' mean scores. With the weights $u_i$, the cut $q$ and the
    trimmed mean $\mu$, an arm that keeps its lowest outcomes has the scores

    $$
    \frac{u_i 1\{y_i \le q\} (y_i - q)}{s} - (\mu - q).
    $$

    The arm that responds least also carries the error in $s$.

    Args:
        side: `"lower"` or `"upper"`.
        base: The built-in estimator of means that is given the scores, or its name. By default it
            is the design's own, and `Adjusted()` adjusts for covariates.
    """

    side: Literal["lower", "upper"] = eqx.field(static=True)

    def __check_init__(self) -> None:
        one_of("side", self.side, ("lower", "upper"))

    def estimate(self, experiment: Experiment, contrast: Contrast) -> Estimate:
        rows = self._rows(experiment)
        arms = _Responders(rows.by_arm, rows.outcomes, rows.answered)
        # Settled before trimming, every bound of every contrast has the same formula.
        base = self._base(experiment).settled(rows.scored(self._linearised(rows)))

        def one(weights: Float[Array, " arms"]) -> Estimate:
            bound = arms.linearised(weights if self.side == "lower" else -weights)
            fit = rows.fit(bound, base.estimate, matrix(weights))
            return Estimate(fit.estimate[0], fit.std_error[0], _first(fit.df), status=fit.status)

        fits = lax.map(one, contrast.matrix.astype(rows.outcomes.dtype))
        return dataclasses.replace(fits, status=fits.status.max())

    def _true_effects(self, arms: Potential, contrast: Contrast) -> Float[Array, " contrasts"]:
        y = arms.outcomes.T.ravel()
        answered = None if arms.weights is None else arms.weights.T.ravel().astype(y.dtype)
        by_arm = ByColumn.of(Allocation(len(arms.outcomes), 1), len(y))
        y = y if answered is None else jnp.where(answered == 0, 0, y)
        responders, nu = _Responders(by_arm, y, answered), contrast.matrix.astype(y.dtype)
        bounds = jax.vmap(responders.linearised)(nu if self.side == "lower" else -nu)
        return (nu * bounds.offsets).sum(1) + bounds.level * contrast.totals().astype(y.dtype)

    def _linearised(self, rows: Rows) -> Linearised:
        """The responders' means."""
        answered = jnp.ones_like(rows.outcomes) if rows.answered is None else rows.answered
        origin = typical(rows.outcomes, answered)
        totals = dataclasses.replace(rows, outcomes=answered * (rows.outcomes - origin))
        return ratio_metric(dataclasses.replace(totals, per=answered))._replace(level=origin)

    def _rows(self, experiment: Experiment) -> Rows:
        """Those who did not respond count too, so the weights become part of the outcome."""
        if self._members is not None:
            return super()._rows(experiment)
        self._refuse_unused(experiment)
        listed = Rows.of(experiment, lambda _: None).experiment
        everyone = dataclasses.replace(
            listed, assignment=listed.assignment.carrying(None), weights=None
        )
        return dataclasses.replace(super()._rows(everyone), answered=listed.weights)


class _Responders:
    """Each arm's response rate, and the outcomes of those who responded, in order."""

    def __init__(
        self, arms: ByArm, y: Float[Array, " rows"], answered: Float[Array, " rows"] | None
    ):
        self.arms, self.origin = arms, typical(y, answered)
        self.y, self.answered = y - self.origin, jnp.ones_like(y) if answered is None else answered
        self.rates = arms.mean(self.answered)
        self.ranked = arms.weighted(answered).ranked(self.y)

    def linearised(self, weights: Float[Array, " arms"]) -> Linearised:
        """The trimmed means that give the least value of this contrast."""
        arms, is_used, keeps_low = self.arms, weights != 0, weights > 0
        least = jnp.where(is_used, self.rates, self.rates.max()).min()
        is_cut = is_used & (self.rates > least * (1 + rank_tolerance(least)))
        kept = jnp.where(is_cut, safe_divide(least, self.rates), 1)
        start = jnp.where(keeps_low, 0, 1 - kept)
        means = self.ranked.mean_between(start, start + kept)
        cuts = jnp.where(is_cut, self.ranked.quantile(jnp.where(keeps_low, kept, start)), means)
        gaps = self.y - arms.at_rows(cuts)
        is_trimmed = gaps * arms.at_rows(jnp.sign(weights) * is_cut) > 0
        own = self.answered * jnp.where(is_trimmed, 0, gaps)
        carried = _carried(weights, cuts - means, is_used & ~is_cut)
        scores = arms.centred(own + self.answered * arms.at_rows(carried))
        scale = arms.at_rows(safe_divide(1, self.rates * kept))
        return Linearised(means, scores * scale, flag(least <= 0, Status.EMPTY_ARM), self.origin)


def _carried(
    weights: Float[Array, " arms"], slopes: Float[Array, " arms"], is_least: Bool[Array, " arms"]
) -> Float[Array, " arms"]:
    """The contrast's slope in the least response rate, shared among the arms that have that."""
    return jnp.where(is_least, safe_divide(matmul(weights, slopes), weights * is_least.sum()), 0)


def _first(values: Float[Array, " 1"] | None) -> Float[Array, ""] | None:
    return None if values is None else values[0]
