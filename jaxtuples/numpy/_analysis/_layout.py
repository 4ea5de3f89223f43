"""Reading the design of a real experiment, and setting aside what does not fit it."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from jaxtuples._messages.text import counted, listing
from jaxtuples.designs import WholePlots
from jaxtuples.numpy._analysis._arms import Arms
from jaxtuples.numpy._analysis._blocks import marks_leftovers, name_blocks
from jaxtuples.numpy._analysis._options import Options
from jaxtuples.numpy._analysis._schemes import Schemes
from jaxtuples.numpy._conventions import MOST_CELLS
from jaxtuples.numpy._inputs import Labels, shared

MUCH = 0.2  # The share of the rows from which leaving them out changes whose effect it is.
_MOST_CELLS_A_ROW = 50
_LOPSIDED = 1.5  # How much counting fractions equally may raise the variance, without a word.
_UNRELATED = 0.1  # The correlation within blocks below which one factor does not stand for another.


class Layout(NamedTuple):
    """The randomized units, which are rows or clusters of rows, and which of them fit.

    Each block's `kind` is its row of `make_ups`. The `irregular` blocks are left out. Only
    confounded blocks have `schemes`. A split plot has `plots`: its units are rows, and its
    make-ups count clusters.
    """

    arms: Arms
    blocks: Labels
    unit_of_row: Int[np.ndarray, " rows"]
    arm_of_unit: Int[np.ndarray, " units"]
    block_of_unit: Int[np.ndarray, " units"]
    make_ups: Int[np.ndarray, "kinds arms"]
    kind: Int[np.ndarray, " blocks"]
    leftover: Bool[np.ndarray, " blocks"]
    irregular: Bool[np.ndarray, " blocks"]
    schemes: Schemes | None = None
    plots: WholePlots | None = None

    def within(self, arms: Arms, row: Int[np.ndarray, " arms"], plots: WholePlots) -> "Layout":
        """A split plot of these clusters, where each of the `arms` lies in the clusters' `row`."""
        arm, block = arms.labels.codes, self.blocks.codes
        units = {"unit_of_row": np.arange(len(arm)), "arm_of_unit": arm, "block_of_unit": block}
        return self._replace(arms=arms, make_ups=self.make_ups[:, row], plots=plots, **units)

    @property
    def units(self) -> int:
        """How many were randomized."""
        return len(self.arm_of_unit)

    def usual(self, among: Bool[np.ndarray, " blocks"]) -> int:
        """The commonest kind of these blocks."""
        return _commonest(self.make_ups, self.kind[among & ~self.leftover])

    def cells(self, rows: Bool[np.ndarray, " rows"]) -> Int[np.ndarray, "blocks arms"]:
        """How many units have any of these rows."""
        units = np.bincount(self.unit_of_row[rows], minlength=self.units) > 0
        shape = len(self.kind), self.make_ups.shape[1]
        cell = self.block_of_unit[units] * shape[1] + self.arm_of_unit[units]
        return np.bincount(cell, minlength=shape[0] * shape[1]).reshape(shape)

    def blocks_with(self, rows: Bool[np.ndarray, " rows"]) -> Bool[np.ndarray, " blocks"]:
        """The blocks that hold any of these rows."""
        return np.bincount(self.blocks.codes[rows], minlength=len(self.leftover)) > 0

    def name_blocks(self, selected: Bool[np.ndarray, " blocks"]) -> str:
        """Such as '2 blocks (4, 17)'."""
        return name_blocks(self.blocks, selected)

    def lopsided(self, kept: Bool[np.ndarray, " blocks"]) -> tuple[int, int] | None:
        """The fewest and most of these blocks that hold parallel fractions, if they differ much."""
        if self.schemes is None:
            return None
        fraction, found = (self.make_ups > 0).argmax(1)[self.kind], []  # Known by its first arm.
        for scheme in np.unique(self.schemes.of_block[kept]):
            among = fraction[kept & (self.schemes.of_block == scheme)]
            found.append(np.unique(among, return_counts=True)[1])
        costs = np.array([counts.mean() * (1 / counts).mean() for counts in found])
        if not found or np.average(costs, weights=list(map(sum, found))) < _LOPSIDED:
            return None
        worst = found[costs.argmax()]
        return int(worst.min()), int(worst.max())

    def one_factor_advice(self) -> str:
        """A sentence on the factors that every block can compare alone, if there are any."""
        factors, table = self.arms.factors, self.make_ups[self.kind[~self.leftover]]
        if factors is None:
            return ""
        owner = np.repeat(np.arange(len(factors.shape)), factors.shape)
        levels = np.stack(np.unravel_index(self.arms.labels.levels, factors.shape), 1)
        has_level = 1.0 * (levels[:, owner] == np.concatenate([*map(np.arange, factors.shape)]))
        held = table @ has_level
        products = (has_level.T * table.sum(0)) @ has_level - (held.T / table.sum(1)) @ held
        scale = np.sqrt(np.diag(products).clip(0))
        is_related = np.abs(products) > _UNRELATED * np.outer(scale, scale) + 1e-6
        suits = held.all(0) & ~(is_related & (owner != owner[:, None])).any(1)
        names = [name for k, name in enumerate(factors.names) if suits[owner == k].all()]
        return (
            f" Every block holds each level of {listing(names)}: to use them all, give one such "
            "factor alone as the arm, which averages over the others as they were assigned."
        ) * bool(names)


