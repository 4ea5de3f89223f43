"""Every design on the same processes: MSE, size, power and time, and the manual's figure."""

import argparse
import functools
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure
from PIL import Image

import jaxtuples as jt
from benchmarks._inputs import school_columns
from benchmarks._timing import print_header, print_row, race
from jaxtuples import designs
from jaxtuples.paper import schools

KEY, UNITS, REPLICATIONS = jax.random.key(0), 240, 5000
NEAR_MSE, NEAR_POWER = 1.1, 0.05  # What counts as level with the best.


class Result(NamedTuple):
    """The MSE is relative to complete randomization's."""

    mse: float
    size: float
    power: float


Results = dict[str, dict[str, Result]]


class Rows(jt.dgps.Source):
    """Distinct rows of a table. Drawn with replacement, twins would flatter matching."""

    x: Any
    y: Any

    def __call__(self, key: jax.Array, units: int) -> jt.dgps.Sample:
        rows = jax.random.choice(key, len(self.x), (units,), replace=False)
        return jt.dgps.Sample(self.x[rows], jnp.zeros(units), self.y[rows])


class Fixed(jt.dgps.Process):
    """Each row's own outcome, plus an effect in the upper half of the arms."""

    source: Rows
    effect: float
    arms: int = eqx.field(static=True)

    def outcomes(self, sample: jt.dgps.Sample, arm: jax.Array) -> jax.Array:
        return sample.latent + self.effect * (2 * arm >= self.arms)

    def means(self) -> jax.Array:
        return self.source.y.mean() + self.effect * (2 * jnp.arange(self.arms) >= self.arms)


def outcome(x: jax.Array, arm: jax.Array, noise: jax.Array, terms: jax.Array) -> jax.Array:
    """The `terms` weight a line, a curve, the noise's lean and the effect."""
    curve = 2 * jnp.cos(1.5 * x[:, 0]) + 2 * jnp.tanh(x[:, 1] * x[:, 2]) + jnp.abs(x[:, 1])
    noise *= jnp.exp(terms[2] * (2 * arm - 1) * x[:, 0])
    return terms[0] * x.sum(1) + terms[1] * curve + terms[3] * arm + noise


def processes(x: np.ndarray, y: np.ndarray) -> dict[str, jt.dgps.Process]:
    """Each effect gives the best designs a power of about 80%."""

    def made_up(*terms: float) -> jt.dgps.Process:
        known = {"parameters": {"terms": np.array(terms)}, "means": np.array([0, terms[3]])}
        return jt.dgps.FromFunction(outcome, arms=2, covariates=3, **known)

    rows = Rows(jnp.asarray(x), jnp.asarray((y - y.mean()) / y.std()))
    noise = jnp.asarray(np.random.default_rng(0).normal(size=(len(x), 10)))
    return {
        "Linear": made_up(1.0, 0, 0, 0.36),
        "Curved": made_up(0, 1.0, 0, 0.4),
        "Unequal noise": made_up(0, 0, 0.7, 0.5),
        "Useless": Fixed(Rows(noise[:, 1:], noise[:, 0]), 0.36, 2),
        "Schools": Fixed(rows, 0.1, 2),
        "Schools, 8 arms": Fixed(rows, 0.1, 8),
    }


def contenders(dgp: jt.dgps.Process) -> dict[str, tuple[designs.Design, list[str | None]]]:
    """Each design with its default estimator, and any other that suits it."""
    arms, usual = dgp.arms, [None]
    each = {
        "Bernoulli": (designs.Bernoulli(arms), usual),
        "Complete": (designs.Complete(arms), [None, "regression"]),
        "Stratified": (designs.Stratified(arms, quantiles=4), usual),
        "Rerandomized": (designs.Rerandomized(arms), [None, "regression"]),
        "Minimization": (designs.Minimization(arms), usual),
        "Walk": (designs.GramSchmidtWalk(arms), usual),
        "Walk, quadratic": (designs.GramSchmidtWalk(arms, features="quadratic"), usual),
        "Matched tuples": (designs.MatchedTuples(arms), [None, "cross_fitted"]),
        "Balanced tuples": (designs.BalancedTuples(arms), usual),
    }
    if arms == 8:
        each["Factor pairs"] = designs.FactorPairs(3), usual
        each["Half fraction"] = designs.MatchedFraction(3, runs=4), usual
        each["Confounded blocks"] = designs.ConfoundedBlocks(3, block_size=4), usual
    else:
        each["Mixed blocks"] = designs.MixedBlocks([(1, 1), (2, 2)]), usual
    if isinstance(dgp, Fixed):  # Nine covariates have 45 products, and these outcomes no noise.
        del each["Walk, quadratic"]
    else:
        shares = jt.tuning.fit_shares(jax.random.key(1), dgp, [-1, 1])
        each["Varying shares"] = designs.VaryingShares(shares), usual
    return each


