"""What a data generating process is."""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxtuples._checks import floating, one_per_unit, unit_count
from jaxtuples._compiling import lenient
from jaxtuples._kernels.quadrature import normal_lattice, normal_quadrature
from jaxtuples.dgps._sources import Sample, Source

_EVALUATIONS, _FEWEST_LEVELS, _MOST_LEVELS = 2**19, 48, 2**14
_FAR_TAIL = 1e-5  # Of the largest mass, which is beyond 4.8 standard deviations.
_PROBED = 256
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
            if self.weights(nodes, arm) is None:
                return _integral(mass, self.moments(nodes, arm)[0])
            # Response may depend on the noise, so the weights are integrated with the outcomes.
            chances, (outcomes, weights) = _over_noise(
                lambda sample: (self.outcomes(sample, arm), self.weights(sample, arm)), nodes
            )
            return _integral((mass * chances * weights).ravel(), outcomes.ravel())

        return jax.lax.map(mean, jnp.arange(self.arms, dtype=jnp.int32))

    @property
    def integrates(self) -> bool:
        """Whether `means` is left to integration."""
        return type(self).means is Process.means

    def moments(
        self, sample: Sample, arm: Int[Array, " units"]
    ) -> tuple[Float[Array, " units"], Float[Array, " units"]]:
        """The mean and variance of each unit's outcome, over what its covariates do not fix.

        This integrates over the noise. Override it if outcomes also depend on `sample.latent`.
        """
        chances, outcomes = _over_noise(lambda each: floating(self.outcomes(each, arm)), sample)
        mean = _integral(chances, outcomes)
        return mean, _integral(chances, (outcomes - mean) ** 2)

    @lenient
    def __call__(self, key: PRNGKeyArray, units: int) -> "Population":
        """Draw a population of `units` units."""
        return Population(self, self.source(key, unit_count(units)))


def _over_noise(function: Callable[[Sample], Any], sample: Sample) -> tuple[Array, Any]:
    """The chances of some levels of the noise, and `function` at each, as (levels, units)."""
    units = len(sample.noise)
    count = min(max(_EVALUATIONS // units, _FEWEST_LEVELS), _MOST_LEVELS)
    if sample.noise.ndim == 1:
        # Each unit's grid is shifted, so that a jump, as in a binary outcome, averages out.
        levels, chances = normal_quadrature(count, jnp.arange(units) * _GOLDEN % 1)
    else:
        index = jnp.arange(count)[:, None] + count * jnp.arange(units)
        levels, chances = (
            normal_lattice(index, sample.noise.shape[1]),
            jnp.full(index.shape, 1 / count),
        )

    def at(noise: Array) -> Any:
        return function(Sample(sample.covariates, noise.astype(sample.noise.dtype), sample.latent))

    return chances, jax.vmap(at)(levels)


def _integral(mass: Float[Array, "nodes ..."], values: Float[Array, "nodes ..."]) -> Array:
    """The weighted mean. Far in a tail, an inverse CDF may round to infinity; that is left out."""
    is_usable = jnp.isfinite(values) | (mass > _FAR_TAIL * mass.max(0))
    mass, values = jnp.where(is_usable, mass, 0), jnp.where(is_usable, values, 0)
    typical = jax.lax.stop_gradient(values[len(values) // 2])  # Taken out, to keep the digits.
    return typical + (mass * (values - typical)).sum(0) / mass.sum(0)


def is_unitwise(process: Process) -> Bool[Array, ""]:
    """Whether some units' outcomes stay as they are in another place and in other company."""
    nodes, mass = process.source.quadrature()
    half, rng = _PROBED // 2, np.random.default_rng(0)  # It only checks, so any seed will do.
    rows = jnp.searchsorted(jnp.cumsum(mass), rng.random(_PROBED)).clip(max=len(mass) - 1)
    first = jax.tree.map(lambda leaf: leaf[rows], nodes)
    noise = rng.normal(size=first.noise.shape).astype(first.noise.dtype)
    first = Sample(first.covariates, jnp.asarray(noise), first.latent)
    # The second half moves to the front, followed by copies of one unit.
    mixed = jax.tree.map(lambda leaf: leaf[np.r_[half:_PROBED, np.zeros(half, int)]], first)

    def same(arm: Array) -> Array:
        arm = jnp.full(_PROBED, arm)
        before, after = (floating(process.outcomes(sample, arm)) for sample in (first, mixed))
        return jnp.isclose(before[half:], after[:half], 1e-6, 0, equal_nan=True).all()

    return jax.lax.map(same, jnp.arange(process.arms, dtype=jnp.int32)).all()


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

    @lenient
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

    def means(self) -> Float[Array, " arms"]:
        """These units' own arm means, of all their potential outcomes."""

        def mean(arm: Array) -> Array:
            arm = jnp.full(len(self.covariates), arm)
            outcomes, weights = self.outcomes(arm), self.weights(arm)
            if weights is None:
                return outcomes.mean()
            return jnp.average(jnp.where(weights == 0, 0, outcomes), weights=weights)

        return jax.lax.map(mean, jnp.arange(self.process.arms, dtype=jnp.int32))

    def take_up(self) -> Float[Array, " arms"]:
        """Their arm means of what they receive."""
        return Population(Received(self.process), self.sample).means()
