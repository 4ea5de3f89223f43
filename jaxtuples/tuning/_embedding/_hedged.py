"""A score from a pilot, which is matched on only as far as the pilot bears it out."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxtuples._kernels.linear import (
    deviations,
    matmul,
    rank_tolerance,
    safe_divide,
    safe_sqrt,
    standardize,
)
from jaxtuples.dgps import FromPilot
from jaxtuples.matching import embed

# Twice the log likelihood ratio of the cross-fitted predictions, at which trust begins and is
# whole. Pilots of pure noise pass the first about once in 50.
_DOUBTED, _TRUSTED = 10, 40
_UNLEARNT = 2


class PilotScore(eqx.Module):
    """The expected outcome that `FromPilot` fitted, without the population that it carries."""

    surface: Any
    centre: Float[ArrayLike, " p"]
    scale: Float[ArrayLike, " p"]

    @classmethod
    def of(cls, pilot: FromPilot) -> "PilotScore":
        return cls(pilot.source.surface, pilot.source.centre, pilot.source.scale)

    def __call__(self, x: Float[Array, " p"]) -> Float[Array, "1"]:
        with jax.default_matmul_precision("highest"):
            return self.surface((x[None] - self.centre) / self.scale)


class Hedged(eqx.Module):
    """`gain` times a score, beside the whitened covariates. With no gain, that is Mahalanobis."""

    score: Any
    gain: Float[Array, ""]
    centre: Float[Array, " p"]
    whitening: Float[Array, "p p"]

    @classmethod
    def of(cls, score: Any, pilot: FromPilot, x: Float[Array, "units p"]) -> "Hedged":
        """The signal is taken to be the score, plus an error in an unknown direction.

        Matching on each in proportion to its variance then leaves the least of their sum.
        """
        rows = len(pilot._noise)
        odds = jnp.var(pilot.source.signal) / jnp.mean(pilot._noise**2)  # Out of sample.
        trust = jnp.clip((rows * jnp.log1p(odds) - _DOUBTED) / (_TRUSTED - _DOUBTED), 0, 1)
        error = _UNLEARNT / rows  # In each direction, over the noise.
        spread = jnp.linalg.norm(deviations(embed(x, score)))
        gain = safe_divide(trust**2 * safe_sqrt(odds / error), spread)
        z = standardize(x)
        spectrum, axes = jnp.linalg.eigh(matmul(z.T, z) / len(z))
        lengths = safe_sqrt(jnp.where(spectrum > rank_tolerance(z) * spectrum[-1], spectrum, 0))
        root = matmul(safe_divide(axes, lengths), axes.T)
        return cls(score, gain, x.mean(0), safe_divide(root, deviations(x)[:, None]))

    def __call__(self, x: Float[Array, " p"]) -> Float[Array, " features"]:
        score = self.gain * embed(x[None], self.score)[0]
        return jnp.concatenate([score, matmul(x - self.centre, self.whitening)])
