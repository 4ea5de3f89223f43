"""Blocks of any make-up, as tables of block by arm.

Everything is a mask over tables of fixed shape, so one program serves blocks of all sizes. Where
the masks are known while tracing they are NumPy arrays, and what they rule out is never traced.
"""

import dataclasses
from typing import Any, Literal, cast

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxtuples._kernels.indexing import take
from jaxtuples._kernels.linear import safe_divide
from jaxtuples._messages.status import Status, flag
from jaxtuples.designs import Allocation, Assignment, by_block
from jaxtuples.estimators._base._by_arm import sum_by
from jaxtuples.estimators._base._estimator import Experiment
from jaxtuples.estimators._base._means import (
    ArmMeans,
    block_means,
    refuse_confounded,
    typical,
)

FEWEST_REGULAR = 4


def may_hold(mask: Any) -> bool:
    """False only for a mask that is known to be empty."""
    return isinstance(mask, Array) or bool(np.any(mask))


def blocks_of(assignment: Assignment) -> tuple[Int[Array, " units"], int]:
    """Each unit's block or stratum, and how many there are. Without either, there is one."""
    if assignment.members is not None:
        return cast(Array, assignment.block), len(assignment.members)
    stratum = assignment.stratum
    return jnp.zeros_like(assignment.arm) if stratum is None else stratum, assignment.strata


@dataclasses.dataclass(frozen=True)
class Cells:
    """What the assignment and the weights fix, before any outcome is seen.

    `regular` marks the blocks of the commonest make-up, and `loose` the units that filled no
    block. `counts` holds the units that a block's shares rest on, which `counted` marks. `pull`
    is each unit's weight in its arm's mean: its own weight over its arm's share of its block.
    """

    arm: Int[Array, " units"]
    cell: Int[Array, " units"]
    counted: Bool[Array, " units"]
    pull: Float[Array, " units"]
    counts: Float[Array, "blocks arms"]
    regular: Bool[Array, " blocks"]
    loose: Bool[Array, " blocks"]
    is_uneven: Bool[Array, ""]
    status: Int[Array, ""]

    @classmethod
    def of(cls, experiment: Experiment, *, pool: Literal["none", "small", "all"]) -> "Cells":
        """`pool` says which blocks of the commonest make-up pool their observed units."""
        assignment, dtype = experiment.assignment, experiment.outcomes.dtype
        refuse_confounded(assignment)
        arm, arms = assignment.arm, assignment.arms
        block, blocks = blocks_of(assignment)
        weights = jnp.ones(len(arm), dtype) if experiment.weights is None else experiment.weights
        cell, is_observed = block * arms + arm, weights > 0
        flags = jnp.stack([jnp.ones_like(arm), is_observed.astype(arm.dtype)], 1)
        assigned, observed = sum_by(flags, cell, blocks * arms).T.reshape(2, blocks, arms)
        loose = np.arange(blocks) == (blocks - 1 if assignment.has_leftovers else -1)
        in_use = (assigned > 0).any(1) & ~loose
        regular = in_use & (pool != "none")
        if pool != "none" and assignment.members is None:
            regular = _commonest(assigned, in_use)
        # Any other block stands on its observed units alone, where it can.
        stands = (observed >= 2).all(1) & ~loose & ~(regular & (pool == "all"))
        regular &= ~stands | (observed == assigned).all(1)
        counts = jnp.where(stands[:, None], observed, assigned).astype(dtype)
        chances = jnp.asarray(assignment.allocation.per_arm / assignment.allocation.size, dtype)
        shares = jnp.where(loose[:, None], chances, safe_divide(counts, counts.sum(1)[:, None]))
        mass = weights / take(shares.ravel(), cell)
        totals = sum_by(mass, cell, blocks * arms).reshape(blocks, arms).sum(0)
        is_empty = ((assigned == 0).any(1) & in_use).any() | (totals <= 0).any()
        return cls(
            arm=arm,
            cell=cell,
            counted=is_observed | ~take(stands, block),
            pull=safe_divide(mass, take(totals, arm)),
            counts=counts,
            regular=regular,
            loose=jnp.asarray(loose),
            is_uneven=(is_observed & (weights != weights.max())).any(),
            status=flag(is_empty, Status.EMPTY_ARM),
        )

    @property
    def sizes(self) -> Float[Array, " blocks"]:
        """Each block's units."""
        return self.counts.sum(1)

    @property
    def shares(self) -> Float[Array, " blocks"]:
        """Each block's share of the units."""
        return self.sizes / self.sizes.sum()

    @property
    def least(self) -> Float[Array, " blocks"]:
        """The units in each block's thinnest arm, or 0 for those that filled no block."""
        return self.counts.min(1) * ~self.loose

    def totals(self, values: Float[Array, " units"]) -> Float[Array, "blocks arms"]:
        """The sum in each cell."""
        return sum_by(values, self.cell, self.counts.size).reshape(self.counts.shape)

    def at_units(self, table: Float[Array, "#blocks #arms"]) -> Float[Array, " units"]:
        """Each unit's cell's entry."""
        return take(jnp.broadcast_to(table, self.counts.shape).ravel(), self.cell)

    def means(self, outcomes: Float[Array, " units"]) -> ArmMeans:
        """The arm means. A score estimates a unit's part in the error of its arm's mean."""
        level = typical(outcomes, self.pull)
        offsets = self.totals(self.pull * (outcomes - level)).sum(0)
        scores = self.pull * (outcomes - level - take(offsets, self.arm))
        return ArmMeans(level, offsets, scores, None, self.counts.sum(0), self.status)

    def deviations(self, scores: Float[Array, " units"]) -> Float[Array, " units"]:
        """Scores less their cell's mean, scaled so that their squares sum to its variance."""
        centres = self.at_units(safe_divide(self.totals(scores), self.counts))
        scale = jnp.sqrt(safe_divide(self.counts, jnp.maximum(self.counts - 1, 0)))
        return jnp.where(self.counted, (scores - centres) * self.at_units(scale), 0)

    def influence(self) -> Float[Array, "blocks arms"]:
        """The variance of each cell's total, if every unit had noise of variance one."""
        return self.totals(self.pull**2)

    def spare_units(self, chosen: Bool[Array, " blocks"]) -> Float[Array, ""]:
        """The degrees of freedom within these blocks' cells, of the thinnest arm and another."""
        pull = lax.stop_gradient(self.pull)
        second, fourth = ((self.totals(pull**n) * chosen[:, None]).sum(0) for n in (2, 4))
        is_thinnest = jnp.arange(len(second)) == second.argmax()
        pair = jnp.where(is_thinnest, 1, 1 / (len(second) - 1))
        units = safe_divide((pair * second).sum() ** 2, (pair * fourth).sum())
        return units * (1 - safe_divide(chosen.sum(), (chosen * self.counts.mean(1)).sum()))

    def effective_blocks(self, chosen: Bool[Array, " blocks"]) -> Float[Array, ""]:
        """How many equal blocks the `chosen` are worth in a typical arm (Kish, 1965)."""
        spreads = jnp.sqrt(lax.stop_gradient(self.influence())) * chosen[:, None]
        return safe_divide(spreads.sum(0) ** 2, (spreads**2).sum(0)).mean()


