"""The result of `analyze`, and the forms that it is shown in."""

import dataclasses
import json
import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float, Int

from jaxtuples._messages.text import format_table
from jaxtuples._system.optional import require
from jaxtuples.numpy._analysis._errors import HEADER, Errors, Source, tables_of
from jaxtuples.numpy._analysis._estimand import Estimand
from jaxtuples.numpy._analysis._method import Method
from jaxtuples.numpy._analysis._records import (
    ArmSummary,
    FirstStage,
    Gap,
    JointResult,
    Sample,
    TermTest,
    p_text,
)
from jaxtuples.numpy._inputs import Event
from jaxtuples.numpy._presenting import forest_plot, half_normal_plot, latex_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_ROWS_SHOWN, _WIDEST_ALIASES = 256, 40
_FEWEST_DEGREES = 5
_FEW_DEGREES = (
    "Few degrees of freedom are left. An analysis of variance, variance='pooled', can have more, "
    "but assumes that effects are the same in every block, and that all units have one variance."
)
_BOUNDS = ("bound_low", "bound_high")
_HEADINGS = {
    "bound_low": "lower bound",
    "bound_high": "upper bound",
    "estimate": "estimate",
    "std_error": "std. error",
    "ci_low": "lower",
    "ci_high": "upper",
    "df": "df",
    "p_value": "p",
    "p_adjusted": "adjusted p",
    "p_randomization": "randomization p",
    "randomization_low": "its lower",
    "randomization_high": "its upper",
}


