"""A factorial process, on the runs of a fraction alone."""

import equinox as eqx
from jaxtyping import Array, Float, Int

from jaxtuples._fractions import Fraction
from jaxtuples._kernels.indexing import take
from jaxtuples.dgps._process import Process
from jaxtuples.dgps._sources import Sample, Source


class Restricted(Process):
    """`process`, with the fraction's runs as its arms, so that only those are integrated."""

    process: Process
    source: Source
    fraction: Fraction = eqx.field(static=True)
    arms: int = eqx.field(static=True)

    def __init__(self, process: Process, fraction: Fraction):
        self.process, self.source = process, process.source
        self.fraction, self.arms = fraction, fraction.runs

    def outcomes(self, sample: Sample, arm: Int[Array, " units"]) -> Float[Array, " units"]:
        return self.process.outcomes(sample, self.fraction.arm_of(arm))

    def weights(self, sample: Sample, arm: Int[Array, " units"]) -> Float[Array, " units"] | None:
        return self.process.weights(sample, self.fraction.arm_of(arm))

    def received(self, sample: Sample, arm: Int[Array, " units"]) -> Float[Array, " units"] | None:
        return self.process.received(sample, self.fraction.arm_of(arm))

    def per(self, sample: Sample, arm: Int[Array, " units"]) -> Float[Array, " units"] | None:
        return self.process.per(sample, self.fraction.arm_of(arm))

    @property
    def _has_per(self) -> bool:
        return self.process._has_per

    def moments(
        self, sample: Sample, arm: Int[Array, " units"]
    ) -> tuple[Float[Array, " units"], Float[Array, " units"]]:
        return self.process.moments(sample, self.fraction.arm_of(arm))

    @property
    def integrates(self) -> bool:
        return self.process.integrates

    def means(self) -> Float[Array, " arms"]:
        if self.integrates:
            return super().means()
        return take(self.process.means(), self.fraction.arms)  # XLA computes only those taken.

    def take_up(self) -> Float[Array, " arms"]:
        if type(self.process).take_up is Process.take_up:
            return super().take_up()
        return take(self.process.take_up(), self.fraction.arms)
