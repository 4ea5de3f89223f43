"""The result of `design`."""

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from jaxtuples._messages.text import counted, format_table, listing, roman
from jaxtuples._system.optional import require
from jaxtuples.numpy._analysis import Analysis, analyze
from jaxtuples.numpy._conventions import LEFTOVER
from jaxtuples.numpy._inputs import Labels, as_table, named_columns, warn
from jaxtuples.numpy._presenting import balance_plot
from jaxtuples.numpy._recording import (
    Baseline,
    Drawing,
    Earlier,
    Record,
    Shuffled,
    Wave,
    follow,
    is_factorial,
    stacked_baseline,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ENOUGH_BLOCKS = 80
_MOST_ARMS_SHOWN = 8


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Balance:
    """How well the arms agree on the covariates.

    The means are over clusters if each cluster has one arm, and otherwise over units.

    Attributes:
        covariates: The covariates' names.
        arms: The arms' labels.
        means: Each arm's mean of each covariate.
        gaps: For each covariate, the largest gap between two arms' means, in standard deviations.
    """

    covariates: tuple[str, ...]
    arms: tuple[Any, ...]
    means: Float[np.ndarray, "arms covariates"]
    gaps: Float[np.ndarray, " covariates"]

    def to_frame(self) -> Any:
        """A pandas data frame with a row for each covariate."""
        values, columns = np.column_stack([self.means.T, self.gaps]), [*self.arms, "largest_gap"]
        return require("pandas", "files").DataFrame(values, list(self.covariates), columns)

    def plot(self) -> "Figure":
        """The gaps, as a matplotlib figure."""
        return balance_plot(self.covariates, self.gaps)

    def __repr__(self) -> str:
        shown = len(self.arms) if len(self.arms) <= _MOST_ARMS_SHOWN else 0
        rows = [
            [name, *(f"{mean:.5g}" for mean in means[:shown]), f"{gap:.3f}"]
            for name, means, gap in zip(self.covariates, self.means.T, self.gaps, strict=True)
        ]
        return format_table(["covariate", *map(str, self.arms[:shown]), "largest gap (SD)"], rows)


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Plan:
    """The assignment that `design` returns: an arm and a block for each row, in the rows' order.

    The plan of a later wave holds only that wave's units.

    Attributes:
        arm: Each unit's arm.
        block: Each unit's block. Blocks are numbered in matched order, from 1 or on from those of
            earlier waves. Units that fill no block have -1.
        factors: For each factor, each unit's level.
        counts: Each arm's units in a block. Where blocks are too small to hold every arm, these are
            the counts in a replicate of several blocks.
        seed: The seed of the draw.
        method: The matcher that ran.
        metric: The distance that it used.
        balance: How well the arms agree on the covariates.
        balanced: Whether the design also made the arms' covariate totals agree.
        clusters: The number of clusters, or None if there are none.
        block_size: The units in a block, or with clusters the whole clusters in one.
        generators: Those of a regular fraction, such as `D=A:B:C`.
        resolution: That of a regular fraction, or None.
        word_lengths: How many of the fraction's defining words have one factor, two, and so on.
        confounded: The effects that were given up for smaller blocks.
        cluster_factors: In a split plot, the factors that whole clusters were assigned.
    """

    arm: Shaped[np.ndarray, " units"]
    block: Int[np.ndarray, " units"]
    factors: dict[str, Shaped[np.ndarray, " units"]]
    counts: dict[Any, int]
    seed: int
    method: str
    metric: str
    balance: Balance
    balanced: bool = False
    clusters: int | None = None
    block_size: int = 0
    generators: tuple[str, ...] = ()
    resolution: int | None = None
    word_lengths: tuple[int, ...] = ()
    confounded: tuple[str, ...] = ()
    cluster_factors: tuple[str, ...] = ()
    _origin: tuple[Record, Baseline] | None = dataclasses.field(default=None, kw_only=True)
    _drawing: Drawing | type[Shuffled] | None = dataclasses.field(default=None, kw_only=True)
    _before: tuple["Plan", ...] = dataclasses.field(default=(), kw_only=True)

    @property
    def leftover(self) -> Bool[np.ndarray, " units"]:
        """The units that fill no block. They have an arm, and `analyze` can include them."""
        return self.block == LEFTOVER

    def analyze(self, y: Any, **options: Any) -> Analysis:
        """`jaxtuples.numpy.analyze`, told all that the plan knows.

        That is the arms or factors, the blocks, the control or base levels, any clusters, and for
        a balanced design the covariates to cross-fit on, and how a randomization test draws it.

        Args:
            y: One outcome or a table of several, with the design's rows in the design's order. For
                a later wave, those are the rows of all the waves so far, one wave after another,
                or else its own rows, to analyse it alone.
            **options: Any of `analyze`, `arm` and `block` among them. They override the plan.
                A split plot's clusters are not used where the blocks that you give lie within them.

        Returns:
            The table of effects.
        """
        rows, waves = len(next(iter(as_table("y", y).values()))), self._waves()
        record, baseline = self._recorded()
        if rows == record.rows:
            waves = [self]
        elif rows == record.last_row:
            baseline = stacked_baseline([wave._recorded() for wave in waves])
        else:
            whole = f"{record.last_row:,} over its {len(waves)} waves" * (len(waves) > 1)
            raise ValueError(
                f"y has {counted(rows, 'row')}, and the design has {whole or f'{record.rows:,}'}. "
                "Give one for each, leftovers too, with NaN where there is no outcome."
            )
        for name, given in {"y": y, **options}.items():
            baseline.check_order(name, given)
        factors = {name: np.hstack([wave.factors[name] for wave in waves]) for name in self.factors}
        arm = options.pop("arm", factors or np.hstack([wave.arm for wave in waves]))
        block = options.pop("block", np.hstack([wave.block for wave in waves]))
        options["control"] = _control(record, arm, options.get("control"))
        if self.balanced and options.get("draws") is not None and options.get("design") is None:
            options["design"] = self
        followed = follow(record, baseline.read, arm, **options)
        is_ours = self.cluster_factors and options.get("cluster") is None
        if is_ours and block is not None and _lie_within(block, followed["cluster"], rows):
            del followed["cluster"]  # Within a cluster, it is units that were assigned.
        return analyze(y, arm, block, **followed)

    def _recorded(self) -> tuple[Record, Baseline]:
        if self._origin is None:
            raise ValueError(
                "This plan has no record of its design. Call design again with the same data, seed "
                "and method, or give its arms and blocks to jaxtuples.numpy.analyze."
            )
        return self._origin

    def _waves(self) -> list["Plan"]:
        return [*self._before, self]

    def _as_earlier(self) -> Earlier:
        """What the next wave must know of this one and those before it."""
        baseline = stacked_baseline([wave._recorded() for wave in self._waves()])
        return Earlier(self._recorded()[0], int(self.block.max()), baseline.read)

    def _for_rows(self, rows: Int[np.ndarray, " chosen"]) -> Drawing | None:
        """What `analyze` takes as its design, for a table with the design's rows in this order."""
        return self._drawing.of_rows(rows) if isinstance(self._drawing, Drawing) else None

    def to_frame(self, *, index: Any = None) -> Any:
        """A pandas data frame with a row for each unit, and the design's record.

        Saved with outcomes, it is a file that the command line analyses and verifies. The rows
        are numbered from 0 unless they are given an `index`, such as that of the covariates.
        """
        own = {"block": self.block, "arm": self.arm, "leftover": self.leftover}
        columns = self.factors | own
        if hidden := [name for name in self.factors if name in own]:
            warn(f"The factor {hidden[0]} and the record are left out of the frame. Rename it.")
        elif self._origin is not None:
            record, baseline = self._origin
            columns |= baseline.carrying(record)
            if index is None and not baseline.is_counted:
                warn(
                    "The frame's rows are numbered from 0, and the design's were not, so pandas "
                    "would join the wrong ones. Pass index=, with the index of the table to join."
                )
        return require("pandas", "files").DataFrame(columns, index)

    def summary(self) -> str:
        """What was done, any advice, and the balance table."""
        blocks, left = int(self.block.max()), int(self.leftover.sum())
        make_up = listing([f"{count} in arm {arm}" for arm, count in self.counts.items()])
        if self.resolution or self.confounded:
            arms = min(self.block_size, len(self.counts))
            make_up = f"{self.block_size} units in {arms} of the {2 ** len(self.factors):,} arms"
        if self.cluster_factors:
            make_up = f"one cluster for each setting of {listing(self.cluster_factors)}"
        wave = self._origin[0].wave if self._origin else Wave()
        own = counted(blocks - wave.blocks, "block")
        lines = [
            f"{counted(len(self.arm), 'unit')} in {own}, each with {make_up}.",
            f"Matcher {self.method}, {self.metric} metric, seed {self.seed}.",
            *self._aliasing(blocks),
        ]
        if wave.number > 1:
            lines.append(
                f"This is wave {wave.number}, after {counted(wave.rows, 'unit')}. Its blocks are "
                f"numbered from {wave.blocks + 1}."
            )
        if self.cluster_factors:
            inner = [name for name in self.factors if name not in self.cluster_factors]
            lines.append(
                f"Within each of the {self.clusters:,} clusters, units are matched for "
                f"{listing(inner)}. The analysis must be told the clusters, as it is by this plan "
                "or its file."
            )
        elif self.clusters:
            lines.append(
                f"Those are counts of whole clusters, of which there are {self.clusters:,}. The "
                "analysis must be told them too, as it is by this plan or its file."
            )
        if left:
            lines.append(
                f"Left over: {counted(left, 'unit')}, chosen at random and marked as block "
                f"{LEFTOVER}. Each has an arm; the analysis "
                + ("leaves them out." if self.confounded else "includes them only if asked.")
            )
        if self.balanced:
            lines.append(
                "The arms are balanced, so the analysis of this plan or its file cross-fits on "
                "these covariates. Other tests would hardly ever reject. A randomization test "
                "draws the balanced design again."
            )
        elif blocks < _ENOUGH_BLOCKS and not (self.confounded or self.cluster_factors):
            remedy = "Use replicates, or analyse" if min(self.counts.values()) == 1 else "Analyse"
            lines.append(
                f"With under {_ENOUGH_BLOCKS} blocks the default test can be conservative. "
                f"{remedy} with the contrast_pairs variance."
            )
        return "\n".join([*lines, "", str(self.balance)])

    __repr__ = summary

    def _aliasing(self, blocks: int) -> list[str]:
        lines = []
        if self.resolution:
            lines.append(
                f"A fraction of {len(self.counts)} runs and resolution {roman(self.resolution)}: "
                f"main effects are aliased with interactions of {self.resolution - 1} or more "
                f"factors. Generators: {listing(self.generators, 30)}."
            )
        if self.confounded:
            lines.append(
                f"Confounded with the blocks, and given up: {listing(self.confounded, 32)}."
            )
            if blocks * self.block_size < 2 * len(self.counts):
                lines.append(
                    "Some arms have one unit, so the effects will have no standard errors."
                )
        return lines


def assignment_columns(plan: Plan) -> dict[str, list[Any]]:
    """What a table that holds the design's own columns must gain to be an assignment file."""
    assert plan._origin is not None
    drawn = {"block": plan.block, "arm": plan.arm, **plan.factors}
    return {title: _shared(values) for title, values in drawn.items()} | plan._origin[0].columns()


def _shared(values: Shaped[np.ndarray, " units"]) -> list[Any]:
    """A list that holds each distinct value once."""
    distinct, codes = np.unique(values, return_inverse=True)
    return np.array(distinct.tolist(), object)[codes].tolist()


def _lie_within(block: Any, cluster: Any, rows: int) -> bool:
    """Whether no block spans two clusters."""
    blocks, clusters = Labels.of_rows("block", block, rows), Labels.of_rows("cluster", cluster)
    pairs = blocks.codes.astype(np.int64) * len(clusters.levels) + clusters.codes
    return len(np.unique(pairs)) == len(blocks.levels)


def _control(record: Record, arm: Any, given: Any) -> Any:
    """The one `given`, or else the record's where it applies to these arms or factors."""
    if not is_factorial(arm):
        is_known = record.control in Labels.of_rows("arm", arm).levels.tolist()
        return record.control if given is None and is_known else given
    factors = named_columns("arm", arm)
    bases = {name: base for name, base in record.bases.items() if name in factors}
    return bases | dict(given or {}) if given is None or isinstance(given, Mapping) else given
