"""How often the interval of a search holds the exact answer.

A search for a sample size compiles, so the first table gives the same steering the sufficient
statistics of tests whose power is known. The second runs the whole of `detectable_effect`.
"""

import argparse
import math
import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from scipy import optimize, stats

import jaxtuples as jt
from benchmarks._timing import print_header, print_row
from jaxtuples._messages.status import Status
from jaxtuples.simulation import Search
from jaxtuples.simulation._planning import Rows
from jaxtuples.simulation._searching._point import Prepared
from jaxtuples.simulation._searching._steering import Axis, Steering


class Case(NamedTuple):
    """A t test of two equal arms, of which a share `fails`. `shift` gives its noncentralities."""

    shift: Callable[[float], np.ndarray]
    power: float = 0.8
    fails: Callable[[float], float] = lambda _: 0

    def exact(self, units: float) -> float:
        """The power of the weakest contrast."""
        test = stats.nct(units - 2, np.min(self.shift(units)))
        critical = stats.t.isf(0.025, units - 2)
        return (1 - self.fails(units)) * (test.sf(critical) + np.nan_to_num(test.cdf(-critical)))

    def answer(self) -> int:
        """The least even number of units that has the power."""
        root = optimize.bisect(lambda units: self.exact(units) - self.power, 4, 1e5)
        return 2 * math.ceil(root / 2)

    def search(self, seed: int) -> Search:
        """As `required_units` steers."""
        rng = np.random.default_rng(seed)

        def prepare(units: float, _start: int) -> Prepared:
            def replicate(done: int, count: int) -> Rows:
                shift = np.atleast_1d(self.shift(units))
                shape = count - done, len(shift)
                error = (rng.chisquare(units - 2, shape) / (units - 2)) ** 0.5
                status = (rng.random(shape[0]) < self.fails(units)) * Status.NOT_FINITE
                df = np.broadcast_to(units - 2, shape)
                return Rows(shift + rng.normal(size=shape), error, df, status)

            return replicate, units

        steering = Steering(prepare, Axis(8, 100_000, 2), self.power, 0.05, 0.05)
        steering.add(256)
        return steering.finish()


def usual(*effects: float) -> Callable[[float], np.ndarray]:
    """Effects in standard deviations."""
    return lambda units: np.array(effects) * units**0.5 / 2


CASES = {
    "An effect of 1.5 SD": Case(usual(1.5)),
    "0.5 SD": Case(usual(0.5)),
    "0.1 SD": Case(usual(0.1)),
    "0.025 SD": Case(usual(0.025)),
    "0.2 SD, for 50% power": Case(usual(0.2), 0.5),
    "0.2 SD, for 99% power": Case(usual(0.2), 0.99),
    "Three equal effects and a larger one": Case(usual(0.2, 0.2, 0.2, 0.6)),
    "A variance that falls as the root of the size": Case(lambda units: 0.45 * units**0.25),
    "A variance that has a floor": Case(lambda units: 0.2 / (4 / units + 0.002) ** 0.5),
    "Replications that fail in small samples": Case(usual(0.3), fails=lambda n: np.exp(-n / 400)),
    "Failures that decide the answer": Case(usual(0.2), fails=lambda n: np.exp(-n / 3000)),
    "A power that levels off at 85%": Case(usual(0.2), fails=lambda _: 0.15),
}


def outcome(x: jax.Array, arm: jax.Array, noise: jax.Array, effect: jax.Array) -> jax.Array:
    """Normal, and the same in both arms but for the effect."""
    return effect * arm + noise


def shifted(effect: float) -> jt.dgps.Process:
    """The process with that effect."""
    return jt.dgps.FromFunction(outcome, arms=2, parameters={"effect": effect})


def paired_answer(pairs: int) -> float:
    """The effect at which the paired t test has 80% power."""
    critical = stats.t.isf(0.025, pairs - 1)
    power = stats.nct(pairs - 1, np.linspace(2.5, 4, 3001))
    return np.interp(0.8, power.sf(critical), power.args[1]) * (2 / pairs) ** 0.5


def report(name: str, answer: float, found: list[Search]) -> None:
    """One row."""
    print_row(
        name,
        f"{answer:,}" if isinstance(answer, int) else f"{answer:.4f}",
        f"{np.mean([each.interval[0] <= answer <= each.interval[1] for each in found]):.1%}",
        f"{np.mean([each.converged for each in found]):.1%}",
        f"{np.mean([len(each.tried) for each in found]):.1f}",
        f"{np.median([sum(point.replications for point in each.tried) for each in found]):,.0f}",
    )


def main() -> None:
    """Print both tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--searches", type=int, default=400, help="in each row of the first table")
    count = parser.parse_args().searches
    warnings.simplefilter("ignore", jt.simulation.SearchWarning)
    columns = "Answer", "Covered", "Converged", "Values tried", "Replications"
    print_header("`required_units`", *columns)
    for name, case in CASES.items():
        report(name, case.answer(), list(map(case.search, range(count))))
    print_header("`detectable_effect`", *columns)
    design, estimator = jt.designs.MatchedTuples(2), jt.estimators.Blocked(population="blocks")
    for pairs in (5, 50):
        options = {"units": 2 * pairs, "estimator": estimator}
        found = [
            jt.simulation.detectable_effect(key, shifted, design, [-1, 1], **options)
            for key in jax.random.split(jax.random.key(pairs), count // 2)
        ]
        report(f"The paired t test with {pairs} pairs", paired_answer(pairs), found)


if __name__ == "__main__":
    main()
