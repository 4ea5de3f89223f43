"""Each arm's distribution of outcomes: its means, its quantiles and its trimmed means."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Num

from jaxtuples._kernels.fusion import unfused
from jaxtuples._kernels.indexing import take
from jaxtuples._kernels.linear import column_means, long_sums, safe_divide
from jaxtuples._kernels.sorting import argsort
from jaxtuples.designs import Allocation

_LONGEST_RUN = 2**12
_FEW_ARMS = 8  # Up to here, a masked row for each arm costs less than gathers and scatters.


@dataclasses.dataclass(frozen=True)
class ByArm:
    """Rows in any order. Their `shares` sum to one in each arm, or are None if all are equal."""

    arm: Int[Array, " rows"]
    arms: int
    shares: Float[Array, " rows"] | None = None

    def weighted(self, mass: Float[Array, " rows"] | None) -> "ByArm":
        """With each row's share multiplied by its `mass`."""
        if mass is None:
            return self
        mass = mass if self.shares is None else mass * self.shares
        return dataclasses.replace(self, shares=safe_divide(mass, self.at_rows(self.total(mass))))

    def total(self, values: Float[Array, " rows"]) -> Float[Array, " arms"]:
        """The sum in each arm."""
        return sum_by(values, self.arm, self.arms)

    def at_rows(self, values: Float[Array, " arms"]) -> Float[Array, " rows"]:
        """Each row's arm's entry."""
        return take(values, self.arm)

    def sizes(self, dtype: jnp.dtype) -> Float[Array, " arms"]:
        """How many equal rows each arm is worth (Kish, 1965)."""
        if self.shares is None:
            return self.total(jnp.ones(len(self.arm), dtype))
        return safe_divide(1, self.total(self.shares**2))

    def mean(self, values: Float[Array, " rows"]) -> Float[Array, " arms"]:
        """The mean in each arm."""
        if self.shares is None:
            return safe_divide(self.total(values), self.sizes(values.dtype))
        return self.total(self.shares * values)

    def centred(self, values: Float[Array, " rows"]) -> Float[Array, " rows"]:
        """Less each row's arm's mean."""
        return values - self.at_rows(self.mean(values))

    def ranked(self, values: Float[Array, " rows"]) -> "Ranked":
        """Each arm's values in order."""
        order, sizes = argsort(values), self.sizes(values.dtype)
        shares = self.at_rows(1 / sizes) if self.shares is None else self.shares
        if self.arms <= _FEW_ARMS:
            values, shares, arm = unfused(_in_order, order, values, shares, self.arm)
            shares = jnp.where(arm == np.arange(self.arms, dtype=np.int32)[:, None], shares, 0)
            return Ranked.of(values, shares, sizes)
        # Keys that never tie keep the second sort on its fast path.
        places = jnp.arange(len(order), dtype=values.dtype) / (2 * len(order))
        order = take(order, argsort(take(self.arm, order) + places))
        values, shares, arm = _in_order(order, values, shares, self.arm)
        upto = jnp.cumsum(shares) - arm
        return Ranked(values, upto - shares, upto, sizes, ByArm(arm, self.arms))


