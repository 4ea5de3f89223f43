"""A matched design for a real sample, whose size the blocks need not divide."""

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from jaxtuples._compiling import ONCE, jit_with
from jaxtuples._kernels.shuffling import permutation, permutations
from jaxtuples.designs._allocation import Allocation
from jaxtuples.designs._assignment import Assignment
from jaxtuples.designs._matched import MatchedDesign
from jaxtuples.matching import stratum_codes, tour

_FEW_UNITS, _BRIEF = 4096, ("quick", "polished", "strips")


def assign_with_leftovers(
    key: PRNGKeyArray,
    design: MatchedDesign,
    points: Float[np.ndarray, "units p"],
    strata: Int[np.ndarray, " units"],
) -> tuple[Int[np.ndarray, " units"], Int[np.ndarray, " units"], Int[np.ndarray, "blocks size"]]:
    """Each unit's arm, or run, and its block, with -1 for the units left over in each stratum.

    Those are chosen at random, and take a random choice of the arms' slots, so every unit has
    the same chances. Shapes depend on the strata, so this runs outside `jit`. Last come the
    blocks in the order in which the design met them, and as indices among the matched units.
    """
    size, counts = design.size, np.bincount(strata)
    design_key, draws = _draw(
        key, design.allocation, len(strata), len(counts), (counts % size).any().item()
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
    if len(counts) > 1:
        codes = stratum_codes(strata[~is_left])
        design = eqx.tree_at(lambda d: d.matcher.strata, design, codes, is_leaf=lambda x: x is None)
    is_brief = design.matcher.method in _BRIEF and len(points) <= _FEW_UNITS
    drawn = jax.device_get(
        (_briefly if is_brief else _assign)(design, design_key, points[~is_left])
    )
    arm[~is_left], members, kinds = drawn.arm, drawn.members, 1
    if drawn.confounding is not None:
        members, kinds = np.argsort(drawn.stratum, stable=True), drawn.confounding.kinds
    matched = members.reshape(-1, size)
    members = np.flatnonzero(~is_left)[matched]
    if design.matcher.method != "sort":  # The blocks of one replicate stay together.
        whole = members[: len(members) // kinds * kinds].reshape(-1, kinds * size)
        whole[:] = whole[tour(points[whole].mean(1), strata[whole[:, 0]])]
    block[members] = np.arange(len(members))[:, None]
    return arm, block, matched


def _assign(design: MatchedDesign, key: PRNGKeyArray, x: Float[ArrayLike, "units p"]) -> Assignment:
    return design(key, x).on_runs()


# A few units take less time to match than to compile for. The older matchers stay as they were
# compiled, since other rounding could change their blocks.
_briefly = jit_with(ONCE)(_assign)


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
