"""`analyze` on shuffled rows with text labels, each size in a fresh process."""

import numpy as np
from timing import Timing, in_fresh_process, print_header, print_row, race

import jaxtuples.numpy as jtn


def measure(rows: int) -> Timing:
    """Blocks of two controls and two treatments."""
    rng = np.random.default_rng(0)
    order = rng.permutation(rows)
    arm = np.array(["control", "control", "cash", "in_kind"])[order % 4]
    block, y = np.char.add("block", (order // 4).astype(str)), rng.normal(size=rows)
    return race({"ours": lambda: jtn.analyze(y, arm, block)}, rounds=1)["ours"]


def main() -> None:
    """Print seconds and gigabytes."""
    print_header("Rows", "First call (s)", "Later calls (s)", "Peak memory (GB)")
    for rows in (1000, 100_000, 1_000_000):
        timing, memory = in_fresh_process(measure, rows)
        print_row(f"{rows:,}", f"{sum(timing):.2f}", f"{timing.warm:.3f}", f"{memory:.2f}")


if __name__ == "__main__":
    main()
