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
    r"""Models 1 to 6 of section 4 of Bai, Liu and Tabord-Meehan.

    Each is a 2 by 2 factorial with one standard normal covariate. The arms are in the order
    (-,-), (-,+), (+,-), (+,+), and their means are $(0, 1/2, 1, 2) \, \tau$.

    Args:
        model: In model 1 the outcome is linear in the covariate, and in 2 quadratic. From 3 on its
            slope differs between arms: 3 is quadratic, 4 a sine, and 5 has both. Model 6 is 3 with
            noise whose variance depends on the arm and the covariate.
        tau: The size of the effects, $\tau$.
        settings: `"published"` gives the slopes and noise behind the paper's tables, and `"text"`
            those that its text describes.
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
