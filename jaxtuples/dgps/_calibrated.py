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
    r"""A $2^K$ factorial on resampled rows of real data, after Bai, Liu and Tabord-Meehan.

    This is the process of their section 4.3. With the factors at levels $d_1, \dots, d_K$, a
    unit's outcome is $\tau (d_1 + \bar d) + s(d) \, m(X) + \varepsilon$, where $\bar d$ is the mean
    of the other levels. The index $m$ is minus the least-squares fit of `y` on all of `x`, with
    both standardised. The sign $s$ is -1 where factor 2 is low, and otherwise 1.

    Args:
        x: The covariates, of shape (rows,) or (rows, covariates).
        y: The outcome, of shape (rows,).
        factors: The number of factors, $K$.
        tau: The size of the effects, $\tau$.
        observed: How many of the first covariates a design sees; by default all.
        noise_variance: The variance of the normal noise $\varepsilon$; by default that of the
            fit's residuals.
        settings: The levels are 0 and 1 with `"published"`, as behind the paper's tables, and -1
            and 1 with `"text"`, as in its text.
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
        """The number of arms, which is `2**factors`."""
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
