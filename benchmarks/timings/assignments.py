"""What assigning each matched sample 50 times saves."""

import functools

import jax
import numpy as np

import jaxtuples as jt
from benchmarks._timing import print_header, print_row, race

REPLICATIONS = 1000


def main() -> None:
    """Print microseconds for one replication."""
    x = np.random.default_rng(0).normal(size=(5000, 9))
    parts = jt.dgps.Calibrated(x, x.sum(1), factors=2), jt.designs.MatchedTuples(4)
    run = functools.partial(
        jt.simulate, jax.random.key(0), *parts, jt.contrasts.effect(2, 1), units=1280
    )
    jobs = {
        str(count): functools.partial(run, replications=REPLICATIONS, assignments=count)
        for count in (1, 50)
    }
    times = race(jobs, rounds=3)
    print_header("Assignments", "A replication (us)", "Times as fast", "Compile (s)")
    for count, (warm, compilation) in times.items():
        speed = times["1"].warm / warm
        print_row(count, f"{warm / REPLICATIONS * 1e6:.0f}", f"{speed:.1f}", f"{compilation:.1f}")


if __name__ == "__main__":
    main()
