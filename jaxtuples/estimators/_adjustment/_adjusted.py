"""Linear adjustment for covariates in a blocked experiment."""

from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxtuples._kernels.linear import deviations, matmul, rank_tolerance, regress
from jaxtuples._messages.status import Status, first_failure, flag
from jaxtuples.contrasts import Contrast, matrix
from jaxtuples.estimators._base import (
    MOST_CONTRASTS_WITH_COVARIANCE,
    Estimate,
    Estimator,
    Experiment,
    MeansEstimator,
    Scatter,
    Spread,
    Term,
    scatter_of,
    with_ratio_metrics,
)
from jaxtuples.estimators._formulas import Tuples


class Adjusted(Estimator):
    r"""Linear adjustment for covariates in a blocked experiment.

    The variance is that of the adjusted outcomes $y_i - (x_i - \bar{x})^\top \beta$. Each contrast
    has its own slopes $\beta$, from regressing the blocks' contrasts of the outcomes on a constant
    and the same contrasts of the covariates. The weights of each contrast must sum to zero.

    Args:
        base: The built-in estimator of means that is given the adjusted outcomes. If its reference
            is Student's t, the variance and the degrees of freedom allow for the error in $\beta$.
            Otherwise $\beta$ is taken as known, and there should be many more blocks than
            covariates.
    """

    base: MeansEstimator = eqx.field(default_factory=Tuples)
    uses_per: ClassVar[bool] = True

    def __check_init__(self) -> None:
        check_adjustable(self, self.base)

    def settled(self, experiment: Experiment) -> "Adjusted":
        return Adjusted(self.base.settled(experiment))

    def _mass(self, experiment: Experiment) -> Float[Array, " units"] | None:
        return self.base._mass(experiment)

    @with_ratio_metrics
    def estimate(self, experiment: Experiment, contrast: Contrast) -> Estimate:
        if (x := experiment.covariates) is None:
            raise ValueError("Adjustment needs covariates. Pass them with covariates=.")
        x, base = x.astype(experiment.outcomes.dtype), self.base.settled(experiment)
        x -= jnp.average(x, 0, experiment.weights)
        nu, evidence = contrast.matrix.astype(x.dtype), base.evidence(experiment, x.shape[1])
        imbalances = jax.vmap(lambda v: contrast(base.means(experiment.of(v))), 1, 1)(x)

        tolerances = rank_tolerance(x) * deviations(x) / len(x) ** 0.5

        def spread(slope: Array) -> Spread:
            return base.moments(experiment.of(experiment.outcomes - matmul(x, slope)))[1]

        def one(weights: Array, imbalance: Array) -> tuple[Estimate, Array, Array, Array]:
            columns = jnp.column_stack([experiment.outcomes, x])
            rows = jax.vmap(evidence.rows, (1, None), 1)(columns, weights)
            # A covariate that is constant within blocks leaves only rounding error to regress on.
            rounding = tolerances * jnp.abs(weights).max()
            gaps = jnp.where(jnp.linalg.norm(rows[:, 1:], axis=0) > rounding, rows[:, 1:], 0)
            slope, distance, rank = regress(gaps, rows[:, 0], at=imbalance)
            residuals = experiment.of(experiment.outcomes - matmul(x, slope))
            return base.estimate(residuals, matrix(weights)), slope, distance, rank

        fits, slopes, distances, ranks = lax.map(lambda pair: one(*pair), (nu, imbalances))
        left = (evidence.df - ranks).astype(x.dtype)
        df, scale = None, jnp.ones_like(distances)
        status = first_failure(
            flag((contrast.totals() != 0).any(), Status.NOT_A_DIFFERENCE),
            fits.status.max(),
            flag(((left < 1) & (ranks > 0)).any(), Status.TOO_MANY_COVARIATES),
        )
        if fits.df is not None:
            left = jnp.maximum(left, 1)
            df = jnp.minimum(fits.df[:, 0], left)
            scale = jnp.sqrt((evidence.df + distances) / left).astype(x.dtype)
        covariance = scatter = None
        if len(nu) <= MOST_CONTRASTS_WITH_COVARIANCE:
            covariance, scatter = _covariances(spread, nu * scale[:, None], slopes, left.min())
        estimate, std_error = fits.estimate[:, 0], fits.std_error[:, 0] * scale
        return Estimate(estimate, std_error, df, covariance, status, scatter)


def check_adjustable(adjusting: Estimator, base: object) -> None:
    """Only means are adjusted. Other quantities hand their scores to the adjustment."""
    if not isinstance(base, MeansEstimator):
        raise TypeError(
            f"base must be a built-in estimator like Tuples(), not {base!r}. To adjust another "
            f"estimand, nest them the other way, as in LogRatio(base={type(adjusting).__name__}())."
        )


def _covariances(
    spread: Callable[[Array], Spread],
    nu: Float[Array, "contrasts arms"],
    slopes: Float[Array, "contrasts covariates"],
    most_df: Float[Array, ""],
) -> tuple[Float[Array, "contrasts contrasts"], Scatter | None]:
    """The covariance of contrasts that each have their own residuals."""
    count = len(nu)

    def cross(cell: Array) -> tuple[list[Term], list[Term]]:
        """The terms halfway between two contrasts' slopes, with the first's contrast of rows."""
        a, b = jnp.divmod(cell, count)
        between = spread((slopes[a] + slopes[b]) / 2)
        return [t._replace(rows=None) for t in between.terms], [
            t._replace(rows=None) for t in between.joint_terms
        ]

    def own(pair: tuple[Array, Array]) -> tuple[list[Term], list[Term]]:
        def applied(terms: tuple[Term, ...]) -> list[Term]:
            return [
                t if t.rows is None else t._replace(rows=matmul(t.rows, pair[0])) for t in terms
            ]

        each = spread(pair[1])
        return applied(each.terms), applied(each.joint_terms)

    def covariance(term: Term, halfway: Term) -> Array:
        total = jnp.zeros((count, count), nu.dtype)
        if term.rows is not None:
            total += matmul(term.rows, term.rows.T)
        if term.diagonal is not None and halfway.diagonal is not None:
            # The diagonal is quadratic in the outcomes, so polarising gives its cross terms.
            ends = (term.diagonal[:, None] + term.diagonal) / 2
            products = 2 * halfway.diagonal.reshape(ends.shape) - ends
            total += (nu[:, None] * nu * products).sum(-1)
        return total

    terms, joint = lax.map(own, (nu, slopes))
    halfway, joint_halfway = lax.map(cross, jnp.arange(count**2))
    total = jnp.stack(list(map(covariance, terms, halfway))).sum(0)
    if terms[0].df is None:
        return total, None
    pieces = list(map(covariance, joint, joint_halfway))
    joint = [t._replace(df=jnp.minimum(jnp.asarray(t.df).min(0), most_df)) for t in joint]
    return total, scatter_of(joint, pieces, matrix(nu))
