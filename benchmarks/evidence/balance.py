"""Balanced tuples with cross-fitting, beside the paper's design and test."""

import argparse
import functools
import itertools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import jaxtuples as jt
from benchmarks._inputs import school_columns
from benchmarks._timing import print_header, print_row, race
from jaxtuples.paper import schools
from jaxtuples.simulation import Scenario, simulate_scenarios

KEY, UNITS, NOISE, FACTORS = jax.random.key(0), 1280, 0.1, range(1, 7)
RUN: dict[str, Any] = {"replications": 5000, "assignments": 5}
DESIGNS = {"paper": jt.designs.MatchedTuples, "ours": jt.designs.BalancedTuples}


def effects(factors: int) -> jt.contrasts.Contrast:
    """Factor 1's effect; factor 2's, which varies with the covariates; and their interaction."""
    terms = [(1,), (2,), (1, 2)] if factors > 1 else [(1,)]
    return jt.contrasts.stack(*(jt.contrasts.effect(factors, *term) for term in terms))


def on_schools(x: np.ndarray, y: np.ndarray, figure: Path | None) -> None:
    """The process of the paper's Table 6, with an effect of 0.1."""
    print_header(
        "Covariates", "K", "MSE, paper", "MSE, ours", "Power, paper", "Power, ours", "Sizes"
    )
    for covariates in (1, 4, 9):
        method, scenarios = "sort" if covariates == 1 else "quick", {}
        for factors in FACTORS:
            dgp = jt.dgps.Calibrated(
                x, y, factors=factors, tau=0.1, observed=covariates, noise_variance=NOISE
            )
            for name, design in DESIGNS.items():
                chosen = design(2**factors, method=method)
                scenarios[factors, name] = Scenario(dgp, chosen, effects(factors))
        results = simulate_scenarios(KEY, scenarios, units=UNITS, **RUN).diagnose()
        floor = 4 * (NOISE + np.mean(np.square(scenarios[1, "ours"].dgp.source.latent))) / UNITS
        for factors in FACTORS:
            both = [results[factors, name] for name in DESIGNS]
            print_row(
                covariates,
                factors,
                *(f"{result.mse.value[0] / floor:.2f}" for result in both),
                *(f"{result.rejection_rate.value[0]:.3f}" for result in both),
                ", ".join(f"{1 - covered:.3f}" for covered in np.asarray(both[1].coverage.value)),
            )
        jax.clear_caches()
    if figure is not None:
        draw(
            {name: [results[k, name].rejection_rate.value[0] for k in FACTORS] for name in DESIGNS},
            figure,
        )


def draw(power: dict[str, list[Any]], path: Path) -> None:
    """Power against the number of factors."""
    axes = (figure := Figure((5.5, 3.2), layout="constrained")).subplots()
    axes.plot(FACTORS, power["ours"], "o-", label="Balanced tuples, cross-fitted")
    axes.plot(FACTORS, power["paper"], "s--", label="The paper's matched tuples and test")
    axes.set(xlabel="Factors, K", ylabel="Power of a 5% test", ylim=(0, 1.04))
    axes.set_title("1,280 schools, 9 covariates", fontsize="medium")
    axes.legend(frameon=False, loc="lower left")
    figure.savefig(path, dpi=130)


def _processes() -> dict[str, tuple[Callable[..., jax.Array], Any, dict[str, Any]]]:
    """Each has no effect on average, and its covariates, and any other settings."""
    rng = np.random.default_rng(0)
    skewed, outlying = rng.lognormal(size=(20_000, 7)), rng.normal(size=(960, 7))
    skewed, outlying[0] = (skewed - skewed.mean(0)) / skewed.std(0), 15
    outlying -= outlying.mean(0)
    slopes = jnp.asarray(rng.normal(size=(32, 7)) / 2)

    def varying(effect: Callable[[jax.Array], jax.Array]) -> Callable[..., jax.Array]:
        return lambda x, arm, noise: x.sum(1) + (arm >= 16) * effect(x) + noise

    def curved(x: jax.Array, arm: jax.Array, noise: jax.Array) -> jax.Array:
        return 2 * jnp.cos(2 * x[:, 0]) + 2 * x[:, 1] * x[:, 2] + noise

    linear = varying(lambda x: x[:, 0] + 2 * x[:, 1])
    return {
        "An effect linear in 7 covariates": (linear, 7, {}),
        "A quadratic effect, with those features": (
            varying(lambda x: x[:, 0] ** 2 - 1 + x[:, 1] * x[:, 2]),
            3,
            {"features": "quadratic"},
        ),
        "An outcome that no line fits": (curved, 7, {}),
        "30 useless covariates": (lambda x, arm, noise: noise, 30, {}),
        "Slopes that differ by arm": (
            lambda x, arm, noise: (x * slopes[arm]).sum(1) + noise,
            7,
            {},
        ),
        "Skewed covariates": (linear, skewed, {}),
        "An outlier of 15 SD": (linear, outlying, {}),
        "10 blocks": (linear, 7, {"units": 320}),
    }


def on_others() -> None:
    """A main effect at K = 5, with 960 units."""
    print_header("Process", "MSE over matched tuples'", "Bias in its Monte Carlo errors", "Size")
    for name, (outcome, covariates, options) in _processes().items():
        dgp = jt.dgps.FromFunction(outcome, arms=32, covariates=covariates, means=np.zeros(32))
        designs = {
            "paper": jt.designs.MatchedTuples(32, method="quick"),
            "ours": jt.designs.BalancedTuples(32, method="quick", features=options.get("features")),
        }
        main, units = jt.contrasts.effect(5, 1), options.get("units", 960)
        studies = jt.simulate(KEY, dgp, designs, main, units=units, **RUN)
        result = studies.diagnose(baseline="paper")["ours"]
        print_row(
            name,
            "{:.3f} ({:.3f})".format(*np.ravel(result.mse_ratio)),
            f"{(result.bias.value / result.bias.mc_se)[0]:.1f}",
            f"{result.rejection_rate.value[0]:.3f}",
        )
        jax.clear_caches()


def timings(x: np.ndarray, y: np.ndarray) -> None:
    """Whole replications under the default matcher, in turns."""
    print_header("Covariates", "K", "Matched tuples (ms)", "Ours (ms)", "Ratio", "Compile (s)")
    for covariates, factors in [(1, 2), *itertools.product((4, 9), (2, 6))]:
        dgp = jt.dgps.Calibrated(x, y, factors=factors, observed=covariates)
        run = functools.partial(jt.simulate, KEY, dgp, units=UNITS, replications=256)
        jobs = {
            name: functools.partial(run, design(2**factors), jt.contrasts.effect(factors, 1))
            for name, design in DESIGNS.items()
        }
        paper, ours = race(jobs, rounds=3).values()
        each = (f"{1e3 * timing.warm / 256:.2f}" for timing in (paper, ours))
        print_row(
            covariates, factors, *each, f"{ours.warm / paper.warm:.2f}", f"{ours.compilation:.1f}"
        )


def main() -> None:
    """Print the tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["schools", "others", "time"])
    parser.add_argument("--data", type=Path, help="the schools file")
    parser.add_argument("--figure", type=Path, help="where to draw power against K")
    options = parser.parse_args()
    x, y = schools(school_columns(options.data))
    if "schools" in options.parts:
        on_schools(x, y, options.figure)
    if "others" in options.parts:
        on_others()
    if "time" in options.parts:
        timings(x, y)


if __name__ == "__main__":
    main()