def recognise(
    arms: Arms,
    blocks: Labels,
    clusters: Labels | None,
    options: Options,
    absent: Bool[np.ndarray, " rows"],
) -> Layout:
    """Find the arms and the make-ups. Any advice allows for the `absent` outcomes."""
    rows, number = len(blocks.codes), len(arms.labels.levels)
    unit_of_row = np.arange(rows) if clusters is None else clusters.codes
    arm, block = (_by_unit(*part, clusters) for part in (("arm", arms.labels), ("block", blocks)))
    most = max(_MOST_CELLS_A_ROW * rows, MOST_CELLS if arms.fraction else 0)
    if number < 2 or number * len(blocks.levels) > most:
        raise ValueError(
            f"{counted(rows, 'row')} hold {counted(number, 'arm')} and "
            f"{counted(len(blocks.levels), 'block')}, but each block must hold every one of at "
            "least two arms. Check that these are the right columns."
            + options.or_pooled
            * (number > 1)
        )
    table = np.bincount(block * number + arm, minlength=number * len(blocks.levels))
    table, leftover = table.reshape(-1, number), marks_leftovers(blocks.levels)
    make_ups, kind = _distinct_rows(table)
    if arms.fraction is not None and not table[~leftover].all():
        schemes = Schemes.of(make_ups, kind, leftover)
        misfits, partial = (schemes.of_block < 0) & ~leftover, schemes.is_partial.sum()
        is_plain = partial and not misfits.any() and options.irregular == "keep"
        if is_plain or 2 * partial > (~leftover).sum():
            parts = (unit_of_row, arm, block, make_ups, kind, leftover, misfits, schemes)
            return _checked_confounded(Layout(arms, blocks, *parts), options)
    is_strict = options.irregular in ("drop", "raise") and options.variance != "stratified"
    usual = make_ups[commonest := _commonest(make_ups, kind[~leftover])]
    holding = _holding(kind[~leftover] == commonest, _make_up(usual, arms))
    present = usual > 0 if is_strict and options.irregular == "drop" else _real(table[~leftover])
    lacking = ((table > 0) != present).any(1) & ~leftover
    whole = ~lacking & ~leftover
    needed = np.arange(number) < (number if arms.factors else int(arms.is_named))
    if present.sum() < 2 or not whole.any() or (needed & ~present).any():
        names = [arms.name(code) for code in np.flatnonzero(usual == 0)[:9].tolist()]
        raise ValueError(
            f"{holding}, and no {listing(names)}. Each block must hold every "
            f"arm{', or a regular fraction of them' * bool(arms.fraction)}: check the columns, "
            "and pass cluster= if groups of rows were assigned together." + options.or_pooled
        )
    unusual = (kind != _commonest(make_ups, kind[whole])) & ~leftover
    lacking |= leftover & table[:, ~present].any(1) & (options.leftovers == "include")
    irregular = unusual | lacking if is_strict else lacking
    kept = arms._replace(labels=Labels(arms.labels.levels[present], arms.labels.codes))
    position = (present.cumsum() - 1).clip(0)[arm]
    layout = Layout(
        kept, blocks, unit_of_row, position, block, make_ups[:, present], kind, leftover, irregular
    )
    if irregular.any() and options.irregular in ("keep", "raise"):
        first = _make_up(table[irregular.argmax()], arms)
        rule = holding if is_strict else f"A block must hold {_names(present, arms)}"
        advice = "irregular='drop_lacking'" if lacking.any() else "irregular='keep'"
        if options.missing == "raise" and (layout.blocks_with(absent) & whole).any():
            advice += " and missing='available'"
        remedy = f", or pass {advice}, which keeps all the {'other ' * bool(lacking.any())}blocks."
        raise ValueError(
            f"{rule}, but not {layout.name_blocks(irregular)}; the first has {first}. Correct the "
            f"labels{_against_dropping(layout, lacking) or remedy}"
            + options.or_pooled
            * (not is_strict)
        )
    return layout


