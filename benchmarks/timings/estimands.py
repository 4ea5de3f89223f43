"""A study of each estimand, beside a difference in means and a plain NumPy loop.

Each has 1,000 units in matched pairs. Times are of the processor, summed over its cores.
"""

import argparse
import statistics
import time
from collections.abc import Callable
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np

import jaxtuples as jt
from benchmarks._timing import print_header, print_row
from jaxtuples.estimators import LeeBound, LogOdds, LogRatio, Quantile, Tuples

UNITS, REPLICATIONS, LOOPED, ROUNDS = 1000, 8192, 256, 5


def amount(x: Any, arm: Any, noise: Any) -> Any:
    """Positive, for any estimand of amounts."""
    return 8 + x[:, 0] + 0.2 * arm + noise


def event(x: Any, arm: Any, noise: Any) -> Any:
    """Yes or no."""
    return (amount(x, arm, noise) > 8.5) * 1.0


def visits(x: Any, arm: Any, noise: Any) -> Any:
    """A denominator."""
    return 1 + x[:, 0] ** 2


def responds(x: Any, arm: Any, noise: Any) -> Any:
    """Treatment raises the response rate."""
    return (noise < 0.6 + 0.5 * arm) * 1.0


class WithAttrition(jt.dgps.FromFunction):
    """Some do not respond."""

    def weights(self, sample: jt.dgps.Sample, arm: jax.Array) -> jax.Array:
        return jnp.asarray(self._apply(responds, sample, arm))


def mean(y: np.ndarray, _: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Like those below, each arm's quantity and the scores, from (pairs, 2) tables."""
    return (m := y.mean(0)), y - m


def log_mean(y: np.ndarray, _: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For a ratio."""
    return np.log(m := y.mean(0)), y / m - 1


def log_odds(y: np.ndarray, _: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For an odds ratio."""
    p = y.mean(0)
    return np.log(p / (1 - p)), (y - p) / (p * (1 - p))


def metric(y: np.ndarray, per: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For a ratio metric."""
    return (r := y.sum(0) / per.sum(0)), (y - r * per) / per.mean(0)


def median(y: np.ndarray, _: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For a quantile effect."""
    reach = 0.98 / len(y) ** 0.5
    low, middle, high = np.quantile(y, [0.5 - reach, 0.5, 0.5 + reach], axis=0)
    return middle, (0.5 - (y <= middle)) * (high - low) / (2 * reach)


def trimmed(y: np.ndarray, seen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For the lower bound, where the treated respond more."""
    rates, control, treated = seen.mean(0), y[seen[:, 0] > 0, 0], y[seen[:, 1] > 0, 1]
    cut = np.quantile(treated, min(rates[0] / rates[1], 1))
    means = np.array([control.mean(), treated[treated <= cut].mean()])
    first = seen[:, 0] * (y[:, 0] - means[0]) + (means[1] - cut) * (seen[:, 0] - rates[0])
    second = seen[:, 1] * np.minimum(y[:, 1] - cut, 0) - (means[1] - cut) * rates[0]
    return means, np.column_stack([first, second]) / rates[0]


def loop(outcome: Callable[..., Any], other: Any, quantity: Callable[..., Any]) -> np.ndarray:
    """The same study in NumPy: estimates and standard errors."""
    rng, arm, found = np.random.default_rng(0), np.arange(UNITS) % 2, []
    for _ in range(LOOPED):
        x = rng.permuted(np.sort(rng.standard_normal(UNITS)).reshape(-1, 2), axis=1).reshape(-1, 1)
        drawn = x, arm, rng.standard_normal(UNITS)
        values, scores = quantity(
            outcome(*drawn).reshape(-1, 2), other and other(*drawn).reshape(-1, 2)
        )
        gaps = ((scores[::2] - scores[1::2]) ** 2).mean(0) / 2
        variance = np.diff(scores).var() / 2 + gaps.sum() / 2
        found.append([values[1] - values[0], np.sqrt(variance / len(scores))])
    return np.array(found)


JOBS = {  # The estimator, the outcome, any other column, and NumPy's formula.
    "Difference in means": (Tuples(), amount, None, mean),
    "Ratio": (LogRatio(), amount, None, log_mean),
    "Odds ratio": (LogOdds(), event, None, log_odds),
    "Ratio metric": (Tuples(), amount, visits, metric),
    "Median": (Quantile(0.5), amount, None, median),
    "Lee bound": (LeeBound("lower"), amount, responds, trimmed),
}


def study(estimator: jt.estimators.Estimator, outcome: Callable[..., Any], other: Any) -> Any:
    """The public entry point."""
    kind = cast(Any, WithAttrition if other is responds else jt.dgps.FromFunction)
    process = kind(outcome, arms=2, per=other if other is visits else None)
    parts = jax.random.key(0), process, jt.designs.MatchedTuples(arms=2), [[-1.0, 1.0]]
    return jt.simulate(*parts, estimator=estimator, units=UNITS, replications=REPLICATIONS)


def cost(job: Callable[..., Any], *arguments: Any) -> float:
    """The processor's seconds."""
    start = time.process_time()
    jax.block_until_ready(job(*arguments))
    return time.process_time() - start


def main() -> None:
    """Print microseconds for one replication, once both sides are seen to agree."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("only", nargs="*", help="such as Median")
    only, (first, *_) = parser.parse_args().only, JOBS
    jobs = {name: job for name, job in JOBS.items() if not only or name in (first, *only)}
    for job in jobs.values():
        ours, theirs = study(*job[:3]), loop(*job[1:]).mean(0)
        np.testing.assert_allclose(np.mean(ours.std_error), theirs[1], rtol=0.03)
        np.testing.assert_allclose(
            np.mean(ours.estimate), theirs[0], atol=4 * theirs[1] / LOOPED**0.5
        )
    laps = [
        {name: (cost(study, *job[:3]), cost(loop, *job[1:])) for name, job in jobs.items()}
        for _ in range(ROUNDS)
    ]
    times = {
        name: [
            1e6 * statistics.median(lap[name][i] for lap in laps) / n
            for i, n in enumerate((REPLICATIONS, LOOPED))
        ]
        for name in jobs
    }
    print_header("Estimand", "jaxtuples (us)", "Over a difference", "NumPy loop (us)")
    for name, (ours, theirs) in times.items():
        print_row(name, f"{ours:.1f}", f"{ours / times[first][0]:.2f}", f"{theirs:.0f}")


if __name__ == "__main__":
    main()
