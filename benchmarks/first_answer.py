"""The wait for a first answer: whole new processes, beside those of another commit."""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from timing import print_header, print_row

ROOT = Path(__file__).parents[1]
README = (ROOT / "README.md").read_text("utf-8").split("```python\n")[1].split("```")[0]
CACHED = "import jaxtuples\ngetattr(jaxtuples, 'enable_cache', int)()\n"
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
WARM = """
import sys, time, statistics, simulate
def lap():
    start = time.perf_counter()
    simulate.ours(1000).estimate.block_until_ready()
    return time.perf_counter() - start
print(statistics.median([lap() for _ in range(31)]), file=sys.stderr)
"""
JOBS = {"README": README, "README, cached": CACHED + README}
for covariates, factors in ((7, 3), (9, 4), (9, 6)):
    for name, code in (("simulate", SIMULATE), ("design", DESIGN)):
        script = (PILOT + code).format(units=1280, covariates=covariates, factors=factors)
        JOBS[f"`{name}`, {covariates} covariates, blocks of {2**factors}"] = script
JOBS["`power`, 4 covariates"] = (PILOT + POWER).format(units=200, covariates=4)
JOBS["Warm headline"] = WARM
JOBS["Warm headline, one core"] = "import os\nos.sched_setaffinity(0, [0])\n" + WARM


def measure(tree: Path, arguments: list[str], *, repeat: bool = False) -> tuple[float, float]:
    """Seconds and peak gigabytes. With `repeat`, of a second process with the first's cache."""
    with tempfile.TemporaryDirectory() as folder:
        paths = os.pathsep.join([str(tree), str(ROOT / "benchmarks")])
        environment = os.environ | {"PYTHONPATH": paths, "XDG_CACHE_HOME": folder}
        for _ in range(1 + repeat):
            start = time.perf_counter()
            with subprocess.Popen(
                [sys.executable, *arguments],
                cwd=folder,
                env=environment,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.PIPE,
                text=True,
            ) as job:
                errors = job.stderr.read() if job.stderr else ""
                _, status, usage = os.wait4(job.pid, 0)
            if status:
                raise RuntimeError(errors)
    seconds = float(errors) if WARM in arguments[-1] else time.perf_counter() - start
    return seconds, usage.ru_maxrss * 1024 / 1e9


def main() -> None:
    """Print medians. The two trees take turns."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", help="words in the names of the jobs to run")
    parser.add_argument("--against", default="0ecd00f", metavar="COMMIT")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--data", type=Path, nargs=2, help="both files, for `reproduce all`")
    options = parser.parse_args()
    jobs = {name: ["-c", code] for name, code in JOBS.items()}
    if options.data:
        files = [str(path.resolve()) for path in options.data]
        jobs["`reproduce all`"] = [
            "-m",
            "jaxtuples",
            "reproduce",
            "all",
            "--out",
            ".",
            "--data",
            *files,
        ]
    print_header("Job", "Time (s)", "Memory (GB)", f"{options.against} (s)", "Share of its time")
    with tempfile.TemporaryDirectory() as other:
        archive = subprocess.check_output(["git", "archive", options.against], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", other], input=archive, check=True)
        for tree in (ROOT, other):
            subprocess.run(
                [sys.executable, "-m", "compileall", "-q", f"{tree}/jaxtuples"], check=True
            )
        for name, arguments in jobs.items():
            if options.jobs and not any(word in name for word in options.jobs):
                continue
            laps = [
                (
                    *measure(ROOT, arguments, repeat="cached" in name),
                    measure(Path(other), arguments)[0],
                )
                for _ in range(options.rounds)
            ]
            ours, memory, theirs = map(statistics.median, zip(*laps, strict=True))
            print_row(name, f"{ours:.3g}", f"{memory:.2f}", f"{theirs:.3g}", f"{ours / theirs:.2f}")


if __name__ == "__main__":
    main()
