"""Kernels, waits, bytes and memory on an H100, from XLA's compiler. It fails if a budget is lost.

Run it with `nox -s cuda`, which needs no GPU.
"""

import argparse
import functools
import sys
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np

from benchmarks._timing import print_header, print_row
from benchmarks.timings._accelerator_jobs import (
    KEY,
    Job,
    every_part,
    gradient,
    large_jobs,
    searches,
    tuning_step,
)
from benchmarks.timings._gpu_cost import Cost, compile_for_gpu, cost
from benchmarks.timings._gpu_trips import count_trips, trace
from jaxtuples.simulation._running import _program

REPLICATIONS = 2048
MOST_MEMORY = 1.5e9
BYTES_A_SECOND, SECONDS_A_KERNEL, SECONDS_A_WAIT = 3.35e12, 5e-6, 20e-6  # The last two are guesses.

Call = tuple[Callable[..., Any], tuple[Any, ...]]


class Budget(NamedTuple):
    """The most that a job may take. Bytes are those written for each unit."""

    kernels: int
    waits: int
    bytes: int


HEADLINE, UNDER_JIT = "One covariate, blocks of 4", "One covariate, under your own jit"
BUDGETS = {
    HEADLINE: Budget(28, 2, 53),
    UNDER_JIT: Budget(19, 0, 53),
    "Nine covariates, blocks of 4": Budget(9131, 201, 16_929),
    "Nine covariates, blocks of 3": Budget(3351, 66, 13_146),
    "Nine covariates, balanced blocks of 16": Budget(15_561, 344, 28_225),
}


class _Launched(Exception):
    """Carries the arguments of a launch out of `simulate`."""


def launch_of(job: Job, replications: int) -> Call:
    """The function and the arguments with which `simulate` runs all these in one chunk."""
    settings = []

    def note(_arrays: Any, key: Any, _start: Any, _steps: Any, static: Any) -> Any:
        settings.append(static)
        return key

    def stop(_compiled: Any, *arguments: Any) -> None:
        raise _Launched(*arguments)

    jax.clear_caches()
    try:
        with (
            mock.patch.object(_program, "_launch", note),
            mock.patch.object(jax.stages.Compiled, "__call__", stop),
        ):
            job.run(replications, chunk=replications, progress=False)
    except _Launched as launched:
        return functools.partial(_program._launch, static=settings[-1]), launched.args
    raise RuntimeError("simulate launched no compiled program.")


def under_jit(job: Job, replications: int) -> Call:
    """The same as a function of the key, without the launch's loop over chunks."""
    return functools.partial(job.run, replications, chunk=replications), (KEY,)


def programs() -> Iterator[tuple[str, int, Callable[[int], Call]]]:
    """Each one's name, the units of its sample, and its call for some number of replications."""
    jobs = large_jobs() | every_part()
    yield UNDER_JIT, jobs[HEADLINE].units, functools.partial(under_jit, jobs[HEADLINE])
    for name, job in jobs.items():
        yield name, job.units, functools.partial(launch_of, job)
    yield "A gradient", 240, lambda count: (lambda effect: gradient(effect, count), (0.2,))
    yield "A tuning step", 0, lambda _: (tuning_step, (np.ones(9, np.float32),))
    yield "Whole searches by `minimize`", 0, lambda _: (searches, (KEY,))


def measure(call_for: Callable[[int], Call], counted: int) -> Cost:
    """For all the replications, with the trips of the first `counted`."""
    compiled = compile_for_gpu(trace(*call_for(REPLICATIONS)))
    function, arguments = call_for(counted)
    return cost(compiled, count_trips(trace(function, arguments), arguments))


def losses(name: str, found: Cost, bytes_a_unit: float) -> Iterator[str]:
    """What is wrong with it."""
    yield from sorted(found.faults)
    if found.memory > MOST_MEMORY:
        yield f"{found.memory / 1e9:.2f} GB of memory, over {MOST_MEMORY / 1e9}"
    if name in BUDGETS:
        counts = found.kernels, found.waits, round(bytes_a_unit)
        for kind, count, most in zip(Budget._fields, counts, BUDGETS[name], strict=True):
            if count > most:
                yield f"{count:,} {kind}, over {most:,}"


def least_seconds(found: Cost) -> float:
    """An estimate: every byte is written and read once, and launches overlap with that."""
    busy = max(2 * found.written / BYTES_A_SECOND, found.kernels * SECONDS_A_KERNEL)
    return busy + found.waits * SECONDS_A_WAIT


def main() -> None:
    """Print a row for each program."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("only", nargs="?", default="", help="a part of the programs' names")
    parser.add_argument("--counted", type=int, default=32, help="replications run to count trips")
    options, lost = parser.parse_args(), []
    if not (chosen := [each for each in programs() if options.only in each[0]]):
        parser.error(f"no program has {options.only!r} in its name")
    print_header("Program", "Kernels", "Waits", "Bytes a unit", "Memory (GB)", "Estimate (ms)")
    for name, units, call_for in chosen:
        found = measure(call_for, options.counted)
        each = found.written / (REPLICATIONS * units) if units else 0
        counts = f"{found.kernels:,}", found.waits, f"{each:,.0f}" if units else ""
        print_row(name, *counts, f"{found.memory / 1e9:.2f}", f"{1e3 * least_seconds(found):.2g}")
        lost += [f"{name}: {loss}" for loss in losses(name, found, each)]
    sys.exit("\n".join(lost) or None)


if __name__ == "__main__":
    main()
