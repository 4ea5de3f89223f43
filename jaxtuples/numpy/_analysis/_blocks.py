"""Each row's block, and which block holds the units that a design left over."""

from typing import Any

import numpy as np
from jaxtyping import Bool, Shaped

from jaxtuples._messages.text import counted, listing
from jaxtuples.numpy._conventions import LEFTOVER
from jaxtuples.numpy._inputs import Labels, named_columns

_POOLED = f"{LEFTOVER} (left over)"


def blocks_of(block: Any, rows: int) -> Labels:
    """From a column, a table or None. The leftovers of all the waves make one block."""
    if block is None:
        return Labels(np.ones(1, int), np.zeros(rows, int))
    blocks, is_left = Labels.of_rows("block", block, rows, declared=True), np.zeros(rows, bool)
    if len(columns := named_columns("block", block)) > 1:
        for labels in (Labels.of(*column) for column in columns.items()):
            is_left |= marks_leftovers(labels.levels)[labels.codes]
    if not is_left.any():
        return blocks
    kept, codes = np.unique(np.where(is_left, -1, blocks.codes), return_inverse=True)
    return Labels(np.array([_POOLED, *blocks.levels[kept[1:]]], object), codes)


def marks_leftovers(levels: Shaped[np.ndarray, " blocks"]) -> Bool[np.ndarray, " blocks"]:
    """`design` marks leftover units as block -1, among two or more numbered from 1."""
    first = [str(level).removesuffix(".0") for level in levels[:3]]
    is_marked = len(first) == 3 and first[0] == str(LEFTOVER) and first[1].lstrip("0").isdigit()
    return (np.arange(len(levels)) == 0) & (is_marked or first[0] == _POOLED)


def name_blocks(blocks: Labels, selected: Bool[np.ndarray, " blocks"]) -> str:
    """Such as '2 blocks (4, 17)'."""
    if len(blocks.levels) == 1:
        return "the sample"
    labels = blocks.levels[selected].tolist()
    return f"{counted(len(labels), 'block')} ({listing(labels)})"
