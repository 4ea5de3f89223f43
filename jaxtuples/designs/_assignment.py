"""What a design returns."""

import copy
from typing import Any, cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxtuples._checking.shapes import is_traced, one_of, one_per_unit, whole_number
from jaxtuples._compiling import lenient
from jaxtuples._fractions import Fraction
from jaxtuples._kernels.indexing import place
from jaxtuples._messages.status import Status, first_failure, flag
from jaxtuples.designs._allocation import Allocation, Arms
from jaxtuples.designs._shuffles import BALANCED, CLAIMED, DENIED, UNKNOWN, Shuffles
from jaxtuples.designs._whole_plots import WholePlots


class Confounding(eqx.Module):
    """Blocks that each hold a regular fraction of 2**K arms.

    Those of one `scheme` hold its `principal` arms or a fraction parallel to them. The first
    blocks are `replicates` sets in matched order, each of all the `kinds` of one scheme.
    """

    scheme: Int[ArrayLike, " blocks"]
    principal: Bool[ArrayLike, "schemes arms"]
    replicates: int = eqx.field(static=True)
    kinds: int = eqx.field(static=True)


class Assignment(eqx.Module):
    """Each unit's arm, with the blocks or strata in which it was drawn.

    Designs return this, and estimators read it. To build one with equal blocks, use `from_blocks`.
    Blocks that differ in size or in their arms' shares are given as strata. The arguments from
    `has_leftovers` on, apart from `exchangeable`, are there for the built-in designs to fill in.

    Args:
        arm: Each unit's arm, from 0, of shape (units,).
        arms: The number of arms, or each arm's count in a block, such as (2, 1, 1).
        members: The units of each block in the order of their arms, of shape (blocks, size). The
            blocks are in matched order.
        stratum: Each unit's stratum, from 0, of shape (units,).
        strata: The number of strata.
        status: A `Status`, which says why the draw cannot be used if it failed.
        has_leftovers: Whether the last stratum holds the units that filled no block. Their chances
            are the shares of `arms`.
        estimator: The name of the estimator that the design calls for.
        balanced: The columns whose totals the design made agree, of shape (units, columns).
        confounding: Which arms each stratum holds, where each holds only some.
        fraction: The fraction of a factorial that is used. `arm` is then an arm of the full
            factorial, while `members` and `arms` are of the fraction's runs.
        exchangeable: True says that every order of the arms within a block or stratum, or among
            all the units if there are none, was equally likely. A randomization test that shuffles
            rests on that.
        whole_plots: The clusters of a split plot, whose strata are blocks of clusters. Its
            `cluster` is each unit's cluster, from 0.

    Attributes:
        weights: Inside an estimator, the experiment's weights. Any other estimator that it calls
            with this assignment therefore has them too.
    """

    arm: Int[Array, " units"]
    members: Int[Array, "blocks size"] | None
    stratum: Int[Array, " units"] | None
    status: Int[Array, ""]
    balanced: Float[Array, "units columns"] | None
    weights: Float[Array, " units"] | None
    confounding: Confounding | None
    whole_plots: WholePlots | None
    fraction: Fraction | None = eqx.field(static=True)
    allocation: Allocation = eqx.field(static=True)
    strata: int = eqx.field(static=True)
    has_leftovers: bool = eqx.field(static=True)
    estimator: str | None = eqx.field(static=True)
    _shuffles: Shuffles = eqx.field(static=True, default=UNKNOWN, repr=False)
    _is_tabled: bool = eqx.field(static=True, default=False, repr=False)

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
        confounding: Confounding | None = None,
        fraction: Fraction | None = None,
        exchangeable: bool | None = None,
        whole_plots: WholePlots | None = None,
    ):
        self._shuffles = _claim(exchangeable) if balanced is None else BALANCED
        self.confounding, self.fraction, self.whole_plots = confounding, fraction, whole_plots
        self.has_leftovers, self.estimator, self.balanced = has_leftovers, estimator, balanced
        self.allocation = Allocation.of(arms)
        self.strata = whole_number("strata", strata)
        self.arm = _indices("arm", arm, self.arms)
        one_per_unit("arm", self.arm, self.arm.size)
        self.stratum = None if stratum is None else _indices("stratum", stratum, strata)
        if self.stratum is not None:
            one_per_unit("stratum", self.stratum, self.arm.size)
        self.members, self.weights, self._is_tabled = members, None, False
        self.status = jnp.asarray(status, jnp.int32)

    @classmethod
    @lenient
    def from_blocks(
        cls,
        members: Int[ArrayLike, "blocks size"],
        *,
        arms: Arms | Allocation,
        exchangeable: bool | None = None,
    ) -> "Assignment":
        """Build an assignment from blocks whose units are listed in the order of their arms.

        Args:
            members: Unit indices of shape (blocks, size), which list every unit once. Put similar
                blocks next to each other, since some variances compare neighbours.
            arms: The number of arms, or each arm's count. With (2, 1, 1), the units of a row get
                the arms 0, 0, 1 and 2.
            exchangeable: Whether every order within a row was equally likely.
        """
        allocation = Allocation.of(arms)
        if np.ndim(members) != 2 or np.shape(members)[1] != allocation.size:
            raise ValueError(
                f"members must have shape (blocks, {allocation.size}), not {np.shape(members)}."
            )
        if not is_traced(members) and np.unique(members).size != np.size(members):
            raise ValueError("members must list every unit exactly once, but repeats some.")
        members = _indices("members", members, np.size(members))
        drawn = cls.from_partition(members, allocation)._marked(_claim(exchangeable))
        return drawn.checked() if is_traced(members) else drawn

    @classmethod
    def from_partition(
        cls, members: Int[Array, "blocks size"], allocation: Allocation
    ) -> "Assignment":
        """`from_blocks` without its checks, for `members` that are known to list every unit once.

        The `allocation` is that of a design or of another assignment.
        """
        arm = place(allocation.arm_of(jnp.arange(members.size, dtype=jnp.int32)), members.ravel())
        return cls(arm, arms=allocation, members=members)

    @lenient
    def checked(self) -> "Assignment":
        """This assignment, with a failure in its status unless its parts fit together."""
        is_valid = ((self.arm >= 0) & (self.arm < self.arms)).all()
        if self.stratum is not None:
            is_valid &= ((self.stratum >= 0) & (self.stratum < self.strata)).all()
        if self.members is not None:
            members, units = self.members.ravel(), len(self.arm)
            one_per_unit("members, flattened,", members, units)
            is_valid &= (members >= 0).all() & (jnp.bincount(members, length=units) == 1).all()
            is_valid &= (
                self.on_runs().arm[members] == self.allocation.arm_of(jnp.arange(units))
            ).all()
        status = first_failure(self.status, flag(~is_valid, Status.INVALID_ASSIGNMENT))
        return eqx.tree_at(lambda drawn: drawn.status, self, status)

    def carrying(self, weights: Float[Array, " units"] | None) -> "Assignment":
        """This assignment with the experiment's `weights`."""
        if weights is self.weights:
            return self
        return eqx.tree_at(lambda drawn: drawn.weights, self, weights, is_leaf=lambda x: x is None)

    def in_fraction(self, fraction: Fraction) -> "Assignment":
        """This assignment of the runs of a `fraction`, as one of the full factorial's arms."""
        if fraction.is_whole:
            return self
        return self._with(arm=jnp.int32(fraction.arm_of(self.arm)), fraction=fraction)

    def on_runs(self) -> "Assignment":
        """The inverse of `in_fraction`."""
        if self.fraction is None:
            return self
        return self._with(arm=jnp.int32(self.fraction.run_of(self.arm)), fraction=None)

    def _marked(self, shuffles: Shuffles) -> "Assignment":
        return self._with(_shuffles=shuffles)

    def _with(self, **fields: Any) -> "Assignment":
        """A copy with other fields, which unlike those of `tree_at` may be static."""
        changed = copy.copy(self)
        for name, value in fields.items():
            object.__setattr__(changed, name, value)
        return changed

    @property
    def arms(self) -> int:
        """The number of arms."""
        return self.allocation.arms if self.fraction is None else 2**self.fraction.factors

    @property
    def block(self) -> Int[Array, "*batch units"] | None:
        """Each unit's block, or None if the design has no blocks."""
        if self.members is None:
            return None if self.confounding is None else self.stratum
        if isinstance(self.members, np.ndarray):  # As in an `OnHost`, where JAX would be slow.
            slots = np.argsort(self.members.reshape(self.arm.shape)).astype(np.int32)
            return cast(Array, slots // self.allocation.size)
        blocks = jnp.arange(self.arm.shape[-1], dtype=jnp.int32) // self.allocation.size
        if self._is_tabled:
            return blocks
        scatter = lenient(jnp.vectorize(place, signature="(n),(n)->(n)"))
        return scatter(blocks, self.members.reshape(self.arm.shape))


def _claim(exchangeable: bool | None) -> Shuffles:
    one_of("exchangeable", exchangeable, (True, False, None))
    return {True: CLAIMED, False: DENIED, None: UNKNOWN}[exchangeable]


def _indices(name: str, values: Int[ArrayLike, "..."], limit: int) -> Int[Array, "..."]:
    values = jnp.asarray(values)
    if jnp.issubdtype(values.dtype, jnp.inexact):
        raise ValueError(f"{name} must hold integers, not {values.dtype}. Use .astype(int).")
    if not is_traced(values) and not np.all(
        (np.asarray(values) >= 0) & (np.asarray(values) < limit)
    ):
        raise ValueError(f"{name} must hold indices from 0 to {limit - 1}.")
    return values.astype(jnp.int32)
