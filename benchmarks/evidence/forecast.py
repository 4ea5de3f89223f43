"""How often the forecast's interval holds the units that a design truly needs."""

import argparse
import functools
import itertools
from collections.abc import Callable

import jax
import numpy as np
from scipy import optimize, special

import jaxtuples.numpy as jtn
from benchmarks._timing import print_header, print_row
from jaxtuples.matching import Matcher, Matching

# Balancing is left out: its truth would need a simulation of the design itself.
DESIGNS = {"complete": 2, "matched_tuples": 2, "replicates": 4, "tuned": 2}  # Units in a block.
EFFECT, TARGET, ALPHA = 0.3, 0.8, 0.05
ROWS, SHARES = (20, 50, 200), {"weak": 0.1, "strong": 0.8}
NOISES = {
    "normal": lambda rng, rows: rng.normal(size=rows),
    "skewed": lambda rng, rows: rng.exponential(size=rows) - 1,
}
Spread = Callable[[int], np.ndarray]


def signal(x: np.ndarray) -> np.ndarray:
    """A line in the first covariate and a parabola in the last, with variance 1."""
    return (x[:, 0] + (x[:, -1] ** 2 - 1) / 2) / 1.5**0.5


def spread(covariates: int, weights: np.ndarray | None, drawn: int) -> Spread:
    """The true signal's variance within blocks of 2 and of 4, in fresh samples of a given size."""
    matcher = Matcher("sort" if covariates == 1 else "pairing", None, weights, None, 1)

    @functools.cache
    def at(units: int) -> np.ndarray:
        each = []
        for x in np.random.default_rng(units).normal(size=(drawn // units, units, covariates)):
            blocks = map(Matching(matcher, jax.numpy.asarray(x)).blocks, (2, 4))
            each.append([signal(x)[np.asarray(b)].var(1, ddof=1).mean() for b in blocks])
        return np.mean(each, 0)

    return at


def truth(design: str, share: float, within: Spread) -> float:
    """The units, not rounded, at which the design's test has the target power."""

    def needed(units: int) -> float:
        pairs, fours = (1, 1) if design == "complete" else within(units)
        left = (fours, fours) if design == "replicates" else (pairs, (pairs + 3 * fours) / 4)
        deviations = np.sqrt(1 - share + share * np.array(left))
        quantiles = special.ndtri([TARGET, 1 - ALPHA / 2])
        # Student's t costs half the squared critical value, in degrees of freedom.
        for_t = quantiles[1] ** 2 / 2 * (1 if design == "complete" else 2)
        return (2 * deviations @ quantiles / EFFECT) ** 2 + for_t

    # Start where perfect matching would do, and double until there are enough units.
    size = 2 ** int(np.log2((1 - share) * (2 * 2.8 / EFFECT) ** 2))
    while needed(2 * size) > 2 * size:
        size *= 2
    grid, needs = np.log([size, 2 * size]), [needed(size), needed(2 * size)]
    return optimize.brentq(lambda n: np.interp(np.log(n), grid, needs) - n, 1, 2 * size)


def cell(
    rows: int, covariates: int, noise: str, share: float, plain: Spread, pilots: int
) -> list[str]:
    """Each design's coverage; then, for matched tuples, the shortfalls and the interval's span."""
    rng = np.random.default_rng([rows, covariates, list(NOISES).index(noise), int(100 * share)])
    results = []
    for seed in range(pilots):
        x = rng.normal(size=(rows, covariates))
        y = share**0.5 * signal(x) + (1 - share) ** 0.5 * NOISES[noise](rng, rows)
        table = jtn.power(x, y, arms=2, effect=EFFECT, units=200, seed=seed)
        # The tuned design is the one with this pilot's weights, so its truth varies too.
        weights = np.array(list(table.weights.values()))
        tuned = plain if covariates == 1 else spread(covariates, weights, 1024)
        true = [truth(name, share, tuned if name == "tuned" else plain) for name in DESIGNS]
        blocks = np.array(list(DESIGNS.values()))
        ends = np.transpose([table.required_units_interval[name] for name in DESIGNS])
        results.append([*ends, np.ceil(true / blocks) * blocks])
    low, high, true = np.swapaxes(results, 0, 1)
    rates = [*((low <= true) & (true <= high)).mean(0), (high < true).mean(0)[1]]
    return [*(f"{100 * rate:.0f}" for rate in rates), f"{np.median(high / low, 0)[1]:.1f}"]


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--covariates", type=int, default=1)
    parser.add_argument("--pilots", type=int, default=100, help="in each row of the table")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)  # The truth then reuses the forecast's matchers.
    plain = spread(options.covariates, None, 16_384)
    print_header("Rows", "Noise", "Signal", *DESIGNS, "Needs more", "Upper / lower")
    for rows, noise, strength in itertools.product(ROWS, NOISES, SHARES):
        figures = cell(rows, options.covariates, noise, SHARES[strength], plain, options.pilots)
        print_row(rows, noise, strength, *figures)


if __name__ == "__main__":
    main()
