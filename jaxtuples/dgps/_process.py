"""What a data generating process is."""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxtuples._checks import floating, one_per_unit, whole_number
from jaxtuples._kernels.linear import matmul
from jaxtuples._kernels.quadrature import normal_quadrature
from jaxtuples.dgps._sources import Sample, Source

_EVALUATIONS, _FEWEST_LEVELS, _MOST_LEVELS = 2**19, 48, 2**14
_GOLDEN = (5**0.5 - 1) / 2


class Process(eqx.Module):
    """Potential outcomes for units drawn from a `source`.

    A subclass sets `arms` and `source` and defines `outcomes`. Its float and array fields are
    traced, so changing them does not recompile.
    """

    arms: eqx.AbstractVar[int]
    source: eqx.AbstractVar[Source]

    @abc.abstractmethod
    def outcomes(self, sample: Sample, arm: Int[Array, " units"]) -> Float[Array, " units"]:
        """Each unit's outcome in the arm given for it."""

    def weights(self, sample: Sample, arm: Int[Array, " units"]) -> Float[Array, " units"] | None:
        """Each unit's weight in its arm's mean: 0 if it does not respond, or a cluster's size."""
        return None

    def received(self, sample: Sample, arm: Int[Array, " units"]) -> Float[Array, " units"] | None:
        """How much of the treatment each unit takes in its arm, where take-up is partial."""
        return None

    def take_up(self) -> Float[Array, " arms"]:
        """The arm means of `received`. Override this where they are known."""
        return Received(self).means()

    def means(self) -> Float[Array, " arms"]:
        """The true arm means. Override this where they are known; here they are integrated."""
        nodes, mass = self.source.quadrature()

        def mean(arm: Array) -> Array:
            arm = jnp.full(len(mass), arm)
            weights = self.weights(nodes, arm)
            share = mass if weights is None else mass * weights
            return matmul(share, self.moments(nodes, arm)[0]) / share.sum()

        return jax.lax.map(mean, jnp.arange(self.arms, dtype=jnp.int32))

    def moments(
        self, sample: Sample, arm: Int[Array, " units"]
    ) -> tuple[Float[Array, " units"], Float[Array, " units"]]:
        """The mean and variance of each unit's outcome, over what its covariates do not fix.

        This integrates over the noise. Override it if outcomes also depend on `sample.latent`.
        """
        units = len(sample.noise)
        count = min(max(_EVALUATIONS // units, _FEWEST_LEVELS), _MOST_LEVELS)
        # Each unit's grid is shifted, so that a jump, as in a binary outcome, averages out.
        levels, mass = normal_quadrature(count, jnp.arange(units) * _GOLDEN % 1)

        def at(noise: Array) -> Array:
            noise = noise.astype(sample.noise.dtype)
            return floating(self.outcomes(Sample(sample.covariates, noise, sample.latent), arm))

        outcomes = jax.vmap(at)(levels)
        mean = (mass * outcomes).sum(0)
        return mean, (mass * (outcomes - mean) ** 2).sum(0)

    def __call__(self, key: PRNGKeyArray, units: int) -> "Population":
        """Draw a population of `units` units."""
        return Population(self, self.source(key, whole_number("units", units)))


class Received(Process):
    """What another process's units receive, as an outcome."""

    process: Process
    source: Source
    arms: int = eqx.field(static=True)

    def __init__(self, process: Process):
        self.process, self.source, self.arms = process, process.source, process.arms

    def outcomes(self, sample: Sample, arm: Int[Array, " units"]) -> Float[Array, " units"]:
        if (received := self.process.received(sample, arm)) is None:
            raise ValueError(
                f"{type(self.process).__name__} has full take-up, so it has no compliers to tell "
                "apart. Give it a received method."
            )
        return received

    def weights(self, sample: Sample, arm: Int[Array, " units"]) -> Float[Array, " units"] | None:
        return self.process.weights(sample, arm)


class Population(eqx.Module):
    """Units whose outcomes are computed once their arms are known."""

    process: Process
    sample: Sample

    @property
    def covariates(self) -> Float[Array, "units covariates"]:
        """What a design may see."""
        return self.sample.covariates

    def outcomes(self, arm: Int[Array, " units"]) -> Float[Array, " units"]:
        """The outcomes observed under the assignment `arm`."""
        one_per_unit("arm", arm, len(self.covariates))
        outcomes = floating(self.process.outcomes(self.sample, jnp.asarray(arm)))
        one_per_unit(f"The outcomes of {type(self.process).__name__}", outcomes, len(arm))
        return outcomes

    def weights(self, arm: Int[Array, " units"]) -> Float[Array, " units"] | None:
        """The units' weights under the assignment `arm`, if the process has any."""
        return self.process.weights(self.sample, arm)

    def received(self, arm: Int[Array, " units"]) -> Float[Array, " units"] | None:
        """What the units take under the assignment `arm`, if take-up is partial."""
        return self.process.received(self.sample, arm)
