"""Models 1 to 6 of the paper's section 4."""

from typing import Literal

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from jaxtuples._checking.shapes import one_of, scalar
from jaxtuples._kernels.linear import safe_sqrt
from jaxtuples.dgps._process import Process
from jaxtuples.dgps._sources import Gaussian, Sample

_MEANS_PER_TAU = (0.0, 0.5, 1.0, 2.0)
_SLOPES = {"published": (-2.0, 1.0, 0.5, 2.0), "text": (-1.0, 1.0, 0.5, 2.0)}
_NOISE_SCALES = {"published": (1.0, 4.0, 4.0, 9.0), "text": (-1.0, 1.0, 1.0, 3.0)}


class TwoFactor(Process):
    """A 2x2 factorial with one standard normal covariate and arm means `(0, 1/2, 1, 2) * tau`.

    Arms are in the order (-,-), (-,+), (+,-), (+,+). `settings="published"` gives the slopes
    and noise behind the paper's tables, and `"text"` the ones that its text describes.
    """

    model: int = eqx.field(static=True)
    tau: Float[Array | np.ndarray, ""]
    settings: str = eqx.field(static=True)

    arms = 4
    source = Gaussian(1)

    def __init__(
        self,
        model: int,
        tau: Float[ArrayLike, ""] = 0.0,
        *,
        settings: Literal["published", "text"] = "published",
    ):
        one_of("model", model, range(1, 7))
        one_of("settings", settings, _SLOPES)
        self.model, self.tau, self.settings = int(model), scalar("tau", tau), settings

    def outcomes(self, sample: Sample, arm: Int[Array, " units"]) -> Float[Array, " units"]:
        x = sample.covariates[:, 0]

        def by_arm(values: tuple[float, ...]) -> Array:
            return lax.select_n(arm, *(jnp.full_like(x, value) for value in values))

        linear = x if self.model <= 2 else by_arm(_SLOPES[self.settings]) * x
        curvature = (x**2 - 1) / 3
        noise = sample.noise
        match self.model:
            case 1:
                trend = linear
            case 4:
                trend = jnp.sin(linear)
            case 5:
                trend = jnp.sin(linear) + linear / 10 + curvature
            case _:
                trend = linear + curvature
        if self.model == 6:
            spread = safe_sqrt(jnp.abs(x)) if self.settings == "published" else x**2
            noise = by_arm(_NOISE_SCALES[self.settings]) * spread * noise
        return by_arm(_MEANS_PER_TAU) * self.tau + trend + noise

    def means(self) -> Float[Array, " arms"]:
        return jnp.array(_MEANS_PER_TAU) * self.tau
