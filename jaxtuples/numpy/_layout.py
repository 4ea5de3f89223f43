"""Recognising the design of a real experiment, and setting aside what does not fit it."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from jaxtuples._text import counted, listing
from jaxtuples.numpy._arms import Arms
from jaxtuples.numpy._labels import Labels
from jaxtuples.numpy._plan import LEFTOVER

_MOST_CELLS_A_ROW = 50


class Layout(NamedTuple):
    """The randomized units, which are rows or clusters of rows, and which of them fit.

    `counts` is each arm's number of units in a block, or None where blocks are large strata.
    """

    arms: Arms
    blocks: Labels
    unit_of_row: Int[np.ndarray, " rows"]
    arm_of_unit: Int[np.ndarray, " units"]
    block_of_unit: Int[np.ndarray, " units"]
    counts: tuple[int, ...] | None
    leftover: Bool[np.ndarray, " blocks"]
    irregular: Bool[np.ndarray, " blocks"]

    def name_blocks(self, selected: Bool[np.ndarray, " blocks"]) -> str:
        """Such as '2 blocks (4, 17)'."""
        labels = self.blocks.levels[selected].tolist()
        return f"{counted(len(labels), 'block')} ({listing(labels)})"


def recognise(
    arms: Arms, blocks: Labels, clusters: Labels | None, *, as_strata: bool, drop_irregular: bool
) -> Layout:
    """Take the commonest make-up of a block as the design."""
    rows, number = len(blocks.codes), len(arms.labels.levels)
    unit_of_row = np.arange(rows) if clusters is None else clusters.codes
    arm, block = (_by_unit(*part, clusters) for part in (("arm", arms.labels), ("block", blocks)))
    if number < 2 or number * len(blocks.levels) > _MOST_CELLS_A_ROW * rows:
        raise ValueError(
            f"{counted(rows, 'row')} hold {counted(number, 'arm')} and "
            f"{counted(len(blocks.levels), 'block')}, but each block must hold every one of at "
            "least two arms. Check that these are the right columns."
        )
    table = np.bincount(block * number + arm, minlength=number * len(blocks.levels))
    table, leftover = table.reshape(-1, number), _leftover(blocks.levels)
    usual = _commonest(table[~leftover])
    present = (table[~leftover].sum(0) if as_strata else usual) > 0
    fits = ((table > 0) == present if as_strata else table == usual).all(1)
    layout = Layout(arms, blocks, unit_of_row, arm, block, None, leftover, ~fits & ~leftover)
    if layout.irregular.any() and not drop_irregular:
        raise ValueError(
            f"{'Each stratum must hold every arm' if as_strata else _most(usual, arms)}, but not "
            f"{layout.name_blocks(layout.irregular)}; the first has "
            f"{_make_up(table[layout.irregular.argmax()], arms)}. Correct the labels, give absent "
            "units a row with no outcome, or pass irregular='drop'."
        )
    if present.sum() < 2 or not present[0] or (arms.factors and not present.all()):
        lacking = [arms.name(code) for code in np.flatnonzero(~present)[:9].tolist()]
        raise ValueError(
            f"{_most(usual, arms)}, and so lack {listing(lacking)}. Each block must hold every "
            "arm: check the columns, and pass cluster= if groups of rows were assigned together."
        )
    if as_strata:
        _check_shares(layout, table * (fits & ~leftover)[:, None])
    # An arm that only dropped blocks hold, such as a misspelling, goes with them.
    kept = Arms(Labels(arms.labels.levels[present], arms.labels.codes), arms.factors)
    counts = None if as_strata else tuple(usual[present].tolist())
    return layout._replace(arms=kept, arm_of_unit=(present.cumsum() - 1)[arm], counts=counts)


def _check_shares(layout: Layout, table: Int[np.ndarray, "strata arms"]) -> None:
    """Pooled arm means are confounded unless every stratum has the same shares, up to rounding."""
    sizes = table.sum(1, keepdims=True)
    gaps = np.abs(table - sizes * table.sum(0) / max(table.sum(), 1))
    if (uneven := (gaps - 2 - sizes / 50).max(1) > 0).any():
        raise ValueError(
            f"The arms' shares in {layout.name_blocks(uneven)} differ from the overall ones, which "
            "would confound the arm means. Analyse strata with different shares apart."
        )


def _by_unit(kind: str, labels: Labels, clusters: Labels | None) -> Int[np.ndarray, " units"]:
    if clusters is None:
        return labels.codes
    codes = np.empty(len(clusters.levels), int)
    codes[clusters.codes] = labels.codes
    if (mixed := np.unique(clusters.codes[codes[clusters.codes] != labels.codes])).size:
        raise ValueError(
            f"A cluster must lie in one {kind}, but these span several: "
            f"{listing(clusters.levels[mixed].tolist())}. Give each cluster a label of its own."
        )
    return codes


def _leftover(levels: np.ndarray) -> Bool[np.ndarray, " blocks"]:
    """`design` marks leftover units as block -1, among blocks numbered from 1."""
    first: list[Any] = [str(level).removesuffix(".0") for level in levels[:2]]
    is_marked = len(first) == 2 and first[0] == str(LEFTOVER) and first[1].lstrip("0").isdigit()
    return (np.arange(len(levels)) == 0) & is_marked


def _commonest(table: Int[np.ndarray, "blocks arms"]) -> Int[np.ndarray, " arms"]:
    """Of equally common rows, the fullest."""
    whole_rows = np.ascontiguousarray(table).view(f"V{table[0].nbytes}").ravel()
    _, first, counts = np.unique(whole_rows, return_index=True, return_counts=True)
    return table[first[np.lexsort([(table[first] > 0).sum(1), counts])[-1]]]


def _most(usual: Int[np.ndarray, " arms"], arms: Arms) -> str:
    return f"Most blocks hold {_make_up(usual, arms)}"


def _make_up(counts: Int[np.ndarray, " arms"], arms: Arms) -> str:
    return listing(
        [f"{counts[code]} {arms.name(code)}" for code in np.flatnonzero(counts).tolist()]
    )
