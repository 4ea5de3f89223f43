"""Adjustment that is learnt within blocks, so that it needs few of them."""

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxtuples._kernels.features import Features, check_features, expand
from jaxtuples._kernels.linear import matmul, row_sums, safe_divide, safe_sqrt, whiten
from jaxtuples.designs import by_block, tabled
from jaxtuples.estimators._adjustment._adjusted import check_adjustable
from jaxtuples.estimators._adjustment._slopes import codings, held_out_fits
from jaxtuples.estimators._base import (
    ArmMeans,
    Experiment,
    MeansEstimator,
    Spread,
    Term,
    arm_means,
    block_table,
)
from jaxtuples.estimators._formulas import ContrastPairs


class CrossFitted(MeansEstimator):
    r"""Adjustment for covariates in matched tuples, with each block's fit learnt from others.

    The estimate is that of `base` on the residuals, plus the mean of the units' fitted effects
    $t_i$. The variance is that of `base`, plus $\operatorname{Var}(t_i) / N$. The fit has slopes
    that all arms share and slopes for how the arms differ, each shrunk as far as it is noise.

    It is the default of `BalancedTuples`, and needs four blocks. Its level rests on simulation.

    Args:
        base: The built-in estimator of means that is given the residuals.
        features: What the fit is on. That is `"quadratic"` for the covariates with their squares
            and products, or a function of one unit's covariates. By default it is whatever a
            balanced design balanced, or else the covariates.
    """

    base: MeansEstimator = eqx.field(default_factory=ContrastPairs)
    features: Features = eqx.field(default=None, kw_only=True)

    def __check_init__(self) -> None:
        check_adjustable(self, self.base)
        check_features(self.features)

    def moments(self, experiment: Experiment) -> tuple[ArmMeans, Spread]:
        assignment, plain = experiment.assignment, arm_means(experiment)
        table = block_table(plain, "cross_fitted", fewest=4)
        weights = jnp.ones_like(table) if plain.weights is None else plain.weights
        weights /= weights.mean()
        x = by_block(assignment, self._columns(experiment)).reshape(table.size, -1)
        shares = weights.ravel() / weights.size
        x = whiten(jnp.where(shares[:, None] > 0, x - matmul(shares, x), 0))[0]
        coding, allocation = codings(assignment.arms), assignment.allocation
        # Slopes for each arm would only fit noise where they take half the degrees of freedom.
        if 2 * len(coding) * x.shape[1] > table.size - len(table) - assignment.arms:
            coding = coding[:1]
        coding = jnp.asarray(coding, table.dtype)
        y = by_block(assignment, experiment.outcomes) - plain.level
        centred = y - allocation.repeat(plain.offsets)
        fits = held_out_fits(x.reshape(*y.shape, -1), centred, weights, coding, allocation)
        residuals = y - row_sums(fits * allocation.repeat(coding).T)
        seen = None if plain.weights is None else plain.weights.ravel()
        means, spread = self.base.moments(
            Experiment(residuals.ravel(), tabled(assignment), None, seen)
        )
        fits = fits.reshape(y.size, -1)
        centre = matmul(shares, fits)
        means = means._replace(
            level=plain.level + means.level, offsets=means.offsets + matmul(centre, coding)
        )
        if getattr(self.base, "population", "units") == "sample":
            return means, spread
        pulls = (fits - centre) * shares[:, None]
        df = None if spread.terms[0].df is None else y.size - 1
        drawn = Term(matmul(_root(matmul(pulls.T, pulls)), coding), df=df)
        return means, Spread((*spread.terms, drawn), (*spread.joint_terms, drawn), spread.status)

    def _columns(self, experiment: Experiment) -> Float[Array, "units columns"]:
        x = experiment.assignment.balanced
        if x is None or self.features is not None:
            if experiment.covariates is None:
                raise ValueError("Cross-fitting needs covariates. Pass them with covariates=.")
            x = expand(experiment.covariates, self.features)
        return x.astype(experiment.outcomes.dtype)


def _root(covariance: Float[Array, "terms terms"]) -> Float[Array, "terms terms"]:
    """Cholesky's rows, for a small matrix that may be singular."""
    rounding = 4 * jnp.finfo(covariance.dtype).eps * jnp.diag(covariance)

    def take_out(rest: Array, term: Array) -> tuple[Array, Array]:
        pivot = jnp.where(rest[term, term] > rounding[term], rest[term, term], 0)
        row = safe_divide(rest[term], safe_sqrt(pivot))
        return rest - jnp.outer(row, row), row

    return lax.scan(take_out, covariance, jnp.arange(len(covariance)))[1]
