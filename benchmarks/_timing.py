"""Timing that is fair on a noisy machine."""

import multiprocessing
import re
import statistics
import time
from collections.abc import Callable, Mapping
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import jax


class Timing(NamedTuple):
    """Seconds for a warm call, and what the first call took beyond that."""

    warm: float
    compilation: float


def seconds(job: Callable[[], Any]) -> float:
    """One call, waited for."""
    start = time.perf_counter()
    jax.block_until_ready(job())
    return time.perf_counter() - start


def race(jobs: Mapping[str, Callable[[], Any]], rounds: int = 7) -> dict[str, Timing]:
    """Median times. The jobs take turns, so that drift in the machine reaches them all."""
    first = {name: seconds(job) for name, job in jobs.items()}
    laps = [{name: seconds(job) for name, job in jobs.items()} for _ in range(rounds)]
    warm = {name: statistics.median(lap[name] for lap in laps) for name in jobs}
    return {name: Timing(warm[name], max(first[name] - warm[name], 0)) for name in jobs}


def in_fresh_process(job: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """The job's result, and the most gigabytes that its process held."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak_memory, job, *arguments).result()


def _with_peak_memory(job: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    result = job(*arguments)
    # Unlike getrusage, this starts afresh in a spawned process. Linux only.
    peak = re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]
    return result, int(peak) * 1024 / 1e9


def print_row(*cells: object) -> None:
    """A row of a Markdown table."""
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def print_header(*cells: str) -> None:
    """The head of a Markdown table, after the devices that it is measured on."""
    print(f"\nJAX {jax.__version__} on {jax.devices()}\n")
    print_row(*cells)
    print_row(*["---"] * len(cells))
