"""How many units of each arm a block holds."""

import dataclasses
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxtuples._checking.shapes import MOST_INDEXED, whole_number
from jaxtuples._kernels.indexing import take
from jaxtuples._kernels.linear import row_sums

Arms = int | Sequence[int]
_FEW_ARMS = 16  # Up to here, slices compile soon enough, and they run faster than a scatter.


@dataclasses.dataclass(frozen=True)
class Allocation:
    """A block's slots, in arm order: counts (2, 1, 1) give the slots (0, 0, 1, 2).

    Equal counts are held as one integer, so that a million arms cost nothing to hash.
    """

    arms: int
    counts: int | tuple[int, ...]

    def __post_init__(self) -> None:
        if self.size > MOST_INDEXED:
            raise ValueError(
                f"A design can have at most {MOST_INDEXED:,} arms (30 factors) or units in a "
                "block. Use fewer."
            )

    @classmethod
    def of(cls, arms: "Arms | Allocation", replicates: int = 1) -> "Allocation":
        """From a number of arms or a count for each, times `replicates`."""
        if isinstance(arms, Allocation):
            return arms
        replicates = whole_number("replicates", replicates)
        if not isinstance(arms, Sequence | np.ndarray):
            return cls(whole_number("arms", arms, least=2), replicates)
        counts = tuple(whole_number("Each arm's count", count) * replicates for count in arms)
        number = whole_number("The number of arms", len(counts), least=2)
        return cls(number, counts[0] if len(set(counts)) == 1 else counts)

    @property
    def size(self) -> int:
        """Units in a block."""
        return self.arms * self.counts if isinstance(self.counts, int) else sum(self.counts)

    @property
    def per_arm(self) -> Int[np.ndarray, "#arms"]:
        """The counts, as one entry that broadcasts where they are equal."""
        return np.atleast_1d(np.asarray(self.counts, np.int32))

    def arm_of(self, position: Int[Array, "*shape"]) -> Int[Array, "*shape"]:
        """The arm at each position in a run of blocks."""
        slot = jax.lax.rem(position, jnp.asarray(self.size, position.dtype))
        if isinstance(self.counts, int):
            return jax.lax.div(slot, jnp.asarray(self.counts, position.dtype))
        return take(self._arms, slot)

    def total(self, slots: Float[Array, "*batch size"]) -> Float[Array, "*batch arms"]:
        """The sum over each arm's slots."""
        if isinstance(self.counts, int):
            return row_sums(slots.reshape(*slots.shape[:-1], self.arms, self.counts))
        if self.arms <= _FEW_ARMS:
            parts = jnp.split(slots, np.cumsum(self.counts[:-1]), -1)
            return jnp.stack(list(map(row_sums, parts)), -1)
        totals = jnp.zeros_like(slots, shape=(*slots.shape[:-1], self.arms))
        return totals.at[..., self._arms].add(slots)

    def average(self, slots: Float[Array, "*batch size"]) -> Float[Array, "*batch arms"]:
        """The mean over each arm's slots."""
        return self.total(slots) / (self.counts if isinstance(self.counts, int) else self.per_arm)

    def repeat(self, values: Float[Array, "*batch arms"]) -> Float[Array, "*batch size"]:
        """Each arm's value in each of its slots."""
        if isinstance(self.counts, int):
            return jnp.repeat(values, self.counts, axis=-1)
        return jnp.asarray(values)[..., self._arms]

    @property
    def _arms(self) -> Int[np.ndarray, " size"]:
        return np.repeat(np.arange(self.arms, dtype=np.int32), self.counts)


def equal_arms(design: object, arms: Arms) -> Allocation:
    """One slot for each arm. Unequal arms would lose the symmetry that makes chances exact."""
    allocation = Allocation.of(arms)
    if not isinstance(allocation.counts, int):
        raise ValueError(
            f"{type(design).__name__} needs arms of equal size, not {allocation.counts}. Give it "
            f"the number of arms, or use BalancedTuples({allocation.counts})."
        )
    return Allocation.of(allocation.arms)