def run(dgp: jt.dgps.Process, design: designs.Design, estimator: Any, **options: int) -> Any:
    """The main effect of the first factor."""
    effect = jt.contrasts.effect(dgp.arms.bit_length() - 1, 1)
    return jt.simulate(KEY, dgp, design, effect, units=UNITS, estimator=estimator, **options)


def compare(dgp: jt.dgps.Process) -> dict[str, Result]:
    """The effect is the same for every unit, so an interval misses as often as a test errs."""
    found, assignments = {}, 5 if isinstance(dgp, Fixed) else 1  # Matching on nine is dear.
    for name, (design, estimators) in contenders(dgp).items():
        labelled = {f"{name} + {each}" if each else name: each for each in estimators}
        studies = run(dgp, design, labelled, replications=REPLICATIONS, assignments=assignments)
        for label, result in studies.diagnose().items():
            assert not np.any(result.failures.value), label
            mse, covered, power = (
                result[k].value[0] for k in ("mse", "coverage", "rejection_rate")
            )
            found[label.replace("_", "-")] = Result(float(mse), 1 - float(covered), float(power))
    return {
        name: each._replace(mse=each.mse / found["Complete"].mse) for name, each in found.items()
    }


def names(results: Results) -> list[str]:
    """Every design that ran anywhere."""
    return list(dict.fromkeys(name for found in results.values() for name in found))


def tabulate(results: Results) -> None:
    """A table for each measure."""
    for field, form in {"mse": "{:.3f}", "power": "{:.0%}", "size": "{:.1%}"}.items():
        print_header("MSE" if field == "mse" else field.title(), *results)
        for name in names(results):
            cells = (found.get(name) for found in results.values())
            print_row(name, *(form.format(getattr(c, field)) if c else "" for c in cells))


def draw(results: Results, path: Path) -> None:
    """A bar of MSE for each design and process, dark where the design is among the best."""
    figure, rows = Figure((10, 5.4), layout="constrained"), names(results)
    panels = figure.subplots(1, len(results), sharex=True, sharey=True)
    for axes, (title, found) in zip(panels, results.items(), strict=True):
        least, most = min(r.mse for r in found.values()), max(r.power for r in found.values())
        for name, (mse, _, power) in found.items():
            is_best = mse <= NEAR_MSE * least and power >= most - NEAR_POWER
            axes.barh(rows.index(name), mse, 0.7, color="#14558f" if is_best else "#c4cad1")
            weight = "bold" if is_best else "normal"
            axes.text(1.1, rows.index(name), f"{power:.0%}", va="center", weight=weight)
        axes.set_title(title, fontsize="medium")
        axes.set_xticks([0, 0.5, 1], ["0", "0.5", "1"])
        axes.spines[["top", "right"]].set_visible(False)
        axes.spines["bottom"].set_bounds(0, 1)
        axes.tick_params(left=False)
    panels[0].set(xlim=(0, 1.65), ylim=(len(rows) - 0.4, -0.6))
    panels[0].set_yticks(range(len(rows)), rows)
    figure.suptitle("Find the column that is like your experiment, and choose a dark bar")
    figure.supxlabel(
        f"Bars: MSE over complete randomization's. Numbers: power of a 5% test. {UNITS} units.",
        fontsize="medium",
    )
    figure.savefig(path, dpi=100)
    Image.open(path).convert("RGB").quantize(32).save(path, optimize=True)  # A third of the size.


def timings(dgp: jt.dgps.Process, replications: int = 512) -> None:
    """Whole replications under each design's default estimator, in turns."""
    jobs = {
        name: functools.partial(run, dgp, design, None, replications=replications)
        for name, (design, _) in contenders(dgp).items()
    }
    print_header("Design", "A replication (us)", "Compiling (s)")
    for name, timing in race(jobs, rounds=3).items():
        print_row(name, f"{1e6 * timing.warm / replications:.0f}", f"{timing.compilation:.1f}")


def main() -> None:
    """Print the tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["errors", "time"])
    parser.add_argument("--data", type=Path, help="the schools file")
    parser.add_argument("--figure", type=Path, help="where to draw the comparison")
    options = parser.parse_args()
    dgps = processes(*schools(school_columns(options.data)))
    if "time" in options.parts:
        timings(dgps["Linear"])
    if "errors" in options.parts:
        results = {name: compare(dgp) for name, dgp in dgps.items()}
        tabulate(results)
        if options.figure is not None:
            draw(results, options.figure)


if __name__ == "__main__":
    main()