@dataclasses.dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Analysis:
    """The table of effects that `analyze` returns, and the record of how they were estimated.

    Printing it shows both. A *sample* is one outcome in one subgroup, at one level of any quantile.
    The arrays have an entry for each effect of the first sample, then of the second, and so on.

    Attributes:
        names: The effects' names.
        estimate: The estimates. With `bounds`, these are their midpoints.
        std_error: The standard errors. For a ratio it is that of its logarithm, and with `bounds`
            the larger of their two.
        ci_low: The lower ends of the confidence intervals.
        ci_high: Their upper ends.
        p_value: The two-sided p-values.
        df: The degrees of freedom of each t test.
        p_adjusted: The p-values that `multiplicity=` gives.
        p_randomization: The p-values of the randomization test that `draws=` asks for.
        randomization_low: With `invert=True`, the least constant effect that this test accepts.
        randomization_high: The greatest such effect.
        bounds: With `missing="bounds"`, each effect's lower and upper bound.
        samples: The blocks and rows behind each sample.
        arms: The arms' means and counts in each sample.
        arm_values: The arms' quantiles in each sample, or with `per=` their ratios of totals.
        first_stage: With `received=`, the effects of assignment on what was received.
        joint: With `joint=`, each sample's joint test.
        method: What was recognised in the data, and what ran.
        estimand: What the effects are of.
        shown: The order in which a sample's effects are printed and drawn, if not their own.
        aliases: In a fraction, what each estimate holds beside its effect, such as `+ B:C`.
        terms: Where a factor has over two levels, a joint test of each main effect and interaction.
        events: The labels that counted as 1, for each column that held labels.
        gaps: What became of the rows that have an outcome but lack something else.
        errors: What the standard errors rest on.
        anova: Under the pooled variance, the rows of each sample's analysis of variance.
    """

    names: Sequence[str]
    estimate: Float[np.ndarray, " effects"]
    std_error: Float[np.ndarray, " effects"]
    ci_low: Float[np.ndarray, " effects"]
    ci_high: Float[np.ndarray, " effects"]
    p_value: Float[np.ndarray, " effects"]
    df: Float[np.ndarray, " effects"] | None = None
    p_adjusted: Float[np.ndarray, " effects"] | None = None
    p_randomization: Float[np.ndarray, " effects"] | None = None
    randomization_low: Float[np.ndarray, " effects"] | None = None
    randomization_high: Float[np.ndarray, " effects"] | None = None
    bounds: Float[np.ndarray, "effects 2"] | None = None
    samples: tuple[Sample, ...]
    arms: tuple[ArmSummary, ...] = ()
    arm_values: Float[np.ndarray, "samples arms"] | None = None
    first_stage: tuple[FirstStage, ...] = ()
    joint: tuple[JointResult, ...]
    method: Method
    estimand: Estimand = dataclasses.field(default_factory=Estimand)
    shown: Int[np.ndarray, " effects"] | None = None
    aliases: tuple[str, ...] | None = None
    terms: tuple[TermTest, ...] = ()
    events: tuple[Event, ...] = ()
    gaps: tuple[Gap, ...] = ()
    errors: Errors = dataclasses.field(default_factory=Errors)
    anova: tuple[Source, ...] = ()

    @property
    def confounded(self) -> tuple[str, ...]:
        """The effects that the blocks leave no way to estimate."""
        return self.method.confounded

    def summary(self) -> str:
        """The table of effects as text, with notes on how they were estimated."""
        header, rows, labels = self._table(_MOST_ROWS_SHOWN)
        hidden = len(self.names) - len(rows)
        more = [f"... and {hidden:,} more effects."] if hidden else []
        lines = [format_table(header, rows, labels=labels), *more, ""]
        for caption, sources in tables_of(self.anova).items():
            if len(sources) > _MOST_ROWS_SHOWN:
                sources[_MOST_ROWS_SHOWN - 1 : -1] = [["...", *[""] * (len(HEADER) - 1)]]
            lines += [f"{caption}:", format_table(HEADER, sources), ""]
        return "\n".join([*lines, *self._notes()])

    __repr__ = summary

    def to_dict(self) -> dict[str, Any]:
        """The table's `columns` and the records, as plain lists and dictionaries."""
        return {
            **self.columns(),
            "samples": [sample._asdict() for sample in self.samples],
            "joint": [test._asdict() for test in self.joint],
            "terms": [test._asdict() for test in self.terms],
            "arms": [arms._asdict() for arms in self.arms],
            "first_stage": [stage._asdict() for stage in self.first_stage],
            "events": [event._asdict() for event in self.events],
            "gaps": [gap._asdict() for gap in self.gaps],
            "method": self.method._asdict(),
            "estimand": self.estimand._asdict(),
            "errors": self.errors._asdict(),
            "anova": [source._asdict() for source in self.anova],
            "arm_values": None if self.arm_values is None else self.arm_values.tolist(),
        }

    def to_json(self) -> str:
        """`to_dict` as JSON, which has no infinity: the end of an unbounded interval is null."""
        text = json.dumps(self.to_dict(), default=str)
        return json.dumps(json.loads(text, parse_constant=lambda _: None), indent=2)

    def to_frame(self) -> Any:
        """A pandas data frame with a row for each effect."""
        frame = require("pandas", "files").DataFrame(self.columns())
        return frame.rename(columns={"names": "name"})

    def to_latex(self) -> str:
        """A table that needs the booktabs package, and one for each analysis of variance."""
        tables = [latex_table(*self._table(len(self.names)), self._notes())]
        for caption, sources in tables_of(self.anova).items():
            tables.append(latex_table(HEADER, sources, 1, [f"{caption}."]))
        return "\n\n".join(tables)

    def plot(self) -> "Figure":
        """A forest plot, as a matplotlib figure."""
        label = f"{self.estimand._label()}, with {100 * (1 - self.method.alpha):g}% interval"
        values = (each[self._order] for each in (self.estimate, self.ci_low, self.ci_high))
        bounds = None if self.bounds is None else self.bounds[self._order]
        is_ratio = self.estimand._is_ratio
        return forest_plot(self._titles(), *values, label=label, bounds=bounds, is_ratio=is_ratio)

    def plot_half_normal(self) -> "Figure":
        """A half-normal plot, in which the few real effects of a factorial stand out.

        With Lenth's error it marks his margin, beyond which an effect's interval excludes 0.
        """
        errors = np.where(self.std_error > 0, self.std_error, np.inf)
        effects = np.log(self.estimate) if self.estimand._is_ratio else self.estimate
        if self.bounds is not None:  # The least effect that they allow.
            effects = np.clip(0, *self.bounds.T)
        margins = ((self.ci_high - self.estimate) / errors).round(6) if self.errors.is_lenth else ()
        return half_normal_plot(self._titles(), (effects / errors)[self._order], set(margins))

    def columns(self, rows: Sequence[int] | None = None) -> dict[str, list[Any]]:
        """The table of effects as a list for each column. `rows` chooses some by position."""
        rows, each = (
            range(len(self.names)) if rows is None else rows,
            len(self.names) // len(self.samples),
        )
        owners = [self.samples[row // each] for row in rows]
        columns: dict[str, list[Any]] = {"outcome": [sample.outcome for sample in owners]}
        if self.samples[0].subgroup is not None:
            columns["subgroup"] = [sample.subgroup for sample in owners]
        if levels := self.estimand.quantiles:
            columns["quantile"] = [levels[row // each % len(levels)] for row in rows]
        columns["names"] = [self.names[row] for row in rows]
        if self.aliases is not None:
            columns["aliases"] = [self.aliases[row] for row in rows]
        values = {} if self.bounds is None else dict(zip(_BOUNDS, self.bounds.T, strict=True))
        values |= {field: getattr(self, field) for field in _HEADINGS if field not in _BOUNDS}
        return columns | {f: v[list(rows)].tolist() for f, v in values.items() if v is not None}

    @property
    def _order(self) -> Int[np.ndarray, " effects"]:
        rows = np.arange(len(self.names)).reshape(len(self.samples), -1)
        return (rows if self.shown is None else rows[:, self.shown]).ravel()

    def _titles(self) -> Sequence[str]:
        names = [self.names[int(row)] for row in self._order]
        if self.aliases is not None:
            names = [
                f"{n} {_short(self.aliases[int(row)])}"
                for n, row in zip(names, self._order, strict=True)
            ]
        if len(self.samples) == 1 and not self.estimand.quantiles:
            return names
        header, rows, _ = self._table(len(self.names))
        owner = header.index("effect")
        if self.estimand.quantiles:
            rows = [[*row[: owner - 1], f"quantile {row[owner - 1]}"] for row in rows]
        return [", ".join([*row[:owner], name]) for row, name in zip(rows, names, strict=True)]

    def _table(self, most: int) -> tuple[list[str], list[list[str]], int]:
        """The header, the rows as text, and how many columns hold labels."""
        columns = self.columns(self._order[:most].tolist())
        labels = len(columns.keys() - _HEADINGS)
        errors = columns["std_error"]
        rows = zip(
            *([*map(_cell, [f] * len(v), v, errors)] for f, v in columns.items()), strict=True
        )
        headings = _HEADINGS | self.estimand._headings()
        header = [headings.get(field, field.replace("names", "effect")) for field in columns]
        return header, [list(row) for row in rows], labels

    def _notes(self) -> list[str]:
        lines = [event._describe() for event in self.events] + self.method.describe(self.estimand)
        if self.randomization_low is not None:
            lines.append("Its interval holds the constant effects that it does not reject.")
        lines += self.errors._describe(self.method.population) + [_FEW_DEGREES] * self._could_pool()
        lines += [gap._describe() for gap in self.gaps]
        if self.aliases is not None:
            chains = {self.names[row]: self.aliases[row] for row in self._order.tolist()}
            lines += [f"In full: {n} {tail}." for n, tail in chains.items() if _short(tail) != tail]
        for number, sample in enumerate(self.samples):
            if not number or sample != self.samples[number - 1]:  # Quantiles share their rows.
                lines.append(sample.describe())
            lines.append(self._describe_arms(number))
        terms = () if self.anova else self.terms  # The table has shown them.
        lines += [record.describe() for record in (*self.first_stage, *terms, *self.joint)]
        dropped = (s.left_out["irregular"] + s.left_out["incomplete_block"] for s in self.samples)
        if self.method.uses_neighbours and not self.method.neighbours and any(dropped):
            lines.append("The blocks that remain are paired anew, in the same order.")
        return lines

    def _could_pool(self) -> bool:
        """Whether degrees of freedom are few, and the pooled variance would take these options."""
        method = self.method
        if self.anova or method.weighted or method.compliers or self.estimand != Estimand():
            return False
        is_few = self.df is not None and self.df.min() < _FEWEST_DEGREES - 1e-6
        is_untested = any(term.p_value is None for term in self.terms)
        return method.population != "blocks" and bool(is_few or is_untested)

    def _describe_arms(self, sample: int) -> str:
        if self.arm_values is None:
            return self.arms[sample].describe(self.method)
        arms = self.arms[sample]._replace(means=tuple(self.arm_values[sample].tolist()))
        return arms._describe(self.method, "ratios" if self.estimand.per else "quantiles")


def _short(aliases: str) -> str:
    """As many whole aliases as fit a column, and at least one."""
    if len(aliases) <= _WIDEST_ALIASES:
        return aliases
    ends = [match.start() for match in re.finditer(" [-+] ", aliases)]
    end = max((end for end in ends if end <= _WIDEST_ALIASES), default=min(ends, default=0))
    return f"{aliases[:end]} + ..." if end else aliases


def _cell(field: str, value: Any, error: float) -> str:
    """Estimates get four decimals, or as many as show three digits of a smaller error."""
    if field not in _HEADINGS:
        return _short(value) if field == "aliases" else str(value)
    if field.startswith("p_"):
        return p_text(value)
    if field == "df":
        return f"{value:.1f}"
    if error and not 1e-8 < error < 1e12:
        return f"{value:.4e}"
    return f"{value:.{max(4, 2 - int(np.floor(np.log10(error or 1))))}f}"
