"""`analyze` on shuffled rows with text labels, each size in a fresh process."""

import numpy as np

import jaxtuples.numpy as jtn
from benchmarks._timing import Timing, in_fresh_process, print_header, print_row, race


def measure(rows: int) -> Timing:
    """Three arms in blocks of 3 to 12 units, of which half are triples."""
    rng = np.random.default_rng(0)
    sizes = np.where(rng.random(rows) < 0.5, 3, rng.integers(4, 13, rows))
    sizes = sizes[: np.searchsorted(sizes.cumsum(), rows - 3)]
    sizes = np.append(sizes, rows - sizes.sum())
    order = rng.permutation(rows)
    arm = np.array(["control", "cash", "in_kind"])[order % 3]
    block = np.array([f"block{number}" for number in range(len(sizes))]).repeat(sizes)[order]
    y = rng.normal(size=rows)
    return race({"ours": lambda: jtn.analyze(y, arm, block)}, rounds=5)["ours"]


def main() -> None:
    """Print seconds and gigabytes."""
    print_header("Rows", "First call (s)", "Later calls (s)", "Peak memory (GB)")
    for rows in (1000, 100_000, 1_000_000):
        timing, memory = in_fresh_process(measure, rows)
        print_row(f"{rows:,}", f"{sum(timing):.2f}", f"{timing.warm:.3f}", f"{memory:.2f}")


if __name__ == "__main__":
    main()
