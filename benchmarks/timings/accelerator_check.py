"""Whether this machine's accelerator agrees with its CPU, and how long each takes.

Without an accelerator, the CPU takes the accelerators' branches in its place.
"""

import argparse
import contextlib
import sys
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxtuples as jt
from benchmarks._timing import print_header, print_row, seconds
from benchmarks.timings._accelerator_jobs import Job, accelerators_branches, every_part, large_jobs

ROUNDING = 1e-3  # Of a standard error.
LEAST_SHARE, MOST_DRIFT = 0.5, 4


class Run(NamedTuple):
    """Studies, and the seconds of the first call and of the second."""

    studies: jt.simulation.Studies
    first: float
    warm: float


def timed(job: Job, replications: int, devices: list[Any]) -> Run:
    """On these devices."""
    results = []

    def run() -> jt.simulation.Studies:
        results.append(job.run(replications, devices=devices, progress=False))
        return results[-1]

    first, warm = seconds(run), seconds(run)
    return Run(jax.device_get(results[-1]), first, warm)


def agreement(one: jt.simulation.Study, other: jt.simulation.Study) -> tuple[float, float]:
    """The share of replications that agree to rounding, and how far the rest lean one way.

    Rounding can change a matching, and so a replication, but should move no mean. The lean is the
    largest mean gap in estimates or standard errors, in its own standard errors.
    """
    gaps = np.hstack([one.estimate - other.estimate, one.std_error - other.std_error])
    gaps /= np.nanmedian(one.std_error)
    both_failed = (one.status != jt.Status.OK) & (one.status == other.status)
    agrees = both_failed | (np.abs(gaps) < ROUNDING).all(1)
    rest = gaps[~agrees]
    lean = np.abs(rest.sum(0)) / np.sqrt((rest**2).sum(0) + ROUNDING**2)
    return agrees.mean(), lean.max()


def main() -> None:
    """Print a row for each job, and fail if a scenario disagrees."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("only", nargs="?", default="", help="a part of the jobs' names")
    parser.add_argument("--replications", type=int, default=2048)
    options, wrong = parser.parse_args(), []
    jobs = {
        name: job for name, job in (large_jobs() | every_part()).items() if options.only in name
    }
    if not jobs:
        parser.error(f"no job has {options.only!r} in its name")
    is_real = jax.default_backend() != "cpu"
    other = jax.devices()[0].device_kind if is_real else "Its branches on the CPU"
    times = [f"{where}: a replication (us); first call (s)" for where in ("CPU", other)]
    print_header("Job", "Least share that agrees", *times)
    for name, job in jobs.items():
        cpu = timed(job, options.replications, jax.devices("cpu"))
        with contextlib.nullcontext() if is_real else accelerators_branches():
            there = timed(job, options.replications, jax.devices())
        found = {each: agreement(cpu.studies[each], there.studies[each]) for each in job.scenarios}
        times = [f"{1e6 * r.warm / options.replications:,.1f}; {r.first:.1f}" for r in (cpu, there)]
        print_row(name, f"{min(share for share, _ in found.values()):.1%}", *times)
        wrong += [
            f"{each}: {share:.1%} agree, and the rest lean by {lean:.1f} standard errors"
            for each, (share, lean) in found.items()
            if not (share >= LEAST_SHARE and lean <= MOST_DRIFT)
        ]
    sys.exit("\n".join(wrong) or None)


if __name__ == "__main__":
    main()
