"""What an analysis records beside its table, and the sentences that say it."""

from typing import Any, NamedTuple

from jaxtuples._text import counted, listing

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
_POPULATIONS = {
    "units": "the population that the units were drawn from",
    "sample": "the units in this sample",
    "blocks": "the population that whole blocks were drawn from",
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
        ran = f" Ran {', '.join(served)}{self.reason}." * (len(served) > 1 or bool(self.reason))
        return (
            f"{title(self)}: {counted(self.blocks, 'block')} and {counted(self.units, 'unit')}. "
            f"Left out: {', '.join(gone) or 'none'}.{ran}"
        )


class ArmSummary(NamedTuple):
    """Each arm's unadjusted mean, the rows behind it, and their share of those that were asked."""

    outcome: str
    subgroup: Any
    means: tuple[float, ...]
    counts: tuple[int, ...]
    response_rates: tuple[float, ...]

    def describe(self, method: "Method") -> str:
        """A line for the foot of a table."""
        shows_rates = min(self.response_rates) < 1
        parts = [
            f"{method.arm_name(arm)} {self.means[arm]:.6g} (n = {self.counts[arm]:,}"
            + f", response rate {self.response_rates[arm]:.1%}" * shows_rates
            + ")"
            for arm in range(min(len(self.means), _MOST_ARMS_SHOWN))
        ]
        more = len(self.means) - len(parts)
        return f"{title(self)}, arm means: {'; '.join(parts)}{f'; {more:,} more' * bool(more)}."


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
        parts = ["too few blocks for a Wald test"]
        if self.p_value is not None:
            parts = [f"Wald statistic {self.statistic:.3f}, p {p_text(self.p_value)}"]
        if self.p_randomization is not None:
            parts.append(f"randomization p {p_text(self.p_randomization)}")
        return f"{title(self)}: joint test of {listing(self.names)}: {', '.join(parts)}."


class Method(NamedTuple):
    """What was recognised and what ran. No `neighbours` means the order of the block labels.

    `variance` is the one that `auto` took, if it took one throughout. `counts` is None for blocks
    of mixed make-up, and `null` has a value for each effect unless all are the same.
    """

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
    uses_neighbours: bool
    population: str
    adjustment: str
    weighted: bool
    compliers: bool
    null: float | tuple[float, ...]
    guessed: tuple[str, ...]

    def arm_name(self, arm: int) -> str:
        """An arm's label, or its factors' levels."""
        if not self.factors:
            return str(self.arms[arm])
        bits = zip(self.factors.items(), format(arm, f"0{len(self.factors)}b"), strict=True)
        return " ".join(f"{name}={levels[int(bit)]}" for (name, levels), bit in bits)

    def describe(self) -> list[str]:
        """Sentences for the foot of a table."""
        kind, whole = "simultaneous " * (self.multiplicity == "max_t"), " (whole clusters)"
        lines = [
            f"Variance: {self.variance}, with {100 * (1 - self.alpha):g}% {kind}intervals.",
            f"Effects are {'weighted ' * self.weighted}averages over "
            f"{'the compliers among ' * self.compliers}{_POPULATIONS[self.population]}.",
        ]
        if self.counts is None:
            lines.append(f"Each block is weighted by its size{whole * self.clustered}.")
        else:
            parts = [f"{n} in arm {arm}" for n, arm in zip(self.counts, self.arms, strict=True)]
            make_up = f"{sum(self.counts)} units" if self.factors else listing(parts)
            lines.append(f"Each block holds {make_up}{whole * self.clustered}.")
        if self.factors:
            steps = [f"{name} from {low} to {high}" for name, (low, high) in self.factors.items()]
            lines.append(f"Effects are of moving {listing(steps, 20)}.")
        if self.guessed:
            what = (
                f"The low level of {listing(self.guessed, 20)}"
                if self.factors
                else f"The control, {self.arms[0]},"
            )
            lines.append(f"{what} is only a guess: it comes first. Name it if that is wrong.")
        if self.uses_neighbours:
            rule = f"are matched on {listing(self.neighbours)}"
            lines.append(
                f"Neighbours {rule if self.neighbours else 'follow the order of the block labels'}."
            )
        else:
            lines.append("This variance uses no neighbours.")
        if self.adjusted_for:
            how = ", by cross-fitting" * (self.adjustment == "cross_fit")
            lines.append(f"Adjusted for {listing(self.adjusted_for, 20)}{how}.")
        if self.null:
            values = self.null if isinstance(self.null, tuple) else [self.null]
            lines.append(f"Tests are against {listing([f'{value:g}' for value in values])}.")
        if self.multiplicity:
            lines.append(f"Adjusted p: {self.multiplicity}, over all the effects.")
        if self.draws:
            lines.append(f"Randomization p: {self.draws:,} shuffles in blocks, seed {self.seed}.")
        return lines


def title(record: Sample | ArmSummary | FirstStage | JointResult) -> str:
    """The outcome, and any subgroup."""
    return record.outcome + ("" if record.subgroup is None else f", subgroup {record.subgroup}")


def p_text(p_value: float) -> str:
    """Four decimals."""
    return "<0.0001" if p_value < 1e-4 else f"{p_value:.4f}"
