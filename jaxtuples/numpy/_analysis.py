"""The result of `analyze`, and the forms that it is shown in."""

import dataclasses
import json
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxtuples._optional import require
from jaxtuples._text import counted, format_table, listing
from jaxtuples.numpy._latex import latex_table
from jaxtuples.numpy._plan import ENOUGH_BLOCKS
from jaxtuples.numpy._plots import forest_plot, half_normal_plot

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_ROWS_SHOWN = 256
_HEADINGS = {
    "estimate": "estimate",
    "std_error": "std. error",
    "ci_low": "lower",
    "ci_high": "upper",
    "df": "df",
    "p_value": "p",
    "p_adjusted": "adjusted p",
    "p_randomization": "randomization p",
}
_REASONS = {
    "leftover": "left over by the design",
    "irregular": "in blocks of another make-up",
    "missing": "with a missing value",
    "incomplete_block": "in a block with a missing value",
}


class Sample(NamedTuple):
    """The blocks and rows behind one outcome in one subgroup, and the rows left out, by reason."""

    outcome: str
    subgroup: Any
    blocks: int
    units: int
    left_out: dict[str, int]


class JointResult(NamedTuple):
    """A Wald test that the named effects are all zero."""

    outcome: str
    subgroup: Any
    names: tuple[str, ...]
    statistic: float
    p_value: float


class Method(NamedTuple):
    """What was recognised and what ran. No `neighbours` means the order of the block labels."""

    variance: str
    alpha: float
    arms: tuple[Any, ...]
    counts: tuple[int, ...] | None
    factors: dict[str, tuple[Any, Any]]
    neighbours: tuple[str, ...]
    adjusted_for: tuple[str, ...]
    clustered: bool
    multiplicity: str | None
    draws: int | None
    seed: int | None

    @property
    def uses_neighbours(self) -> bool:
        """Whether the variance compares neighbouring blocks."""
        has_lone_units = self.variance == "tuples" and 1 in (self.counts or ())
        return has_lone_units or self.variance == "contrast_pairs"

    def describe(self) -> list[str]:
        """Sentences for the foot of a table."""
        kind = "simultaneous " * (self.multiplicity == "max_t")
        lines = [f"Variance: {self.variance}, with {100 * (1 - self.alpha):g}% {kind}intervals."]
        if self.counts is not None:
            parts = [f"{count} {arm}" for count, arm in zip(self.counts, self.arms, strict=True)]
            make_up = f"{sum(self.counts)} units" if self.factors else listing(parts)
            lines.append(f"Each block holds {make_up}{' (whole clusters)' * self.clustered}.")
        if self.factors:
            steps = [f"{name} from {low} to {high}" for name, (low, high) in self.factors.items()]
            lines.append(f"Effects are of moving {listing(steps, 20)}.")
        if self.uses_neighbours:
            rule = f"are matched on {listing(self.neighbours)}"
            lines.append(
                f"Neighbours {rule if self.neighbours else 'follow the order of the block labels'}."
            )
        else:
            lines.append("This variance uses no neighbours.")
        if self.adjusted_for:
            lines.append(f"Adjusted for {listing(self.adjusted_for, 20)}.")
        if self.multiplicity:
            lines.append(f"Adjusted p: {self.multiplicity}, over all the effects.")
        if self.draws:
            lines.append(f"Randomization p: {self.draws:,} shuffles in blocks, seed {self.seed}.")
        return lines


