"""Linear adjustment for covariates in a blocked experiment."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxtuples._kernels.linear import deviations, least_squares, matmul, rank_tolerance
from jaxtuples.contrasts import Contrast, matrix
from jaxtuples.estimators._estimator import Estimate, Estimator, Experiment
from jaxtuples.estimators._means import (
    MOST_CONTRASTS_WITH_COVARIANCE,
    MeansEstimator,
    arm_means,
    block_table,
)
from jaxtuples.estimators._tuples import Tuples


class Adjusted(Estimator):
    """`base`, applied to `y - (x - mean(x)) beta`.

    Each contrast has its own `beta`, from regressing that contrast of the outcomes on the same
    contrast of the covariates and a constant, over blocks. The variance takes `beta` as known, so
    there should be many more blocks than covariates.
    """

    base: MeansEstimator = eqx.field(default_factory=Tuples)

    def __check_init__(self) -> None:
        if not isinstance(self.base, MeansEstimator):
            raise TypeError(f"base must be a built-in estimator like Tuples(), not {self.base!r}.")

    def estimate(self, experiment: Experiment, contrast: Contrast) -> Estimate:
        if (x := experiment.covariates) is None:
            raise ValueError("Adjustment needs covariates. Pass them with covariates=.")
        x = x.astype(experiment.outcomes.dtype)
        x -= jnp.average(x, 0, experiment.weights)

        def with_outcomes(values: Array) -> Experiment:
            return Experiment(values, experiment.assignment, None, experiment.weights)

        def by_block(values: Array) -> Float[Array, "blocks contrasts"]:
            scores = block_table(
                arm_means(with_outcomes(values)), "adjusted", fewest=x.shape[1] + 3
            )
            return contrast(experiment.assignment.allocation.average(scores))

        nu, gaps = contrast.matrix, jax.vmap(by_block, 1, 2)(x)
        # A covariate that is constant within blocks leaves only rounding error to regress on.
        rounding = rank_tolerance(x) * deviations(x) * jnp.abs(nu).max(1, keepdims=True)
        gaps = jnp.where(deviations(gaps) > rounding, gaps, 0)
        slopes = jax.vmap(least_squares, (1, 1))(gaps, by_block(experiment.outcomes))

        def residuals(slope: Array) -> Experiment:
            return with_outcomes(experiment.outcomes - matmul(x, slope))

        def one(weights: Array, slope: Array) -> Estimate:
            return self.base.estimate(residuals(slope), matrix(weights))

        fits = lax.map(lambda pair: one(*pair), (nu, slopes))
        covariance = None
        if len(nu) <= MOST_CONTRASTS_WITH_COVARIANCE:
            covariance = self._covariance(residuals, nu.astype(x.dtype), slopes)
        df = None if fits.df is None else fits.df[:, 0]
        return Estimate(
            fits.estimate[:, 0], fits.std_error[:, 0], df, covariance, fits.status.max()
        )

    def _covariance(
        self,
        residuals: Callable[[Array], Experiment],
        nu: Float[Array, "contrasts arms"],
        slopes: Float[Array, "contrasts covariates"],
    ) -> Float[Array, "contrasts contrasts"]:
        def parts(pair: tuple[Array, Array]) -> tuple[list[Array], Array | None]:
            spread = self.base.moments(residuals(pair[1]))[1]
            return [matmul(part, pair[0]) for part in spread.rows], spread.diagonal

        rows, own = lax.map(parts, (nu, slopes))
        covariance = sum((matmul(part, part.T) for part in rows), jnp.zeros_like(nu[:, :1]))
        if own is None:
            return covariance

        def cross(cell: Array) -> Array:  # The diagonal is quadratic in the outcomes: polarise.
            a, b = jnp.divmod(cell, len(nu))
            middle = parts((nu[a], (slopes[a] + slopes[b]) / 2))[1]
            assert middle is not None
            return matmul(nu[a] * nu[b], 2 * middle - (own[a] + own[b]) / 2)

        return covariance + lax.map(cross, jnp.arange(len(nu) ** 2)).reshape(len(nu), -1)
