"""Everyday jobs with 1,000 units, first call and warm, each beside its best peer.

Each job runs in a new process, where it takes turns with its peers.
"""

import argparse
import functools
import itertools
import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any

import jax
import numpy as np

from benchmarks._timing import Timing, in_fresh_process, print_header, print_row, race
from benchmarks.timings import yardstick

Jobs = dict[str, Callable[[], Any]]
REPLICATIONS, SHUFFLES, EFFECTS = 8192, 10_000, np.linspace(0, 0.3, 18).tolist()


def own(xp: ModuleType, x: Any, arm: Any, noise: Any, effect: Any) -> Any:
    """A user's function."""
    return x.sum(1) + arm * xp.tanh(x[:, 0]) + effect * (arm == 1) + noise


def study(dgp: Any, design: Any, replications: int, **options: Any) -> Any:
    """Five contrasts of four arms."""
    import jaxtuples as jt

    size = {"units": 1000, "replications": replications}
    return jt.simulate(jax.random.key(0), dgp, design, yardstick.CONTRASTS, **size, **options)


def headline(estimator: str) -> Jobs:
    """Model 3 under matched tuples."""
    import jaxtuples as jt
    from benchmarks.timings import _numba_peer as numba_peer

    chosen, kind = {
        "tuples": ("tuples", numba_peer.TUPLES),
        "auto": ("auto", numba_peer.AUTO),
        "adjusted tuples": (jt.estimators.Adjusted(jt.estimators.Tuples()), numba_peer.ADJUSTED),
        "adjusted auto": (jt.estimators.Adjusted(jt.estimators.Blocked()), numba_peer.ADJUSTED),
    }[estimator]
    parts = jt.dgps.TwoFactor(3), jt.designs.MatchedTuples(4), REPLICATIONS
    jobs: Jobs = {
        "ours": lambda: study(*parts, estimator=chosen),
        "Numba": lambda: numba_peer.tuned_study(REPLICATIONS, kind=kind),
    }
    if estimator == "tuples":
        return jobs | {"NumPy": lambda: yardstick.matched_tuples_study(REPLICATIONS)}
    return jobs | {"`tuples`": lambda: study(*parts)}


def small_study() -> Jobs:
    """So few replications that the fixed cost shows. Each call has a new effect to integrate."""
    import jaxtuples as jt

    outcome, effects = functools.partial(own, jax.numpy), itertools.count()

    def ours() -> Any:
        parameters = {"effect": next(effects)}
        dgp = jt.dgps.FromFunction(outcome, arms=4, covariates=5, parameters=parameters)
        return study(dgp, jt.designs.Complete(4), 64)

    peer = functools.partial(own, np, effect=0.1)
    return {"ours": ours, "NumPy": lambda: yardstick.complete_study(peer, 64, 5)}


def sweep(effects: list[float]) -> Jobs:
    """Processes that differ in a parameter, by three designs."""
    import jaxtuples as jt

    outcome = functools.partial(own, jax.numpy)
    dgps = {e: jt.dgps.FromFunction(outcome, arms=4, parameters={"effect": e}) for e in effects}
    kinds = jt.designs.MatchedTuples, jt.designs.Complete, jt.designs.Bernoulli
    designs = {kind.__name__: kind(4) for kind in kinds}
    return {
        "ours": lambda: study(dgps, designs, 1000),
        "NumPy": lambda: yardstick.sweep(functools.partial(own, np), effects, 1000),
    }


def shuffles() -> Jobs:
    """A randomization test of three effects in 250 quadruplets."""
    import jaxtuples.numpy as jtn

    y, (block, arm) = np.random.default_rng(0).normal(size=1000), np.divmod(np.arange(1000), 4)
    return {
        "ours": lambda: jtn.analyze(y, arm, block, draws=SHUFFLES, seed=1).p_randomization,
        "NumPy": lambda: yardstick.randomization_test(y.reshape(-1, 4), SHUFFLES),
    }


JOBS: dict[str, Callable[[], Jobs]] = {
    "The headline, 8,192 replications": functools.partial(headline, "tuples"),
    'With `estimator="auto"`': functools.partial(headline, "auto"),
    "With `Adjusted(Tuples())`": functools.partial(headline, "adjusted tuples"),
    "With `Adjusted(Blocked())`": functools.partial(headline, "adjusted auto"),
    "Your function of 5 covariates, 64 replications": small_study,
    "1 process by 3 designs, 1,000 replications": functools.partial(sweep, EFFECTS[:1]),
    "18 processes by 3 designs": functools.partial(sweep, EFFECTS),
    "`analyze` with 10,000 shuffles": shuffles,
}


def measure(name: str, tree: str | None) -> dict[str, Timing]:
    """In a process that has not imported jaxtuples."""
    sys.path[:0] = [tree] if tree else []
    return race(JOBS[name]())


def main() -> None:
    """Print a row for each job and peer."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", help="words in the names of the jobs to run")
    parser.add_argument("--tree", help="the folder of another checkout")
    options = parser.parse_args()
    columns = "First call (s)", "Warm (ms)"
    print_header("Job", *columns, "Peer", *(f"Its {c.lower()}" for c in columns), "Times its speed")
    for name in JOBS:
        if options.jobs and not any(word in name for word in options.jobs):
            continue
        times, _ = in_fresh_process(measure, name, options.tree)
        ours = times.pop("ours")
        cells = name, f"{sum(ours):.2f}", f"{1e3 * ours.warm:.0f}"
        for peer, theirs in times.items():
            figures = (
                f"{sum(theirs):.2f}",
                f"{1e3 * theirs.warm:.0f}",
                f"{theirs.warm / ours.warm:.2f}",
            )
            print_row(*cells, peer, *figures)
            cells = ("",) * len(cells)


if __name__ == "__main__":
    main()
