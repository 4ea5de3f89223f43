"""What counts as error in an analysis, and the table of sums of squares."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int

from jaxtuples._messages.text import counted, listing
from jaxtuples.estimators import Anova
from jaxtuples.numpy._analysis._records import p_text, title

HEADER = ("source", "df", "sum of squares", "mean square", "F", "error df", "p")


class Errors(NamedTuple):
    """What the standard errors rest on, beyond the choice of a variance.

    Attributes:
        cluster_factors: In a split plot, the factors that are constant within clusters.
        order: Under the pooled variance, interactions of more factors than this count as error. It
            is None if none do.
        is_lenth: Whether some error is Lenth's, since no residuals were left.
    """

    cluster_factors: tuple[str, ...] = ()
    order: int | None = None
    is_lenth: bool = False

    def _describe(self, population: str) -> list[str]:
        """Sentences for the foot of a table."""
        lines = []
        if self.cluster_factors:
            lines.append(
                f"This is a split plot: whole clusters share their {listing(self.cluster_factors)}"
                ", and each effect gets the error of its own level."
                + " For a deeper nest, pass population='blocks' and variance='auto'."
                * (population != "blocks")
            )
        if self.order:
            lines.append(
                f"Effects of over {counted(self.order, 'factor')} are taken to be 0, and count as "
                "error."
            )
        if self.is_lenth:
            lines.append(
                "No residuals are left, so the error is Lenth's, which assumes few real effects."
            )
        return lines


class Source(NamedTuple):
    """A row of an analysis of variance: the blocks, a covariate, a term, or an error.

    Attributes:
        outcome: The name of the outcome.
        subgroup: The subgroup's label, or None.
        name: What the row is of.
        df: Its degrees of freedom.
        sum_of_squares: That of a covariate or a term is adjusted for the blocks and all the others,
            and that of the blocks for nothing. Lenth's error has none.
        mean_square: The sum of squares over the degrees of freedom, or Lenth's variance.
        statistic: The F statistic for no effect. The blocks and the errors have none.
        denominator_df: The degrees of freedom of the error in that test.
        p_value: That of the test.
    """

    outcome: str
    subgroup: Any
    name: str
    df: float
    sum_of_squares: float | None
    mean_square: float
    statistic: float | None = None
    denominator_df: float | None = None
    p_value: float | None = None

    def _cells(self) -> list[str]:
        """Its text under each heading."""
        numbers = (self.sum_of_squares, self.mean_square, self.statistic)
        return [
            self.name,
            _degrees(self.df),
            *("" if value is None else f"{value:.6g}" for value in numbers),
            "" if self.denominator_df is None else _degrees(self.denominator_df),
            "" if self.p_value is None else p_text(self.p_value),
        ]


def sources_of(
    outcome: str, subgroup: Any, anova: Anova, order: Int[np.ndarray, " terms"]
) -> tuple[Source, ...]:
    """The blocks, and then from the top each level's terms, in this order, and its error."""

    def row(name: str, df: Any, squares: Any, *test: Any) -> Source:
        numbers = map(float, (df, squares, squares / df, *test))
        return Source(outcome, subgroup, name, *numbers)

    rows = [row("blocks", anova.block_df, anova.block_sum_of_squares)] if anova.block_df else []
    places = [" within clusters", " between clusters"] if len(anova.error_df) > 1 else [""]
    tests = np.column_stack([anova.statistic, anova.denominator_df, anova.p_value])
    for level, place in reversed(list(enumerate(places))):
        for k in order[((anova.level == level) & (anova.df > 0))[order]].tolist():
            test = tests[k] if anova.denominator_df[k] else ()
            rows.append(row(anova.terms[k], anova.df[k], anova.sum_of_squares[k], *test))
        if df := anova.error_df[level]:
            error = row(f"error{place}", df, df * anova.error_variance[level])
            if anova.is_lenth[level]:
                error = error._replace(name=f"Lenth's {error.name}", sum_of_squares=None)
            rows.append(error)
    return tuple(rows)


def tables_of(sources: Sequence[Source]) -> dict[str, list[list[str]]]:
    """The rows of each outcome and subgroup as text, by the table's caption."""
    tables: dict[str, list[list[str]]] = {}
    for source in sources:
        tables.setdefault(f"{title(source)}, analysis of variance", []).append(source._cells())
    return tables


def _degrees(df: float) -> str:
    return f"{df:.1f}".removesuffix(".0")