@dataclasses.dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Analysis:
    """One entry for each effect. With several `samples`, the effects of each follow in turn."""

    names: Sequence[str]
    estimate: Float[np.ndarray, " effects"]
    std_error: Float[np.ndarray, " effects"]
    ci_low: Float[np.ndarray, " effects"]
    ci_high: Float[np.ndarray, " effects"]
    p_value: Float[np.ndarray, " effects"]
    df: Float[np.ndarray, " effects"] | None = None
    p_adjusted: Float[np.ndarray, " effects"] | None = None
    p_randomization: Float[np.ndarray, " effects"] | None = None
    samples: tuple[Sample, ...]
    joint: tuple[JointResult, ...]
    method: Method

    def summary(self) -> str:
        """The effects, and how they were estimated."""
        header, rows, labels = self._table(_MOST_ROWS_SHOWN)
        hidden = len(self.names) - len(rows)
        more = [f"... and {hidden:,} more effects."] if hidden else []
        return "\n".join([format_table(header, rows, labels=labels), *more, "", *self._notes()])

    __repr__ = summary

    def to_dict(self) -> dict[str, Any]:
        """Plain lists, one entry for each effect, and the samples, joint tests and method."""
        return {
            **self._columns(),
            "samples": [sample._asdict() for sample in self.samples],
            "joint": [test._asdict() for test in self.joint],
            "method": self.method._asdict(),
        }

    def to_json(self) -> str:
        """`to_dict` as JSON."""
        return json.dumps(self.to_dict(), indent=2, default=str, allow_nan=False)

    def to_frame(self) -> Any:
        """A pandas data frame with a row for each effect."""
        frame = require("pandas", "files").DataFrame(self._columns())
        return frame.rename(columns={"names": "name"})

    def to_latex(self) -> str:
        """A table that needs the booktabs package."""
        return latex_table(*self._table(len(self.names)), self._notes())

    def plot(self) -> "Figure":
        """A forest plot, as a matplotlib figure."""
        label = f"Effect, with {100 * (1 - self.method.alpha):g}% interval"
        return forest_plot(self._titles(), self.estimate, self.ci_low, self.ci_high, label)

    def plot_half_normal(self) -> "Figure":
        """A half-normal plot, in which the few real effects of a factorial stand out."""
        errors = np.where(self.std_error > 0, self.std_error, np.inf)
        return half_normal_plot(self._titles(), self.estimate / errors)

    def _columns(self, most: int | None = None) -> dict[str, list[Any]]:
        each = len(self.names) // len(self.samples)
        owners = [self.samples[row // each] for row in range(len(self.names))[:most]]
        columns: dict[str, list[Any]] = {"outcome": [sample.outcome for sample in owners]}
        if self.samples[0].subgroup is not None:
            columns["subgroup"] = [sample.subgroup for sample in owners]
        columns["names"] = list(self.names[:most])
        values = {field: getattr(self, field) for field in _HEADINGS}
        return columns | {f: v[:most].tolist() for f, v in values.items() if v is not None}

    def _titles(self) -> Sequence[str]:
        if len(self.samples) == 1:
            return self.names
        _, rows, labels = self._table(len(self.names))
        return [", ".join(row[:labels]) for row in rows]

    def _table(self, most: int) -> tuple[list[str], list[list[str]], int]:
        """The header, the rows as text, and how many columns hold labels."""
        columns = self._columns(most)
        labels = len(columns.keys() - _HEADINGS)
        errors = columns["std_error"]
        rows = zip(
            *([*map(_cell, [f] * len(v), v, errors)] for f, v in columns.items()), strict=True
        )
        header = [_HEADINGS.get(field, field.replace("names", "effect")) for field in columns]
        return header, [list(row) for row in rows], labels

    def _notes(self) -> list[str]:
        lines = self.method.describe()
        for sample in self.samples:
            gone = [f"{n:,} {_REASONS[reason]}" for reason, n in sample.left_out.items() if n]
            lines.append(
                f"{_title(sample)}: {counted(sample.blocks, 'block')} and "
                f"{counted(sample.units, 'unit')}. Left out: {', '.join(gone) or 'none'}."
            )
        lines += [
            f"{_title(test)}: joint test of {listing(test.names)}: Wald statistic "
            f"{test.statistic:.3f}, p {_cell('p_value', test.p_value, 0)}."
            for test in self.joint
        ]
        dropped = (s.left_out["irregular"] + s.left_out["incomplete_block"] for s in self.samples)
        if self.method.uses_neighbours and not self.method.neighbours and any(dropped):
            lines.append("The blocks that remain are paired anew, in the same order.")
        if self.method.variance == "tuples" and min(s.blocks for s in self.samples) < ENOUGH_BLOCKS:
            lines.append(
                f"With under {ENOUGH_BLOCKS} blocks, consider the contrast_pairs variance."
            )
        return lines


def _title(result: Sample | JointResult) -> str:
    return result.outcome + ("" if result.subgroup is None else f", subgroup {result.subgroup}")


def _cell(field: str, value: Any, error: float) -> str:
    """Estimates get four decimals, or as many as show three digits of a smaller error."""
    if field not in _HEADINGS:
        return str(value)
    if field.startswith("p_"):
        return "<0.0001" if value < 1e-4 else f"{value:.4f}"
    if field == "df":
        return f"{value:.1f}"
    if error and not 1e-8 < error < 1e12:
        return f"{value:.4e}"
    return f"{value:.{max(4, 2 - int(np.floor(np.log10(error or 1))))}f}"
