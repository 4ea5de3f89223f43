"""What a data generating process is."""

import abc
import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxtuples._checking.shapes import floating, one_per_unit, unit_count
from jaxtuples._compiling import lenient
from jaxtuples._kernels.rowwise import is_rowwise
from jaxtuples.dgps._integration import arm_means, integral, over_noise
from jaxtuples.dgps._sources import Sample, Source

_PROBED = 256


class Process(eqx.Module):
    """The base class of all processes, which give potential outcomes to the units of a source.

    To write your own, subclass it, set `arms` and `source`, and define `outcomes`. Its float and
    array fields are traced, so changing them needs no new compilation.

    The methods that take a `sample` and an `arm` are given the units as a `Sample`, and an arm for
    each of them, of shape (units,). They return one value for each unit.

    Attributes:
        arms: The number of arms.
        source: What draws the units.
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

    def per(self, sample: Sample, arm: Int[Array, " units"]) -> Float[Array, " units"] | None:
        """Each unit's denominator in its arm, for a ratio metric such as revenue per visit."""
        return None

    @property
    def _has_per(self) -> bool:
        """False if it is known to give no denominator."""
        return type(self).per is not Process.per

    def take_up(self) -> Float[Array, " arms"]:
        """The arm means of `received`. Override this where they are known."""
        return Received(self).means()

    def means(self) -> Float[Array, " arms"]:
        """The true arm means. Override this where they are known; here they are integrated."""
        nodes, mass = self.source.quadrature()

        def reveal(sample: Sample, arm: Array) -> tuple[Array, Array | None]:
            return floating(self.outcomes(sample, arm)), self.weights(sample, arm)

        def from_moments(arm: Array) -> Array:
            return integral(mass, self.moments(nodes, jnp.full(len(mass), arm))[0])

        has_own = type(self).moments is not Process.moments
        if has_own and self.weights(nodes, jnp.zeros(len(mass), jnp.int32)) is None:
            return jax.lax.map(from_moments, jnp.arange(self.arms, dtype=jnp.int32))
        return arm_means(reveal, nodes, mass, self.arms, in_tiles=takes_units_alone(self, nodes))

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
        chances, outcomes = over_noise(lambda each: floating(self.outcomes(each, arm)), sample)
        mean = integral(chances, outcomes)
        return mean, integral(chances, (outcomes - mean) ** 2)

    @lenient
    def __call__(self, key: PRNGKeyArray, units: int) -> "Population":
        """Draw a population.

        Args:
            key: A JAX random key, which fixes the draw.
            units: The number of units.
        """
        return Population(self, self.source(key, unit_count(units)))


def all_shown(process: Process, sample: Sample, arm: Int[Array, " units"]) -> list[Any]:
    """Whatever an experiment observes of these units."""
    parts = process.outcomes, process.weights, process.received, process.per
    return [part(sample, arm) for part in parts]


def takes_units_alone(process: Process, like: Sample) -> bool:
    """Whether its trace shows that no unit's place or company matters, for samples `like` this."""
    arm = jax.ShapeDtypeStruct((1,), jnp.int32)
    return is_rowwise(functools.partial(all_shown, process), like, arm)


def is_unitwise(process: Process) -> Bool[Array, ""] | bool:
    """Whether some units' outcomes stay as they are in another place and in other company."""
    nodes, mass = process.source.quadrature()
    if takes_units_alone(process, nodes):
        return True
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


class Denominator(Received):
    """Another process's `per`, as an outcome."""

    def __init__(self, process: Process):
        super().__init__(process)

    def outcomes(self, sample: Sample, arm: Int[Array, " units"]) -> Float[Array, " units"]:
        per = self.process.per(sample, arm)
        return jnp.ones(len(arm), sample.noise.dtype) if per is None else per


class Population(eqx.Module):
    """Units that have been drawn, whose outcomes are computed once their arms are known.

    Calling a process returns this. Its methods take `arm`, each unit's arm, of shape (units,).

    Attributes:
        process: The process that gives their outcomes.
        sample: The units as they were drawn.
    """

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

    def per(self, arm: Int[Array, " units"]) -> Float[Array, " units"] | None:
        """The units' denominators under the assignment `arm`, if the process has any."""
        if (per := self.process.per(self.sample, arm)) is None:
            return None
        one_per_unit(f"The denominators of {type(self.process).__name__}", per, len(arm))
        return floating(per)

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
