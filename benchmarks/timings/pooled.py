"""The pooled variance on a conjoint study, and on ten times its rows and blocks."""

import functools
import time

import numpy as np

import jaxtuples.numpy as jtn
from benchmarks._timing import print_header, print_row, race

LEVELS, PROFILES = (4, 4, 4, 4, 5, 6, 5), 16


def study(rows: int) -> functools.partial:
    """Each respondent rates 16 random profiles of seven factors."""
    rng = np.random.default_rng(0)
    factors = {f"factor_{k}": rng.integers(n, size=rows) for k, n in enumerate(LEVELS)}
    y, respondent = rng.integers(2, size=rows), np.arange(rows) // PROFILES
    return functools.partial(jtn.analyze, y, factors, respondent, variance="pooled", order=1)


def processor_seconds(job: functools.partial) -> float:
    """Of one call, over all its threads."""
    start = time.process_time()
    job()
    return time.process_time() - start


if __name__ == "__main__":
    jobs = {f"{rows:,}": study(rows) for rows in (32_000, 320_000)}
    print_header("Rows", "First call (s)", "Warm (s)", "Warm, processor (s)")
    for rows, (warm, compilation) in race(jobs).items():
        busy = np.median([processor_seconds(jobs[rows]) for _ in range(5)])
        print_row(rows, f"{warm + compilation:.2f}", f"{warm:.3f}", f"{busy:.3f}")
