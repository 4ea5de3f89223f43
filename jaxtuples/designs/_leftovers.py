"""Matched tuples for a real sample, whose size the blocks need not divide."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int, PRNGKeyArray

from jaxtuples._kernels.shuffling import permutation, permutations
from jaxtuples.designs._allocation import Allocation
from jaxtuples.designs._matched import MatchedTuples
from jaxtuples.matching._matcher import Method
from jaxtuples.matching._tour import tour


def assign_with_leftovers(
    key: PRNGKeyArray,
    points: Float[np.ndarray, "units p"],
    allocation: Allocation,
    strata: Int[np.ndarray, " units"],
    method: Method,
) -> tuple[Int[np.ndarray, " units"], Int[np.ndarray, " units"]]:
    """Each unit's arm and block, with block -1 for the units left over in each stratum.

    Those are chosen at random, and take a random choice of one block's slots, so every unit has
    the same chances. Shapes depend on the strata, so this runs outside `jit`.
    """
    choice_key, slot_key, design_key = jax.random.split(key, 3)
    size, counts = allocation.size, np.bincount(strata)
    order = np.asarray(permutation(choice_key, len(strata)))
    order = order[np.argsort(strata[order], kind="stable")]
    rank = np.empty_like(order)
    rank[order] = np.arange(len(order)) - (counts.cumsum() - counts)[strata[order]]
    is_left = rank < (counts % size)[strata]
    slots = permutations(slot_key, len(counts), size)
    arm, block = np.empty(len(strata), int), np.full(len(strata), -1)
    arm[is_left] = allocation.arm_of(jnp.asarray(np.asarray(slots)[strata[is_left], rank[is_left]]))
    design = MatchedTuples(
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
