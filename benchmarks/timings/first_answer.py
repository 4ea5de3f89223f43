"""The wait for a first answer: whole new processes, beside NumPy and any other checkout."""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks._timing import print_header, print_row

ROOT = Path(__file__).parents[2]
README = (ROOT / "README.md").read_text("utf-8").split("```python\n")[1].split("```")[0]
CACHED = "import jaxtuples\njaxtuples.enable_cache()\n"
PILOT = """
import numpy as np, jaxtuples as jt, jax
rng = np.random.default_rng(0)
x = rng.normal(size=({units}, {covariates}))
y = x[:, 0] + np.cos(x[:, 1]) + rng.normal(size=len(x)) / 2
"""
SIMULATE = """
dgp, arms = jt.dgps.Calibrated(x, y, factors={factors}), 2**{factors}
design, main = jt.designs.MatchedTuples(arms), jt.contrasts.effect({factors}, 1)
jt.simulate(jax.random.key(0), dgp, design, main, units=1280, replications=32)
"""
DESIGN = "import jaxtuples.numpy as jtn\njtn.design(x, 2**{factors}, seed=0)"
POWER = """
import jaxtuples.numpy as jtn
jtn.power(x, y, arms=4, effect=0.2, units=[200, 400, 800], seed=0)
"""
README_IN_NUMPY = """
from benchmarks.timings import yardstick
yardstick.matched_tuples_study(4000)
model = lambda x, arm, noise: yardstick.SLOPES[arm] * x[:, 0] + (x[:, 0] ** 2 - 1) / 3 + noise
yardstick.complete_study(model, 4000, 1)
"""
ANALYSIS_IN_NUMPY = """
import numpy as np
from scipy import special
block, arm, y = np.loadtxt("small.csv", delimiter=",", skiprows=1).T
y = y[np.lexsort([arm, block])].reshape(-1, 2)
effects, noise = np.diff(y), ((y[::2] - y[1::2]) ** 2).mean(0).sum() / 2
error = ((effects.var() + noise) / 2 / len(y)) ** 0.5
print(effects.mean(), error, 2 * special.stdtr(len(y) - 1, -abs(effects.mean()) / error))
"""


class Job(NamedTuple):
    """Python's arguments, and any peer's code. A `cached` job is timed in a second process."""

    arguments: list[str]
    peer: str | None = None
    cached: bool = False
    status: int = 0


def command(line: str) -> list[str]:
    """Python's arguments for the command line."""
    return ["-m", "jaxtuples", *line.split()]


ANALYZE = command("analyze small.csv --outcome y")
JOBS = {
    "`jaxtuples --help`": Job(command("--help"), "import argparse"),
    "An error in the arguments": Job(command("analyze small.csv"), "import argparse", status=2),
    "`analyze`, 48 rows": Job(ANALYZE, ANALYSIS_IN_NUMPY),
    "`analyze`, 48 rows, cached": Job(ANALYZE, ANALYSIS_IN_NUMPY, cached=True),
    "README": Job(["-c", README], README_IN_NUMPY),
    "README, cached": Job(["-c", CACHED + README], README_IN_NUMPY, cached=True),
}
for covariates, factors in ((7, 3), (9, 4), (9, 6)):
    for name, code in (("simulate", SIMULATE), ("design", DESIGN)):
        script = (PILOT + code).format(units=1280, covariates=covariates, factors=factors)
        JOBS[f"`{name}`, {covariates} covariates, blocks of {2**factors}"] = Job(["-c", script])
JOBS["`power`, 4 covariates"] = Job(["-c", (PILOT + POWER).format(units=200, covariates=4)])


def measure(tree: str, job: Job) -> tuple[float, float]:
    """Seconds and peak gigabytes, in an empty folder and with an empty cache."""
    with tempfile.TemporaryDirectory() as folder:
        rows = np.column_stack([*np.divmod(np.arange(48), 2), np.cos(np.arange(48) ** 2)])
        np.savetxt(f"{folder}/small.csv", rows, "%g", ",", header="block,arm,y", comments="")
        paths = os.pathsep.join([tree, str(Path(__file__).parent)])
        environment = os.environ | {"PYTHONPATH": paths, "XDG_CACHE_HOME": folder}
        for _ in range(1 + job.cached):
            start = time.perf_counter()
            with subprocess.Popen(
                [sys.executable, *job.arguments],
                cwd=folder,
                env=environment,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.PIPE,
                text=True,
            ) as process:
                errors = process.stderr.read() if process.stderr else ""
                _, status, usage = os.wait4(process.pid, 0)
            seconds = time.perf_counter() - start
            if os.waitstatus_to_exitcode(status) != job.status:
                raise RuntimeError(errors)
    return seconds, usage.ru_maxrss * 1024 / 1e9


def main() -> None:
    """Print medians. The job, its peer and the other checkout take turns."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", help="words in the names of the jobs to run")
    parser.add_argument("--tree", help="the folder of another checkout")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--data", type=Path, nargs=2, help="both files, for `reproduce all`")
    options, jobs = parser.parse_args(), dict(JOBS)
    if options.data:
        files = [str(path.resolve()) for path in options.data]
        jobs["`reproduce all`"] = Job([*command("reproduce all --out . --data"), *files])
    others = ["The other checkout (s)", "Share of its time"] * bool(options.tree)
    print_header("Job", "Time (s)", "Peak memory (GB)", "Plain Python or NumPy (s)", *others)
    for tree in filter(None, (str(ROOT), options.tree)):
        subprocess.run([sys.executable, "-m", "compileall", "-q", f"{tree}/jaxtuples"], check=True)
    for name, job in jobs.items():
        if options.jobs and not any(word in name for word in options.jobs):
            continue
        laps = [
            (
                *measure(str(ROOT), job),
                measure("", Job(["-c", job.peer]))[0] if job.peer else 0,
                measure(options.tree, job)[0] if options.tree else 0,
            )
            for _ in range(options.rounds)
        ]
        ours, memory, peer, theirs = map(statistics.median, zip(*laps, strict=True))
        others = [f"{theirs:.3g}", f"{ours / theirs:.2f}"] if theirs else []
        print_row(name, f"{ours:.3g}", f"{memory:.2f}", f"{peer:.2g}" * bool(peer), *others)


if __name__ == "__main__":
    main()
