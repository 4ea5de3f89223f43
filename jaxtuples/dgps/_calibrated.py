"""The calibrated process of the paper's section 4.3."""

from typing import Literal

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from jaxtuples._checking.precision import near_zero
from jaxtuples._checking.shapes import (
    MOST_INDEXED,
    covariate_matrix,
    finite,
    floating,
    is_traced,
    one_of,
    one_per_unit,
    scalar,
    whole_number,
)
from jaxtuples._compiling import ONCE, jit_with
from jaxtuples._kernels.linear import least_squares, matmul, standardize
from jaxtuples.dgps._process import Process
from jaxtuples.dgps._sources import Resampled, Sample


class Calibrated(Process):
    """A 2**K factorial on resampled rows of real data.

        Y(d) = tau * (d[1] + mean(d[2:])) + sign(d) * index + noise

    `x` and `y` are standardised, and the index is minus the least-squares fit of `y` on all of
    `x`. The sign is -1 where factor 2 is low, and otherwise 1. Designs see the first `observed`
    covariates. The noise is normal, by default with the variance of the fit's residuals. Levels
    `d` are 0 and 1, as behind the paper's tables, or -1 and 1 with `settings="text"`.
    """

    source: Resampled
    slopes: Float[Array, " observed"]
    tau: Float[Array | np.ndarray, ""]
    noise_variance: Float[Array | np.ndarray, ""]
    factors: int = eqx.field(static=True)
    settings: str = eqx.field(static=True)

    def __init__(
        self,
        x: Float[ArrayLike, "rows ..."],
        y: Float[ArrayLike, " rows"],
        *,
        factors: int,
        tau: Float[ArrayLike, ""] = 0.0,
        observed: int | None = None,
        noise_variance: Float[ArrayLike, ""] | None = None,
        settings: Literal["published", "text"] = "published",
    ):
        x, y = covariate_matrix(near_zero(x)), floating(near_zero(y))
        one_per_unit("y", y, len(x))
        finite("y", y)
        observed = x.shape[1] if observed is None else observed
        one_of("observed", observed, range(1, x.shape[1] + 1))
        one_of("settings", settings, ("published", "text"))
        seen, self.slopes, unseen, residual = _fit(x, y, observed)
        self.source = Resampled(seen, latent=unseen)
        noise_variance = residual if noise_variance is None else noise_variance
        self.noise_variance = scalar("noise_variance", noise_variance)
        if not is_traced(self.noise_variance) and float(self.noise_variance) < 0:
            raise ValueError(f"noise_variance cannot be negative, but is {noise_variance}.")
        self.tau = scalar("tau", tau)
        self.factors = whole_number("factors", factors)
        if self.arms > MOST_INDEXED:
            raise ValueError(f"factors can be at most 30, not {factors}. Use fewer.")
        self.settings = settings

    @property
    def arms(self) -> int:
        """2**factors."""
        return 2**self.factors

    def outcomes(self, sample: Sample, arm: Int[Array, " units"]) -> Float[Array, " units"]:
        index = matmul(sample.covariates, self.slopes) + sample.latent
        noise = jnp.sqrt(self.noise_variance) * sample.noise
        return self._effect(arm) + self._sign(arm) * index + noise

    def means(self) -> Float[Array, " arms"]:
        return self._effect(jnp.arange(self.arms))

    def moments(
        self, sample: Sample, arm: Int[Array, " units"]
    ) -> tuple[Float[Array, " units"], Float[Array, " units"]]:
        """What the observed covariates do not predict linearly counts as noise."""
        mean = self._effect(arm) + self._sign(arm) * matmul(sample.covariates, self.slopes)
        return mean, jnp.full_like(mean, jnp.mean(self.source.latent**2) + self.noise_variance)

    def _effect(self, arm: Int[Array, " n"]) -> Float[Array, " n"]:
        others, tau = self.factors - 1, jnp.asarray(self.tau)
        high = (arm >> others).astype(tau.dtype)
        if others:
            high += lax.population_count(arm & (2**others - 1)).astype(high.dtype) / others
        return tau * (high if self.settings == "published" else 2 * high - min(self.factors, 2))

    def _sign(self, arm: Int[Array, " n"]) -> Int[Array, " n"] | int:
        return 1 if self.factors == 1 else 2 * (arm >> (self.factors - 2) & 1) - 1


@jit_with(ONCE)
def _fit(
    x: Float[Array, "rows covariates"], y: Float[Array, " rows"], observed: int
) -> tuple[Array, Array, Array, Array]:
    """The observed columns, the index's slopes on them and its remainder, and the noise."""
    x, y = standardize(x), standardize(y)
    index, seen = -matmul(x, least_squares(x, y)), x[:, :observed]
    slopes = -least_squares(seen, y)
    return seen, slopes, index - matmul(seen, slopes), jnp.mean((y + index) ** 2)
