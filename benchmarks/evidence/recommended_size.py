"""The power that `analyze`'s default test has at the size that `power` recommends."""

import argparse
import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from scipy import special, stats

import jaxtuples as jt
import jaxtuples.numpy as jtn
from benchmarks._timing import print_header, print_row

PILOT_ROWS, ALPHA = 2048, 0.05


class Case(NamedTuple):
    """`outcome(x, shift, noise)` has a mean that rises by `shift`."""

    outcome: Callable[..., Any]
    effect: float
    arms: int = 2
    covariates: int = 1
    designs: tuple[str, ...] = ("complete", "matched_tuples")

    def process(self) -> jt.dgps.Process:
        """The effect is in arm 1."""
        return jt.dgps.FromFunction(
            lambda x, arm, noise: self.outcome(x, self.effect * (arm == 1), noise),
            arms=self.arms,
            covariates=self.covariates,
            means=self.effect * (np.arange(self.arms) == 1),  # Only their difference is used.
        )

    def recommended(self) -> dict[str, tuple[int, float]]:
        """Each design's units, and its forecast power there."""
        # The pilot's points are evenly spread, so that its own sampling error plays no part.
        points = stats.qmc.Sobol(self.covariates + 1, scramble=False).random(PILOT_ROWS)
        points = np.random.default_rng(0).permutation(special.ndtri(points + 0.5 / PILOT_ROWS))
        x, y = points[:, 1:], np.asarray(self.outcome(points[:, 1:], 0, points[:, 0]))
        power = functools.partial(jtn.power, x, y, arms=self.arms, effect=self.effect, seed=0)
        sizes = power(units=400).required_units
        forecasts = power(units=list(sizes.values())).power
        return {name: (size, forecasts[name][i]) for i, (name, size) in enumerate(sizes.items())}


def linear(slope: float) -> Callable[..., Any]:
    """Normal noise about a plane."""
    return lambda x, shift, noise: slope * x.sum(1) + shift + noise


def event(rate: float) -> Callable[..., Any]:
    """Its chance runs from 0 to twice the rate as the covariate rises."""
    return lambda x, shift, noise: 1.0 * (ndtr(noise) < 2 * (rate + shift) * ndtr(x[:, 0]))


def lognormal(x: Any, shift: Any, noise: Any) -> Any:
    """With a skewness of 6."""
    return jnp.exp(0.5 * x[:, 0] + 0.75**0.5 * noise) + shift


def mostly_zero(x: Any, shift: Any, noise: Any) -> Any:
    """Like spending: four units in five have none."""
    return 5 * jnp.maximum(0.6 * x[:, 0] + 0.8 * noise - 0.84, 0) + shift


ALL = ("complete", "matched_tuples", "replicates", "balanced")
CASES = {
    "Normal, no signal": Case(linear(0), 2, designs=ALL),
    "Normal, strong signal": Case(linear(2), 1.5, designs=ALL),
    "Normal, four arms": Case(linear(1), 2, arms=4, designs=ALL),
    "Event, 2% to 5%": Case(event(0.02), 0.03),
    "Event, 1% to 10%": Case(event(0.01), 0.09),
    "Event, 5% to 1%": Case(event(0.05), -0.04),
    "Event, 10% to 50%": Case(event(0.1), 0.4),
    "Lognormal, large effect": Case(lognormal, 1.5),
    "Lognormal, small effect": Case(lognormal, 0.5),
    "Mostly zero": Case(mostly_zero, 1),
    "Normal, three covariates": Case(linear(1), 1, covariates=3),
}
BLOCKED = jt.estimators.Blocked()
BALANCED = jt.estimators.CrossFitted(jt.estimators.Blocked("contrast_pairs"))
DESIGNS = {
    "complete": (jt.designs.Complete, BLOCKED),
    "matched_tuples": (jt.designs.MatchedTuples, BLOCKED),
    "replicates": (lambda arms: jt.designs.MatchedTuples(arms, replicates=2), BLOCKED),
    "balanced": (jt.designs.BalancedTuples, BALANCED),
}


def simulated(case: Case, name: str, units: int, replications: int) -> float:
    """With the estimator that `analyze` runs for this design. A failure is no rejection."""
    design, estimator = DESIGNS[name]
    contrast = [-1, 1] + [0] * (case.arms - 2)
    options = {"estimator": estimator, "units": units, "replications": replications}
    study = jtn.simulate(case.process(), design(case.arms), contrast, seed=0, **options)
    critical = stats.t.isf(ALPHA / 2, study.df[:, 0])
    rejects = np.abs(study.estimate[:, 0]) > critical * study.std_error[:, 0]
    return float(np.mean(rejects & (study.status == jt.Status.OK)))


def analyzed(case: Case, units: int, experiments: int) -> float:
    """Matched tuples through `design` and `analyze` themselves."""
    rng, rejections = np.random.default_rng(0), 0
    for seed in range(experiments):
        x, noise = rng.normal(size=(units, case.covariates)), rng.normal(size=units)
        plan = jtn.design(x, case.arms, seed=seed)
        y = np.asarray(case.outcome(x, case.effect * (plan.arm == 1), noise))
        rejections += jtn.analyze(y, plan.arm, plan.block).p_value[0] < ALPHA
    return rejections / experiments


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=4000)
    parser.add_argument("--experiments", type=int, default=500, help="through analyze itself")
    options = parser.parse_args()
    warnings.filterwarnings("ignore", ".* has been compiled")  # Each cell is another program.
    print_header("Outcome", "Effect", *(f"`{name}`" for name in DESIGNS))
    for label, case in CASES.items():
        cells = dict.fromkeys(DESIGNS, "")
        for name, (units, forecast) in case.recommended().items():
            if name in case.designs:
                power = simulated(case, name, units, options.replications)
                cells[name] = f"{units:,}: {power:.2f} ({forecast:.2f})"
        print_row(label, case.effect, *cells.values())
    case = CASES["Normal, no signal"]
    power = analyzed(case, case.recommended()["matched_tuples"][0], options.experiments)
    print(f"\nThe first row's matched tuples, through design and analyze: {power:.3f}")


if __name__ == "__main__":
    main()
