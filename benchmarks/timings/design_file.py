"""`jaxtuples design` on a CSV file of a million rows, in a new process."""

import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks._timing import print_header, print_row
from benchmarks.timings.first_answer import ROOT, Job, command, measure

ROWS = 1_000_000


def main(tree: str = str(ROOT)) -> None:
    """An identifier, a name, a region and five covariates. An argument names another checkout."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(ROWS, 5)).round(4), columns=list("abcde"))
    frame["name"] = [f"person {row}" for row in range(ROWS)]
    frame["region"] = rng.choice(["north", "south"], ROWS)
    with tempfile.TemporaryDirectory() as folder:
        frame.to_csv(path := Path(folder) / "units.csv", index_label="id")
        flags = ["--covariates=a,b,c,d,e", "--arms=a,b,c,d", "--seed=1", "--out=assigned.csv"]
        seconds, memory = measure(tree, Job([*command("design"), str(path), *flags]))
    print_header("Rows", "Time (s)", "Peak memory (GB)")
    print_row(f"{ROWS:,}", f"{seconds:.0f}", f"{memory:.2f}")


if __name__ == "__main__":
    main(*sys.argv[1:])
