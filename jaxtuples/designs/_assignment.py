"""What a design returns."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxtuples._checks import is_traced, one_per_unit, whole_number
from jaxtuples._kernels.indexing import place
from jaxtuples._status import Status
from jaxtuples.designs._allocation import Allocation, Arms


class Assignment(eqx.Module):
    """Each unit's arm, with the blocks or strata that it was drawn in.

    `members[j]` lists the units of block `j` in arm order, and blocks are in matched order.
    Build blocked assignments with `from_blocks`. Blocks of mixed make-up are strata.

    With `has_leftovers`, the last stratum holds the units that filled no block, whose chances are
    the shares of `arms`. `estimator` names the estimator that the design calls for. `balanced`
    holds the columns whose totals a design made agree.
    """

    arm: Int[Array, " units"]
    members: Int[Array, "blocks size"] | None
    stratum: Int[Array, " units"] | None
    status: Int[Array, ""]
    balanced: Float[Array, "units columns"] | None
    allocation: Allocation = eqx.field(static=True)
    strata: int = eqx.field(static=True)
    has_leftovers: bool = eqx.field(static=True)
    estimator: str | None = eqx.field(static=True)

    def __init__(
        self,
        arm: Int[ArrayLike, " units"],
        *,
        arms: Arms | Allocation,
        members: Int[Array, "blocks size"] | None = None,
        stratum: Int[ArrayLike, " units"] | None = None,
        strata: int = 1,
        status: Int[ArrayLike, ""] = Status.OK,
        has_leftovers: bool = False,
        estimator: str | None = None,
        balanced: Float[Array, "units columns"] | None = None,
    ):
        self.has_leftovers, self.estimator, self.balanced = has_leftovers, estimator, balanced
        self.allocation = Allocation.of(arms)
        self.strata = whole_number("strata", strata)
        self.arm = _indices("arm", arm, self.allocation.arms)
        one_per_unit("arm", self.arm, self.arm.size)
        self.stratum = None if stratum is None else _indices("stratum", stratum, strata)
        if self.stratum is not None:
            one_per_unit("stratum", self.stratum, self.arm.size)
        self.members = members
        self.status = jnp.asarray(status, jnp.int32)

    @classmethod
    def from_blocks(
        cls, members: Int[ArrayLike, "blocks size"], *, arms: Arms | Allocation
    ) -> "Assignment":
        """Give each row of unit indices the arms in order: `arms=(2, 1, 1)` gives 0, 0, 1, 2."""
        allocation = Allocation.of(arms)
        if np.ndim(members) != 2 or np.shape(members)[1] != allocation.size:
            raise ValueError(
                f"members must have shape (blocks, {allocation.size}), not {np.shape(members)}."
            )
        if not is_traced(members) and np.unique(members).size != np.size(members):
            raise ValueError("members must list every unit exactly once, but repeats some.")
        members = _indices("members", members, np.size(members))
        controls = int(allocation.per_arm[0])  # A scatter is dear, and zeros need none.
        treated = allocation.arm_of(jnp.arange(controls, allocation.size, dtype=jnp.int32))
        arm = place(jnp.tile(treated, len(members)), members[:, controls:].ravel(), members.size)
        return cls(arm, arms=allocation, members=members)

    @property
    def arms(self) -> int:
        """The number of arms."""
        return self.allocation.arms

    @property
    def block(self) -> Int[Array, "*batch units"] | None:
        """Each unit's block, or None if the design has no blocks."""
        if self.members is None:
            return None
        blocks = jnp.arange(self.arm.shape[-1], dtype=jnp.int32) // self.allocation.size
        scatter = jnp.vectorize(place, signature="(n),(n)->(n)")
        return scatter(blocks, self.members.reshape(self.arm.shape))


def _indices(name: str, values: Int[ArrayLike, "..."], limit: int) -> Int[Array, "..."]:
    values = jnp.asarray(values)
    if jnp.issubdtype(values.dtype, jnp.inexact):
        raise ValueError(f"{name} must hold integers, not {values.dtype}. Use .astype(int).")
    if not is_traced(values) and not np.all(
        (np.asarray(values) >= 0) & (np.asarray(values) < limit)
    ):
        raise ValueError(f"{name} must hold indices from 0 to {limit - 1}.")
    return values.astype(jnp.int32)