@dataclasses.dataclass(frozen=True)
class EqualCells(Cells):
    """Blocks of one make-up with no weights. Units are in the order of `members`, as a table.

    Sums over cells are then reshapes, and the masks are known.
    """

    assignment: Assignment

    @classmethod
    def of(cls, experiment: Experiment, *, pool: Literal["none", "small", "all"]) -> Cells:
        """Plain `Cells`, for any other experiment."""
        members, allocation = experiment.assignment.members, experiment.assignment.allocation
        if members is None or experiment.weights is not None or experiment.assignment.has_leftovers:
            return Cells.of(experiment, pool=pool)
        blocks, dtype = len(members), experiment.outcomes.dtype
        counts = np.broadcast_to(allocation.per_arm.astype(dtype), (blocks, allocation.arms))
        arm = np.repeat(np.arange(allocation.arms, dtype=np.int32), counts[0].astype(int))
        known: dict[str, Any] = {
            "arm": arm,
            "cell": None,
            "counted": True,
            "pull": np.broadcast_to(1 / (blocks * counts[0, arm]), members.shape),
            "counts": counts,
            "regular": np.full(blocks, pool != "none"),
            "loose": np.zeros(blocks, bool),
            "is_uneven": False,
            "status": np.int32(Status.OK),
        }
        return cls(**known, assignment=experiment.assignment)

    @property
    def allocation(self) -> Allocation:
        """That of every block."""
        return self.assignment.allocation

    def totals(self, values: Float[Array, "blocks size"]) -> Float[Array, "blocks arms"]:
        return self.allocation.total(values)

    def at_units(self, table: Float[Array, "#blocks #arms"]) -> Float[Array, "#blocks size"]:
        return self.allocation.repeat(jnp.broadcast_to(table, self.counts.shape))

    def means(self, outcomes: Float[Array, " units"]) -> ArmMeans:
        means = block_means(by_block(self.assignment, outcomes), self.allocation)
        return means._replace(scores=means.scores * self.pull[0])

    def effective_blocks(self, chosen: Bool[Array, " blocks"]) -> Float[Array, ""]:
        return chosen.sum(dtype=self.counts.dtype)


def _commonest(counts: Int[Array, "blocks arms"], in_use: Bool[Array, " blocks"]) -> Array:
    """The blocks of the commonest make-up, if there are enough or all are alike.

    A tie goes to the larger blocks, and otherwise to neither, so that no label decides it.
    """
    salts = np.random.default_rng(0).integers(2**32, size=counts.shape[1], dtype=np.uint32) | 1
    hashes = jnp.where(in_use, (counts.astype(jnp.uint32) * salts).sum(1, dtype=jnp.uint32), 0)
    ordered = lax.sort(hashes, is_stable=False)
    position = jnp.arange(len(ordered), dtype=jnp.int32)
    is_first = jnp.pad(ordered[1:] != ordered[:-1], (1, 0), constant_values=True)
    so_far = (position + 1 - lax.cummax(jnp.where(is_first, position, 0))) * (ordered != 0)
    # Only the last of each run reaches the greatest length, so these are the tied make-ups.
    tied = lax.cummax(jnp.where(so_far == so_far.max(), ordered, 0))
    is_tied = take(tied, jnp.minimum(jnp.searchsorted(tied, hashes), len(tied) - 1)) == hashes
    sizes = jnp.where(is_tied & in_use, counts.sum(1), 0)
    regular = (counts == counts[sizes.argmax()]).all(1) & in_use
    is_sole = (regular == (sizes == sizes.max())).all()
    return regular & is_sole & ((regular.sum() >= FEWEST_REGULAR) | (regular == in_use).all())
