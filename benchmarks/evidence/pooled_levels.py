"""How often a 5% test rejects a truth: in split plots, and where the pooled variance is wrong.

python -m benchmarks pooled_levels [split] [options] [unequal] [lenth]
"""

import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import stats

import jaxtuples as jt

REPLICATIONS = 10_000
ESTIMATORS = {"default": jt.estimators.Blocked(), "pooled": jt.estimators.Pooled()}


def levels(study: jt.simulation.Study, among: Any = slice(None)) -> np.ndarray:
    """How often each effect is found to differ from 0, `among` these replications."""
    estimate, error, df, status = (
        np.asarray(values)[among]
        for values in (study.estimate, study.std_error, study.df, study.status)
    )
    assert not status.any(), jt.Status(int(status.max())).message
    return (np.abs(estimate) > stats.t.isf(0.025, df) * error + 1e-6).mean(0)


def table(header: list[str], rows: list[list[str]]) -> None:
    """Print it as Markdown."""
    for row in header, ["---"] * len(header), *rows:
        print("| " + " | ".join(row) + " |", flush=True)
    print()


def run(dgps: Any, design: Any, contrast: Any, units: int, estimators: Any = ESTIMATORS) -> Any:
    """The studies of these processes and estimators."""
    given = {"units": units, "replications": REPLICATIONS, "progress": False}
    return jt.simulate(jax.random.key(0), dgps, design, contrast, estimator=estimators, **given)


