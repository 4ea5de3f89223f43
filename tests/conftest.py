import gc
import os
import time
from pathlib import Path

import jax
import pytest
from hypothesis import settings

from jaxtuples.cli import main

# Commands under test leave the user's cache alone, in this process and in its children.
jax.config.update("jax_compilation_cache_dir", "")
os.environ["JAX_COMPILATION_CACHE_DIR"] = ""
if jax.__version_info__ < (0, 11):  # XLA aborts on a flag that it does not know.
    # Both compile in less time. The second matters because every core has a worker already.
    os.environ["XLA_FLAGS"] = (
        "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
    )
os.environ["OPENBLAS_NUM_THREADS"] = "1"  # For workers and children. Its idle threads spin.
jax.config.update("jax_traceback_in_locations_limit", 0)  # Under pytest they are long.

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=20)
settings.load_profile("seeded")

MAPS, MOST_MAPS = Path("/proc/self/maps"), 40_000
SECONDS_BETWEEN_COUNTS = 3  # Counting the maps takes longer than many a test.
DATA = Path(os.environ.get("JAXTUPLES_DATA", Path(__file__).parents[2] / "shared" / "data"))


# What `pytest -m quick` runs: whole files, or the tests whose names start so.
QUICK = """
cli/test_cluster.py cli/test_commands.py cli/test_copies.py cli/test_flags_for_columns.py
cli/test_kept_columns.py cli/test_long_files.py cli/test_outcome_columns.py
cli/test_stored_assignments.py
compiling/test_compiling.py::test_a_study compiling/test_compiling.py::test_the_cache_is_private
contrasts/test_contrasts.py
designs/test_redraws.py designs/test_rivals.py
dgps/test_dgps.py
estimators/test_estimators.py::test_tuples estimators/test_estimators.py::test_regressions
estimators/test_factorial_effects.py estimators/test_regression.py
fractions/test_fractions.py
inference/test_inference.py inference/test_shuffles.py
kernels/test_distributions.py kernels/test_rowwise.py kernels/test_sorting.py
matching/test_strips.py
numpy/test_design.py
paper/test_paper.py::test_bad_arguments paper/test_paper.py::test_table8
simulation/test_simulation.py
system/test_imports.py
theory/test_small_and_rare.py::test_the_rejection theory/test_small_and_rare.py::test_power
tuning/test_forecast.py
test_benchmarks.py test_docs.py::test_links test_layout.py test_surface.py
"""


def pytest_itemcollected(item):
    if item.nodeid.removeprefix("tests/").startswith(tuple(QUICK.split())):
        item.add_marker("quick")


def pytest_collection_finish():
    # Tracing makes many objects, and each full collection would go through every module's too.
    gc.freeze()
    gc.set_threshold(50_000)


@pytest.fixture
def x64():
    with jax.enable_x64():
        yield


@pytest.fixture(autouse=True)
def _compile_quickly(request):
    # Most tests compile far longer than they compute.
    optimise = request.node.get_closest_marker("optimised")
    jax.config.update("jax_disable_most_optimizations", not optimise)
    began = time.process_time() // SECONDS_BETWEEN_COUNTS
    yield
    # Compiled kernels hold memory maps, of which Linux gives a process only so many.
    is_due = time.process_time() // SECONDS_BETWEEN_COUNTS > began
    if is_due and MAPS.exists() and MAPS.read_bytes().count(b"\n") > MOST_MAPS:
        jax.clear_caches()
        gc.collect()


@pytest.fixture
def cli(capsys):
    """Run a command, check its exit status, and return what it printed."""

    def run(*arguments, status=0):
        assert main(list(map(str, arguments))) == status, capsys.readouterr().err
        printed = capsys.readouterr()
        if status:
            assert printed.err.count("jaxtuples: error:") == 1
            assert printed.err.splitlines()[-1].startswith("jaxtuples: error:")
        return printed

    return run


def data_file(name):
    if not (DATA / name).exists():
        pytest.skip(f"{name} is not in JAXTUPLES_DATA")
    return DATA / name


@pytest.fixture(scope="session")
def schools_file():
    return data_file("nyc_schools_2008.csv")


@pytest.fixture(scope="session")
def ghana_file():
    return data_file("ghana_firms.csv")
