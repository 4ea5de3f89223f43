"""A population that is drawn once, so that only the assignment is random."""

from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxtuples._checking.precision import warn_if_digits_are_lost
from jaxtuples.dgps._process import Population, Process
from jaxtuples.dgps._sources import Sample, Source


class _Fixed(Source):
    sample: Sample

    def __call__(self, key: PRNGKeyArray, units: int) -> Sample:
        if units != (size := len(self.sample.noise)):
            raise ValueError(f"This finite population has {size} units, so pass units={size}.")
        return self.sample

    def quadrature(self) -> tuple[Sample, Float[Array, " nodes"]]:
        raise ValueError(
            "The asymptotic theory is for units drawn from a superpopulation. Pass the process "
            "that this finite population was drawn from, or use simulate."
        )


def fixed_sample(source: Source) -> Sample | None:
    """The units of a finite population, if this is the source of one."""
    return source.sample if isinstance(source, _Fixed) else None


class FinitePopulation(Process):
    """The same units in every replication, so that only the assignment is random.

    The truth is those units' own arm means.

    Args:
        process: The process from which they are drawn, once.
        key: A JAX random key, which fixes that draw.
        units: How many to draw. Pass the same number to `simulate`.
    """

    process: Process
    source: Source

    def __init__(self, process: Process, key: PRNGKeyArray, *, units: int):
        warn_if_digits_are_lost(process.source, "build it under jax.enable_x64()")
        self.process = process
        self.source = _Fixed(process(key, units).sample)

    @property
    def arms(self) -> int:
        """The arms of the underlying process."""
        return self.process.arms

    def outcomes(self, sample: Sample, arm: Int[Array, " units"]) -> Float[Array, " units"]:
        return self.process.outcomes(sample, arm)

    def weights(self, sample: Sample, arm: Int[Array, " units"]) -> Float[Array, " units"] | None:
        return self.process.weights(sample, arm)

    def received(self, sample: Sample, arm: Int[Array, " units"]) -> Float[Array, " units"] | None:
        return self.process.received(sample, arm)

    def per(self, sample: Sample, arm: Int[Array, " units"]) -> Float[Array, " units"] | None:
        return self.process.per(sample, arm)

    @property
    def _has_per(self) -> bool:
        return self.process._has_per

    def means(self) -> Float[Array, " arms"]:
        return self._population.means()

    def take_up(self) -> Float[Array, " arms"]:
        return self._population.take_up()

    @property
    def _population(self) -> Population:
        assert isinstance(self.source, _Fixed)
        return Population(self.process, self.source.sample)