def villages(sizes: np.ndarray) -> tuple[np.ndarray, dict[str, Any]]:
    """Processes for a 2 by 2 whose first factor goes to clusters of these sizes."""
    cluster, first = np.repeat(np.arange(len(sizes)), sizes), np.cumsum(sizes) - sizes

    def outcomes(x: Array, arm: Array, noise: Array, shared: float, varying: float) -> Array:
        site = (jax.ops.segment_sum(x[:, 0], cluster, len(sizes)) / np.sqrt(sizes))[cluster]
        own, (whole, part) = noise[first][cluster], (arm // 2 - 0.5, arm % 2 - 0.5)
        effects = whole * (site + own[:, 2]) / 2 + part * (x[:, 0] + site + own[:, 3]) / 2
        return x[:, 0] + noise[:, 0] + shared * (site + own[:, 1]) + varying * effects

    settings = {"no cluster effect": (0, 0), "cluster effects": (1, 0), "varying effects": (1, 1)}
    return cluster, {
        name: jt.dgps.FromFunction(
            outcomes,
            arms=4,
            noises=4,
            means=np.zeros(4),
            parameters={"shared": shared, "varying": varying},
        )
        for name, (shared, varying) in settings.items()
    }


def split() -> None:
    """Both kinds of effect, and their interaction."""
    rows, contrast = [], jt.contrasts.factorial(["whole", "part"])
    layouts = {f"{count} of 8": np.full(count, 8) for count in (8, 16, 60)}
    layouts |= {f"{count} of 3 to 15": np.resize([3, 8, 15, 6, 11], count) for count in (8, 21)}
    for label, sizes in layouts.items():
        cluster, dgps = villages(sizes)
        design = jt.designs.SplitPlot(["whole", "part"], cluster_factors="whole", cluster=cluster)
        studies = run(dgps, design, contrast, len(cluster))
        for name in dgps:
            found = (levels(studies[name, estimator])[[1, 0, 2]] for estimator in ESTIMATORS)
            rows.append([label, name, *(", ".join(f"{p:.3f}" for p in each) for each in found)])
    table(["Clusters", "Process", "Default: cluster, unit, both", "Pooled: the same"], rows)


def options() -> None:
    """The other ways to analyse a split plot, and rare events."""
    rows, contrast = [], jt.contrasts.factorial(["whole", "part"])
    blocked = jt.estimators.Blocked
    others = {
        "`adjust=`": jt.estimators.Adjusted(blocked()),
        '`population="blocks"`': blocked(population="blocks"),
    }
    rare = {"Events at 10%": blocked(), "Their ratio": jt.estimators.LogRatio()}

    def event(x: Array, arm: Array, noise: Array) -> Array:
        liability = x[:, 0] + noise[:, 0] + jnp.repeat(noise[::20, 1], 20)
        return 1.0 * (liability > 3**0.5 * stats.norm.isf(0.1))

    events = jt.dgps.FromFunction(event, arms=4, noises=2, means=np.full(4, 0.1))
    design = jt.designs.SplitPlot(2, cluster_factors=1, cluster=20)
    for count in 8, 32:
        varying = villages(np.full(count, 20))[1]["varying effects"]
        for dgp, estimators in (varying, others), (events, rare):
            studies = run(dgp, design, contrast, 20 * count, estimators)
            for name in estimators:
                is_ok = np.asarray(studies[name].status) == 0
                found = levels(studies[name], is_ok)[[1, 0, 2]]
                cells = [f"{p:.3f}" for p in found]
                rows.append([f"{count} of 20", name, *cells, f"{1 - is_ok.mean():.1%}"])
    table(["Clusters", "Analysis", "Cluster", "Unit", "Both", "Refused"], rows)


def unequal() -> None:
    """What the pooled variance's assumption costs where it is false."""

    def outcomes(x: Array, arm: Array, noise: Array, spreads: Array, slope: float) -> Array:
        return x[:, 0] * (1 + slope * (arm == 1)) + spreads[arm] * noise

    def event(x: Array, arm: Array, noise: Array, cut: float) -> Array:
        return 1.0 * (0.6 * x[:, 0] + 0.8 * noise > cut)

    def process(spreads: list[int], slope: float = 0.0) -> jt.dgps.FromFunction:
        parameters = {"spreads": np.array(spreads, float), "slope": slope}
        return jt.dgps.FromFunction(outcomes, arms=4, means=np.zeros(4), parameters=parameters)

    dgps = {
        "Equal SDs": process([1, 1, 1, 1]),
        "Arm 1 has twice the SD": process([1, 2, 1, 1]),
        "Arms 0 and 1 have twice the SD": process([2, 2, 1, 1]),
        "Arms 2 and 3 have twice the SD": process([1, 1, 2, 2]),
        "Arm 1 has four times the SD": process([1, 4, 1, 1]),
        "Arm 1's effect varies with the covariate": process([1, 1, 1, 1], 2.0),
    }
    for rate in 0.3, 0.05:
        dgps[f"Events at a rate of {rate:.0%}"] = jt.dgps.FromFunction(
            event, arms=4, means=np.zeros(4), parameters={"cut": stats.norm.isf(rate)}
        )
    layouts = {"3 blocks of 4": (4, 12), "25 blocks of 4": (4, 100)}
    layouts["10 blocks of 4, 1, 4 and 1"] = ((4, 1, 4, 1), 100)
    contrast = jt.contrasts.matrix([-1.0, 1, 0, 0])
    studies = [
        run(dgps, jt.designs.MatchedTuples(arms), contrast, units)
        for arms, units in layouts.values()
    ]
    cell = "{0[0]:.3f} ({1[0]:.3f})".format
    rows = [
        [name, *(cell(levels(s[name, "pooled"]), levels(s[name, "default"])) for s in studies)]
        for name in dgps
    ]
    table(["Process", *layouts], rows)


def lenth() -> None:
    """One replicate of a two-level factorial."""

    def outcomes(x: Array, arm: Array, noise: Array, sizes: Array) -> Array:
        return noise + (sizes * (arm[:, None] >> jnp.arange(len(sizes)) & 1)).sum(1)

    rows = []
    for factors in 3, 4, 5:
        dgps = {
            active: jt.dgps.FromFunction(
                outcomes, arms=2**factors, parameters={"sizes": 3.0 * (np.arange(3) < active)}
            )
            for active in (0, 1, 3)
        }
        contrast, design = jt.contrasts.factorial(factors), jt.designs.Complete(2**factors)
        studies = run(dgps, design, contrast, 2**factors, jt.estimators.Pooled())
        rows.append([str(2**factors), *(f"{levels(studies[active])[-1]:.3f}" for active in dgps)])
    table(["Runs", "No real effect", "One", "Three"], rows)


if __name__ == "__main__":
    PARTS = {part.__name__: part for part in (split, options, unequal, lenth)}
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()
