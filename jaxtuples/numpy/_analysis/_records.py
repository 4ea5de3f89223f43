"""What an analysis records beside its table, and the sentences that say it."""

from typing import Any, NamedTuple

from jaxtuples._messages.text import counted, listing
from jaxtuples.numpy._analysis._method import Method

_REASONS = {
    "leftover": "left over by the design",
    "irregular": "in blocks of another make-up",
    "missing": "with a missing value",
    "incomplete_block": "in a block with a missing value",
    "no_weight": "with a weight of 0",
}
_FORMULAS = {
    "tuples": "tuples",
    "contrast_pairs": "contrast_pairs",
    "within_blocks": "the variance within each block",
    "between_blocks": "the variance between blocks",
}
_MOST_ARMS_SHOWN = 16


class Sample(NamedTuple):
    """The blocks and rows behind one outcome in one subgroup.

    Attributes:
        outcome: The name of the outcome.
        subgroup: The subgroup's label, or None.
        blocks: The number of blocks used, without that of any leftovers.
        units: The number of rows used.
        left_out: The number of rows that were left out, for each reason.
        formulas: The number of blocks that each variance formula served.
        reason: The end of a sentence that says why those formulas ran.
    """

    outcome: str
    subgroup: Any
    blocks: int
    units: int
    left_out: dict[str, int]
    formulas: dict[str, int]
    reason: str

    def describe(self) -> str:
        """A line for the foot of a table."""
        gone = [f"{n:,} {_REASONS[reason]}" for reason, n in self.left_out.items() if n]
        served = [
            f"{_FORMULAS[name]} for {counted(n, 'block')}" for name, n in self.formulas.items()
        ]
        blocks = f"{counted(self.blocks, 'block')} and " * bool(self.blocks)
        ran = f" Ran {', '.join(served)}{self.reason}." * (len(served) > 1 or bool(self.reason))
        return (
            f"{title(self)}: {blocks}{counted(self.units, 'unit')}. "
            f"Left out: {', '.join(gone) or 'none'}.{ran}"
        )


class ArmSummary(NamedTuple):
    """The arms of one outcome in one subgroup, in the order of `Method.arms`.

    Attributes:
        outcome: The name of the outcome, with the level of any quantile.
        subgroup: The subgroup's label, or None.
        means: Each arm's mean, not adjusted for covariates. Under the pooled variance it takes no
            account of the blocks, and is None for an arm with no rows.
        counts: The number of rows behind each mean.
        response_rates: The share of each arm's rows that have an outcome.
    """

    outcome: str
    subgroup: Any
    means: tuple[Any, ...]
    counts: tuple[int, ...]
    response_rates: tuple[float, ...]

    def describe(self, method: Method) -> str:
        """A line for the foot of a table, in which the analysis's `method` names the arms."""
        return self._describe(method, "means")

    def _describe(self, method: Method, kind: str) -> str:
        shows_rates = min(self.response_rates) < 1
        parts = [
            f"{method.arm_name(arm)} {_value(self.means[arm])} (n = {self.counts[arm]:,}"
            + f", response rate {self.response_rates[arm]:.1%}" * shows_rates
            + ")"
            for arm in range(min(len(self.means), _MOST_ARMS_SHOWN))
        ]
        more = len(self.means) - len(parts)
        return f"{title(self)}, arm {kind}: {'; '.join(parts)}{f'; {more:,} more' * bool(more)}."


class Gap(NamedTuple):
    """Rows that have an outcome, but lack a covariate, a weight, a denominator or their take-up.

    Attributes:
        column: What they lack.
        rows: How many they are.
        is_filled: Whether the value was filled in. Otherwise the rows were left out.
    """

    column: str
    rows: int
    is_filled: bool

    def _describe(self) -> str:
        fate = "they are left out, but count as having responded"
        if self.is_filled:
            fate = "it is filled in with its median, and its absence is adjusted for too"
        return f"{self.column} is missing in {counted(self.rows, 'row')} with an outcome: {fate}."


class FirstStage(NamedTuple):
    """The effect of assignment on what was received, for one effect on compliers.

    Attributes:
        outcome: The name of the outcome.
        subgroup: The subgroup's label, or None.
        name: The name of the effect.
        estimate: The effect on what was received.
        std_error: Its standard error.
        is_weak: Whether its F statistic is under 100. The table then shows Anderson and Rubin's
            test and interval, which stay valid however weak the take-up is.
        anderson_rubin: The one or two intervals of effects on compliers that their test accepts.
    """

    outcome: str
    subgroup: Any
    name: str
    estimate: float
    std_error: float
    is_weak: bool
    anderson_rubin: tuple[tuple[float, float], ...]

    def describe(self) -> str:
        """A line for the foot of a table."""
        effect = f"{self.estimate:.4g} ({self.std_error:.4g})"
        line = f"{title(self)}: first stage of {self.name}: {effect}."
        spans = " and ".join(f"{low:.6g} to {high:.6g}" for low, high in self.anderson_rubin)
        weak = f" Take-up is weak (F under 100), so p is Anderson-Rubin's, with the set {spans}."
        return line + weak * self.is_weak


class JointResult(NamedTuple):
    """A test that several effects all equal their null.

    Attributes:
        outcome: The name of the outcome, with the level of any quantile.
        subgroup: The subgroup's label, or None.
        names: The effects that were tested.
        statistic: Wald's statistic, or None where there are too few blocks for it.
        p_value: Its p-value, or None likewise.
        p_randomization: The p-value of the randomization test, if there was one.
    """

    outcome: str
    subgroup: Any
    names: tuple[str, ...]
    statistic: float | None
    p_value: float | None
    p_randomization: float | None

    def describe(self) -> str:
        """A line for the foot of a table."""
        return f"{title(self)}: joint test of {listing(self.names)}: {_tests(self)}."


class TermTest(NamedTuple):
    """A joint test of the effects that make up one main effect or interaction.

    Attributes:
        outcome: The name of the outcome, with the level of any quantile.
        subgroup: The subgroup's label, or None.
        term: The name of the main effect or interaction.
        effects: How many effects it has.
        statistic: Wald's statistic, or None where there are too few blocks for it.
        p_value: Its p-value, or None likewise.
        p_randomization: The p-value of the randomization test, if there was one.
    """

    outcome: str
    subgroup: Any
    term: str
    effects: int
    statistic: float | None
    p_value: float | None
    p_randomization: float | None

    def describe(self) -> str:
        """A line for the foot of a table."""
        return f"{title(self)}: {self.term} ({counted(self.effects, 'effect')}): {_tests(self)}."


def _value(value: float | None) -> str:
    return "none" if value is None else f"{value:.6g}"


def _tests(record: JointResult | TermTest) -> str:
    parts = ["too few blocks for a Wald test"]
    if record.p_value is not None:
        parts = [f"Wald statistic {record.statistic:.3f}, p {p_text(record.p_value)}"]
    if record.p_randomization is not None:
        parts.append(f"randomization p {p_text(record.p_randomization)}")
    return ", ".join(parts)


def title(record: Any) -> str:
    """A record's outcome, and any subgroup."""
    return record.outcome + ("" if record.subgroup is None else f", subgroup {record.subgroup}")


def p_text(p_value: float) -> str:
    """Four decimals."""
    return "<0.0001" if p_value < 1e-4 else f"{p_value:.4f}"