def _against_dropping(layout: Layout, lost: Bool[np.ndarray, " blocks"]) -> str:
    """The end of an error's advice, where the blocks that would remain answer another question."""
    share = lost[layout.blocks.codes].mean()
    counts = layout.lopsided(~lost & ~layout.leftover)
    if lost.sum() < 2 or (share < MUCH and not counts):
        return ""
    weight = (
        f", and make {counts[0]:,} of the rest weigh as much as {counts[1]:,}" if counts else ""
    )
    return (
        f". Leaving those blocks out would lose {share:.0%} of the rows{weight}, which can hide or "
        "change an effect."
    ) + (
        layout.one_factor_advice()
        or " Otherwise compare fewer arms or factors at a time, in the blocks that hold them all."
    )


def _checked_confounded(layout: Layout, options: Options) -> Layout:
    if layout.irregular.any() and options.irregular in ("keep", "raise"):
        first = _make_up(layout.make_ups[layout.kind[layout.irregular.argmax()]], layout.arms)
        remedy = ", or pass irregular='drop_lacking', which keeps all the other blocks."
        raise ValueError(
            "Most blocks hold one of a set of regular fractions, but not "
            f"{layout.name_blocks(layout.irregular)}; the first has {first}. Correct the labels "
            "and give any unit that was lost a row with no outcome"
            + (_against_dropping(layout, layout.irregular) or remedy)
            + options.or_pooled * (options.irregular == "keep")
        )
    if options.leftovers == "include" and layout.leftover.any():
        raise ValueError("Leftover units cannot join confounded blocks. Pass leftovers='drop'.")
    if options.adjustment == "cross_fit" or options.variance == "fixed_effects":
        raise ValueError(
            "Each of these blocks holds only some of the arms. Pass variance='auto' and "
            "adjustment='linear'."
        )
    return layout


def _by_unit(kind: str, labels: Labels, clusters: Labels | None) -> Int[np.ndarray, " units"]:
    return labels.codes if clusters is None else shared(kind, labels.codes, clusters)


def _real(table: Int[np.ndarray, "blocks arms"]) -> Bool[np.ndarray, " arms"]:
    """All arms but those so rare, as a misspelling is, that no other block should go for them."""
    units = table.sum(0)
    return (2 * (table > 0).sum(0) > len(table)) | (units > max(units.max() / 10, 1))


def _distinct_rows(table: Int[np.ndarray, "blocks arms"]) -> tuple[np.ndarray, np.ndarray]:
    narrow = np.ascontiguousarray(table, np.min_scalar_type(table.max()))
    whole_rows = narrow.view(f"V{narrow[0].nbytes}").ravel()
    _, first, kind = np.unique(whole_rows, return_index=True, return_inverse=True)
    return table[first], kind


def _commonest(make_ups: Int[np.ndarray, "kinds arms"], kinds: Int[np.ndarray, " blocks"]) -> int:
    """Of equally common kinds, the largest."""
    counts = np.bincount(kinds, minlength=len(make_ups))
    return int(np.lexsort([make_ups.sum(1), (make_ups > 0).sum(1), counts])[-1])


def _holding(chosen: Bool[np.ndarray, " blocks"], make_up: str) -> str:
    if 2 * (count := int(chosen.sum())) > len(chosen):
        return f"{'All' if chosen.all() else 'Most'} blocks hold {make_up}"
    return f"Of the {len(chosen):,} blocks, {count:,} hold{'s' * (count == 1)} {make_up}"


def _make_up(counts: Int[np.ndarray, " arms"], arms: Arms) -> str:
    return listing(
        [f"{counts[code]} {arms.name(code)}" for code in np.flatnonzero(counts).tolist()]
    )


def _names(chosen: Bool[np.ndarray, " arms"], arms: Arms) -> str:
    return "each of " + listing([arms.name(code) for code in np.flatnonzero(chosen).tolist()])