@dataclasses.dataclass(frozen=True, kw_only=True)
class ByColumn(ByArm):
    """Rows listed block by block, in the slots of one `allocation`, which need no scatter."""

    allocation: Allocation

    @classmethod
    def of(cls, allocation: Allocation, rows: int) -> "ByColumn":
        """For this many rows in all."""
        arm = allocation.arm_of(jnp.arange(rows, dtype=jnp.int32))
        return cls(arm, allocation.arms, allocation=allocation)

    @property
    def blocks(self) -> int:
        """How many there are."""
        return len(self.arm) // self.allocation.size

    def total(self, values: Float[Array, " rows"]) -> Float[Array, " arms"]:
        return self.allocation.total(column_means(values.reshape(self.blocks, -1))) * self.blocks

    def at_rows(self, values: Float[Array, " arms"]) -> Float[Array, " rows"]:
        return jnp.tile(self.allocation.repeat(values), self.blocks)

    def sizes(self, dtype: jnp.dtype) -> Float[Array, " arms"]:
        if self.shares is None:
            return jnp.full(self.arms, self.blocks * self.allocation.per_arm, dtype)
        return super().sizes(dtype)

    def ranked(self, values: Float[Array, " rows"]) -> "Ranked":
        if not isinstance(self.allocation.counts, int):
            return super().ranked(values)

        def columns(rows: Array) -> Float[Array, "arms length"]:
            return rows.reshape(self.blocks, self.arms, -1).swapaxes(0, 1).reshape(self.arms, -1)

        order, sizes = jax.vmap(argsort)(columns(values)), self.sizes(values.dtype)
        values = jax.vmap(take)(columns(values), order)
        if self.shares is not None:
            return Ranked.of(values, jax.vmap(take)(columns(self.shares), order), sizes)
        edges = jnp.linspace(0, 1, order.shape[1] + 1, dtype=values.dtype)
        return Ranked(values, edges[:-1], edges[1:], sizes)


@dataclasses.dataclass(frozen=True)
class Ranked:
    """Values in order, each holding its arm's levels from `below` to `upto`.

    They are a table with a row for each arm, or else `listed` one arm after another.
    """

    values: Float[Array, "*arms length"]
    below: Float[Array, "... length"]
    upto: Float[Array, "... length"]
    sizes: Float[Array, " arms"]
    listed: ByArm | None = None

    @classmethod
    def of(
        cls,
        values: Float[Array, "*arms length"],
        shares: Float[Array, "arms length"],
        sizes: Float[Array, " arms"],
    ) -> "Ranked":
        """From a table of each arm's shares of the values."""
        upto = jnp.cumsum(shares, 1)
        return cls(values, upto - shares, upto, sizes)

    def less(self, values: Float[Array, " arms"]) -> "Ranked":
        """With each arm's entry taken off its values."""
        return dataclasses.replace(self, values=self.values - self._at_values(values))

    def mean_between(
        self, start: Float[Array, " arms"], end: Float[Array, " arms"]
    ) -> Float[Array, " arms"]:
        """Each arm's mean between two levels. A unit that straddles either counts in part."""
        total = long_sums if self.listed is None else self.listed.total
        start, end = self._at_values(start), self._at_values(end)
        inside = jnp.maximum(jnp.minimum(self.upto, end) - jnp.maximum(self.below, start), 0)
        return safe_divide(total(inside * self.values), total(inside))

    def quantile(self, level: Float[Array, "#arms"]) -> Float[Array, " arms"]:
        """The mean over a stretch of one unit. With equal shares, that is NumPy's interpolation."""
        rounding = 8 * jnp.finfo(self.sizes.dtype).eps * len(self.sizes)
        width = jnp.maximum(safe_divide(1, self.sizes), rounding)
        return self.mean_between(level * (1 - width), level * (1 - width) + width)

    def _at_values(self, values: Float[Array, " arms"]) -> Float[Array, "..."]:
        return values[:, None] if self.listed is None else self.listed.at_rows(values)


def _in_order(order: Int[Array, " rows"], *columns: Array) -> list[Array]:
    return [take(column, order) for column in columns]


def sum_by(
    values: Num[Array, "n ..."], group: Int[Array, " n"], groups: int
) -> Num[Array, "groups ..."]:
    """The sum of `values` in each group, in runs: one float32 total stalls at 2**24 terms."""
    length = max(_LONGEST_RUN, 8 * groups)
    if len(values) <= 2 * length:
        return jax.ops.segment_sum(values, group, groups)
    runs = -(-len(values) // length)
    cell = jnp.arange(len(values), dtype=group.dtype) // length * groups + group
    return (
        jax.ops.segment_sum(values, cell, runs * groups)
        .reshape(runs, groups, *values.shape[1:])
        .sum(0)
    )
