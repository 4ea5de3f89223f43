"""Matched tuples for a real sample, whose size the blocks need not divide."""

import jax
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxtuples._compiling import ONCE, jit_with
from jaxtuples._kernels.shuffling import permutation, permutations
from jaxtuples.designs._allocation import Allocation
from jaxtuples.designs._balanced import BalancedTuples
from jaxtuples.designs._matched import MatchedTuples
from jaxtuples.matching import Method, tour


def assign_with_leftovers(
    key: PRNGKeyArray,
    points: Float[np.ndarray, "units p"],
    allocation: Allocation,
    strata: Int[np.ndarray, " units"],
    method: Method,
    *,
    balance: bool,
) -> tuple[Int[np.ndarray, " units"], Int[np.ndarray, " units"]]:
    """Each unit's arm and block, with block -1 for the units left over in each stratum.

    Those are chosen at random, and take a random choice of one block's slots, so every unit has
    the same chances. Shapes depend on the strata, so this runs outside `jit`.
    """
    size, counts = allocation.size, np.bincount(strata)
    design_key, draws = _draw(
        key, allocation, len(strata), len(counts), (counts % size).any().item()
    )
    arm, block = np.empty(len(strata), int), np.full(len(strata), -1)
    is_left = np.zeros(len(strata), bool)
    if draws is not None:
        order, slots = jax.device_get(draws)
        order = order[np.argsort(strata[order], kind="stable")]
        rank = np.empty_like(order)
        rank[order] = np.arange(len(order)) - (counts.cumsum() - counts)[strata[order]]
        is_left = rank < (counts % size)[strata]
        arm[is_left] = slots[strata[is_left], rank[is_left]]
    design = (BalancedTuples if balance else MatchedTuples)(
        np.broadcast_to(allocation.per_arm, allocation.arms).tolist(),
        strata=strata[~is_left] if len(counts) > 1 else None,
        method=method,
        metric="euclidean",
    )
    assignment = design(design_key, points[~is_left])
    arm[~is_left], members = (
        assignment.arm,
        np.flatnonzero(~is_left)[np.asarray(assignment.members)],
    )
    if method != "sort":
        members = members[tour(points[members].mean(1), strata[members[:, 0]])]
    block[members] = np.arange(len(members))[:, None]
    return arm, block


@jit_with(ONCE)
def _draw(
    key: PRNGKeyArray, allocation: Allocation, units: int, strata: int, has_leftovers: bool
) -> tuple[PRNGKeyArray, tuple[Int[Array, " units"], Int[Array, "strata size"]] | None]:
    """The design's key and, for leftovers, an order of the units and of each stratum's arms."""
    choice_key, slot_key, design_key = jax.random.split(key, 3)
    if not has_leftovers:
        return design_key, None
    slots = permutations(slot_key, strata, allocation.size)
    return design_key, (permutation(choice_key, units), allocation.arm_of(slots))
