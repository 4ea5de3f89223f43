"""One outcome in one subgroup: the units that count, laid out for the core."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxtuples import matching
from jaxtuples._text import counted
from jaxtuples.designs import Assignment
from jaxtuples.numpy._layout import Layout


class Observed(NamedTuple):
    """Units block by block in matched order, and by arm within each. A cluster is its mean."""

    outcomes: Float[np.ndarray, " units"]
    covariates: Float[np.ndarray, "units covariates"] | None
    weights: Float[np.ndarray, " units"] | None
    arm: Int[np.ndarray, " units"]
    block: Int[np.ndarray, " units"]

    def assignment(self, counts: tuple[int, ...] | None, arms: int, blocks: int) -> Assignment:
        """Blocks of the given counts, or else strata."""
        if counts is None:
            return Assignment(self.arm, arms=arms, stratum=self.block, strata=blocks)
        members = jnp.arange(len(self.arm), dtype=jnp.int32).reshape(blocks, -1)
        return Assignment(self.arm, arms=counts, members=members)


class Panel(NamedTuple):
    """The data, with how many blocks and rows it uses and why the other rows are left out."""

    data: Observed
    blocks: int
    rows: int
    left_out: dict[str, int]


def select(
    layout: Layout,
    name: str,
    y: Float[np.ndarray, " rows"],
    x: Float[np.ndarray, "rows covariates"] | None,
    neighbours: Float[np.ndarray, "rows features"] | None,
    in_group: Bool[np.ndarray, " rows"],
    missing: str,
) -> Panel:
    """A subgroup that cuts across blocks keeps them whole, and gives the other rows no weight."""
    block = layout.blocks.codes

    def blocks_with(rows: Bool[np.ndarray, " rows"]) -> Bool[np.ndarray, " blocks"]:
        return np.bincount(block[rows], minlength=len(layout.blocks.levels)) > 0

    kept = blocks_with(in_group) & ~layout.leftover & ~layout.irregular
    absent = in_group & kept[block] & np.isnan(y if x is None else y + x.sum(1))
    incomplete = blocks_with(absent)
    if incomplete.any() and missing == "raise":
        raise ValueError(
            f"{name}{'' if x is None else ', or a covariate to adjust for,'} is missing for "
            f"{absent.sum():,} of the units, in {layout.name_blocks(incomplete)}. Pass "
            "missing='drop_blocks' or missing='available'."
        )
    dropped = incomplete & (missing == "drop_blocks")
    kept &= ~dropped
    counts = in_group & kept[block] & ~absent
    if not counts.any():
        raise ValueError(f"No block is left in which {name} is observed. Check the data.")
    reasons = {
        "leftover": layout.leftover[block],
        "irregular": layout.irregular[block],
        "missing": absent,
        "incomplete_block": dropped[block] & ~absent,
    }
    rank = np.cumsum(kept) - 1
    if neighbours is not None:
        centres = _means(neighbours, block, kept[block], len(kept))[kept]
        rank[kept] = np.argsort(np.asarray(matching.blocks(centres, 1))[:, 0])
    units = np.flatnonzero(kept[layout.block_of_unit])
    units = units[np.lexsort([layout.arm_of_unit[units], rank[layout.block_of_unit[units]]])]
    total = len(layout.arm_of_unit)
    weights = np.bincount(layout.unit_of_row, counts, total)[units]
    data = Observed(
        _means(y[:, None], layout.unit_of_row, counts, total)[units, 0],
        None if x is None else _means(x, layout.unit_of_row, counts, total)[units],
        None if (weights == 1).all() else weights,
        layout.arm_of_unit[units],
        rank[layout.block_of_unit[units]],
    )
    observed = np.bincount(data.arm[weights > 0], minlength=len(layout.arms.labels.levels))
    if observed.min() < 2 <= kept.sum():
        raise ValueError(
            f"{name} is observed for {counted(observed.min(), 'unit')} of arm "
            f"{layout.arms.name(int(observed.argmin()))}, and a variance needs two. Use more data."
        )
    left_out = {reason: int((rows & in_group).sum()) for reason, rows in reasons.items()}
    return Panel(data, int(kept.sum()), int(counts.sum()), left_out)


def _means(
    values: Float[np.ndarray, "rows columns"],
    group: Int[np.ndarray, " rows"],
    counts: Bool[np.ndarray, " rows"],
    groups: int,
) -> Float[np.ndarray, "groups columns"]:
    """Means over the rows that count, and 0 for a group with none."""
    totals = [np.bincount(group[counts], column[counts], groups) for column in values.T]
    return np.column_stack(totals) / np.bincount(group[counts], minlength=groups).clip(1)[:, None]
