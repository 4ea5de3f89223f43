"""What an analysis recognised and ran, and the sentences that say it."""

from typing import Any, NamedTuple

from jaxtuples._messages.text import listing, roman
from jaxtuples.contrasts import Factors
from jaxtuples.numpy._analysis._estimand import Estimand

_POPULATIONS = {
    "units": "the population that the units were drawn from",
    "sample": "the units in this sample",
    "blocks": "the population that whole blocks were drawn from",
}
_ASSUMPTION = (
    "It assumes that each effect is the same in every block, and that all units have one variance, "
    "whatever their arm. Randomization does not make that true."
)


class Method(NamedTuple):
    """What was recognised and what ran. No `neighbours` means the order of the block labels.

    `variance` is the one that `auto` took, if it took one throughout. `counts` is None for blocks
    of mixed make-up, and `null` has a value for each effect unless all are the same. A fraction
    has `generators` and a `resolution`. `confounded` effects cannot be estimated within blocks.
    With `redrawn`, the randomization test drew a balanced design again, and did not shuffle.
    """

    variance: str
    alpha: float
    arms: tuple[Any, ...]
    counts: tuple[int, ...] | None
    factors: dict[str, tuple[Any, ...]]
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
    null: float | dict[str, float]
    guessed: tuple[str, ...]
    blocked: bool = True
    blocks_hold_fractions: bool = False
    generators: tuple[str, ...] = ()
    resolution: int | None = None
    confounded: tuple[str, ...] = ()
    partly_confounded: tuple[str, ...] = ()
    redrawn: bool = False

    def arm_name(self, arm: int) -> str:
        """An arm's label, or its factors' levels."""
        if not self.factors:
            return str(self.arms[arm])
        return Factors.of(self.factors).arm_name(self.arms[arm])

    def describe(self, estimand: Estimand | None = None) -> list[str]:
        """Sentences for the foot of a table."""
        kind = "simultaneous " * (self.multiplicity == "max_t")
        estimand = estimand or Estimand()
        population = "the compliers among " * self.compliers + _POPULATIONS[self.population]
        whose = estimand.describe(
            population, weighted=self.weighted, has_interactions=len(self.factors) > 1
        )
        lines = [
            f"Variance: {self.variance}, with {100 * (1 - self.alpha):g}% {kind}intervals.",
            *([_ASSUMPTION] if self._is_pooled else whose),
            self._blocks(),
            *self._factorial(estimand),
        ]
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
        elif self.blocked and not self._is_pooled:
            lines.append("This variance uses no neighbours.")
        if self.adjusted_for:
            how = ", by cross-fitting" * (self.adjustment == "cross_fit")
            lines.append(f"Adjusted for {listing(self.adjusted_for, 20)}{how}.")
        if self.null != (usual := estimand.no_effect):
            each = self.null.items() if isinstance(self.null, dict) else [("all", self.null)]
            values = [f"{value:g} for {name}" for name, value in each if value != usual]
            rest = f", and otherwise {usual:g}" * (len(values) < len(each))
            lines.append(f"Tests are against {listing(values, len(values))}{rest}.")
        if self.multiplicity:
            lines.append(f"Adjusted p: {self.multiplicity}, over all the effects.")
        if self.draws:
            kind = "shuffles" + " in blocks" * self.blocked
            kind = "draws of the balanced design" if self.redrawn else kind
            lines.append(f"Randomization p: {self.draws:,} {kind}, seed {self.seed}.")
        return lines

    @property
    def _is_pooled(self) -> bool:
        return self.variance == "pooled"

    def _blocks(self) -> str:
        whole = " (whole clusters)" * self.clustered
        if not self.blocked:
            return f"There are no blocks: units{whole} are taken to be completely randomized."
        if self._is_pooled:
            equally = ", where clusters count equally" * self.clustered
            return f"Effects are estimated by least squares within blocks{equally}."
        if self.blocks_hold_fractions:
            return f"Each block holds a regular fraction of the arms{whole}."
        if self.counts is None:
            return f"Each block is weighted by its size{whole}."
        parts = [f"{n} in arm {arm}" for n, arm in zip(self.counts, self.arms, strict=True)]
        make_up = f"{sum(self.counts)} units" if self.factors else listing(parts)
        return f"Each block holds {make_up}{whole}."

    def _factorial(self, estimand: Estimand) -> list[str]:
        steps = [
            f"{name} from {base} to {' or '.join(map(str, others))}"
            for name, (base, *others) in self.factors.items()
        ]
        lines = [f"Effects are of moving {listing(steps, 30)}."] * bool(steps)
        if len(steps) > 1 and max(map(len, self.factors.values())) > 2 and not estimand.is_ratio:
            lines.append("An interaction of k factors is a difference of differences over 2^(k-1).")
        if self.resolution:
            lines.append(
                f"The arms are a regular fraction of resolution {roman(self.resolution)}, with "
                f"{listing(self.generators, 30)}. Each estimate includes its aliases."
            )
        if self.confounded:
            lost = listing(self.confounded, 32) + ", and their aliases" * bool(self.resolution)
            cause = ", the covariates or empty cells" * self._is_pooled
            lines.append(f"Confounded with the blocks{cause}, and not estimated: {lost}.")
        if self.partly_confounded:
            some = listing(self.partly_confounded, 32)
            lines.append(f"Confounded with some blocks, and estimated from the others: {some}.")
        return lines
