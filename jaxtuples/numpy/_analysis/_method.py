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
    """What an analysis recognised in the data, and what it ran.

    The fields are listed here by topic: the arms, the blocks, the estimates, and the tests.

    Attributes:
        arms: The arms' labels, with the control first. With factors, they are the cells' numbers.
        factors: Each factor's levels, with the base first.
        guessed: The columns whose control or base level was not named, and is only their first.
        generators: Those of a regular fraction, such as `D=A:B:C`.
        resolution: That of a regular fraction, or None.
        blocked: Whether blocks were given.
        clustered: Whether clusters were given.
        counts: Each arm's units in a block, or None unless all the blocks were taken to be alike.
        blocks_hold_fractions: Whether each block holds only a regular fraction of the arms.
        confounded: The effects that cannot be estimated within blocks, and are left out.
        partly_confounded: The effects that only some of the blocks can estimate.
        population: What the effects are averages over: `units`, `sample` or `blocks`.
        weighted: Whether there were sampling weights.
        compliers: Whether the effects are on those who took the treatment if assigned to it.
        adjusted_for: The covariates that were adjusted for.
        adjustment: How that was done: `linear` or `cross_fit`.
        variance: The one that was asked for, or the one that `auto` took if it took one throughout.
        uses_neighbours: Whether that variance compares neighbouring blocks.
        neighbours: The covariates on which blocks were paired. With none, their labels' order was.
        alpha: One less the coverage of the intervals.
        null: The value that all the effects were tested against, or each one's by name.
        multiplicity: The adjustment for several tests, or None.
        draws: The number of assignments in the randomization test, or None.
        seed: The seed of that test, or None.
        redrawn: Whether that test drew a balanced design again, and did not shuffle.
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
        """The label, or the factors' levels, of the `arm` at this position in `arms`."""
        if not self.factors:
            return str(self.arms[arm])
        return Factors.of(self.factors).arm_name(self.arms[arm])

    def describe(self, estimand: Estimand | None = None) -> list[str]:
        """Sentences for the foot of a table.

        Args:
            estimand: The analysis's own. Without it, effects are taken to be differences in means.
        """
        estimand, kind = estimand or Estimand(), "simultaneous " * (self.multiplicity == "max_t")
        return [
            f"Variance: {self.variance}, with {100 * (1 - self.alpha):g}% {kind}intervals.",
            *([_ASSUMPTION] if self._is_pooled else self._whose(estimand)),
            self._blocks(),
            *self._factorial(estimand),
            *self._choices(),
            *self._tests(estimand),
        ]

    @property
    def _is_pooled(self) -> bool:
        return self.variance == "pooled"

    def _whose(self, estimand: Estimand) -> list[str]:
        population = "the compliers among " * self.compliers + _POPULATIONS[self.population]
        return estimand._describe(
            population, weighted=self.weighted, has_interactions=len(self.factors) > 1
        )

    def _choices(self) -> list[str]:
        lines = []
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
        return lines

    def _tests(self, estimand: Estimand) -> list[str]:
        lines = []
        if self.null != (usual := estimand._no_effect):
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
        if len(steps) > 1 and max(map(len, self.factors.values())) > 2 and not estimand._is_ratio:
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
