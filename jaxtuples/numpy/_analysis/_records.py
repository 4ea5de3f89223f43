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
    """The blocks and rows behind one outcome in one subgroup, and the rows left out, by reason.

    `formulas` counts the blocks that each variance served, and `reason` says why `auto` chose so.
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
    """Each arm's unadjusted mean, the rows behind it, and their share of those that were asked.

    Under the pooled variance the means take no account of the blocks, and one of no rows is None.
    """

    outcome: str
    subgroup: Any
    means: tuple[Any, ...]
    counts: tuple[int, ...]
    response_rates: tuple[float, ...]

    def describe(self, method: Method, kind: str = "means") -> str:
        """A line for the foot of a table."""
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
    """The `rows` that have an outcome and lack `column`. They are filled in, or else left out."""

    column: str
    rows: int
    is_filled: bool

    def describe(self) -> str:
        """A line for the foot of a table."""
        fate = "they are left out, but count as having responded"
        if self.is_filled:
            fate = "it is filled in with its median, and its absence is adjusted for too"
        return f"{self.column} is missing in {counted(self.rows, 'row')} with an outcome: {fate}."


class FirstStage(NamedTuple):
    """A contrast's effect on what was received, and the intervals of its Anderson-Rubin set."""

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
    """A test that the named effects all equal their null.

    The Wald `statistic` and `p_value` are None where only the randomization test is possible.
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
    """A joint test of the `effects` that make up one main effect or interaction."""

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
