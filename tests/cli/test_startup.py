"""Each command imports only what it uses."""

import json
import subprocess
import sys

import pytest

COMMANDS = ["design", "verify", "analyze", "power", "reproduce"]
DESIGN = "design units.csv --covariates x --arms a,b --seed 1"
IN_TURN = """
import contextlib, json, sys
from jaxtuples.cli import main
for line in sys.argv[1:]:
    with contextlib.redirect_stdout(sys.stderr):
        try:
            status = main(line.split())
        except SystemExit as exit:
            status = exit.code
    print(json.dumps([status, list(sys.modules)]))
"""
BEFORE_NUMPY = {
    "--version": 0,
    **{f"{command} --help": 0 for command in ["", *COMMANDS]},
    **dict.fromkeys(["", "desing", *COMMANDS], 2),
    f"{DESIGN} --out new.csv --method fastest": 2,
    f"{DESIGN} --out units.csv": 2,
    f"{DESIGN} --out new.doc": 2,
    f"{DESIGN.replace('units', 'absent')} --out new.csv": 2,
    "verify absent.csv": 2,
    "analyze absent.csv --outcome y": 2,
    "power absent.csv --outcome y --covariates x --arms 2 --effect 1 --units 40": 2,
    "reproduce table10 --data absent.csv": 2,
    "reproduce table3 --replications 1": 2,
    "reproduce all": 2,
}
BEFORE_JAX = [
    "analyze units.csv --outcome absent",
    f"{DESIGN} --out new.csv --prefix new_ --strata absent",
    "verify units.csv",
    "power units.csv --outcome absent --covariates x --arms 2 --effect 1 --units 40",
]
ANALYZE = "analyze units.csv --outcome y"


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    """For each line, its exit status and all that one process had imported by its end."""
    folder = tmp_path_factory.mktemp("startup")
    rows = (f"{row // 2},{'ab'[row % 2]},{row},{row**2 % 7}\n" for row in range(16))
    (folder / "units.csv").write_text("block,arm,x,y\n" + "".join(rows))
    lines = [*BEFORE_NUMPY, *BEFORE_JAX, ANALYZE]
    printed = subprocess.check_output([sys.executable, "-c", IN_TURN, *lines], cwd=folder)
    return dict(zip(lines, map(json.loads, printed.splitlines()), strict=True))


def test_help_and_errors_in_the_arguments_need_no_numpy(runs):
    for line, expected in BEFORE_NUMPY.items():
        status, modules = runs[line]
        assert (status, {"jax", "numpy", "pandas"} & set(modules)) == (expected, set()), line


def test_errors_in_the_columns_need_no_jax(runs):
    for line in BEFORE_JAX:
        status, modules = runs[line]
        assert (status, {"jax", "pandas"} & set(modules)) == (2, set()), line


def test_an_analysis_imports_nothing_that_is_for_planning(runs):
    status, modules = runs[ANALYZE]
    ours = ("dgps", "paper", "simulation", "theory", "tuning", "numpy._designing")
    unused = {"matplotlib", "pandas", "scipy", "tqdm", *(f"jaxtuples.{name}" for name in ours)}
    assert (status, unused & set(modules)) == (0, set())
