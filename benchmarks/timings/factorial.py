"""All effects of a 2**K factorial with 20 blocks, beside NumPy butterflies."""

import numpy as np

import jaxtuples as jt
from benchmarks._timing import Timing, in_fresh_process, print_header, print_row, race
from benchmarks.timings import yardstick


def measure(factors: int, with_peer: bool) -> dict[str, Timing]:
    """From a NumPy table to estimates and standard errors."""
    table = np.random.default_rng(0).standard_normal((20, 2**factors), dtype=np.float32)
    peer = {"numpy": lambda: yardstick.factorial_effects(table)} if with_peer else {}
    return race({"ours": lambda: jt.factorial_effects(table), **peer}, rounds=5 if with_peer else 1)


def main() -> None:
    """Print seconds, and the peak memory of a process that runs jaxtuples alone."""
    print_header("K", "jaxtuples (s)", "NumPy (s)", "Times as fast", "Compile (s)", "Memory (GB)")
    for factors in (14, 18, 20):
        ours, numpy = measure(factors, True).values()
        print_row(
            factors,
            f"{ours.warm:.3f}",
            f"{numpy.warm:.3f}",
            f"{numpy.warm / ours.warm:.1f}",
            f"{ours.compilation:.1f}",
            f"{in_fresh_process(measure, factors, False)[1]:.2f}",
        )


if __name__ == "__main__":
    main()
