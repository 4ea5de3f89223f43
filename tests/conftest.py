import gc
import os
from pathlib import Path

import jax
import pytest
from hypothesis import settings

from jaxtuples.cli import main

# Commands under test leave the user's cache alone, in this process and in its children.
jax.config.update("jax_compilation_cache_dir", "")
os.environ["JAX_COMPILATION_CACHE_DIR"] = ""
if jax.__version_info__ < (0, 11):  # XLA aborts on a flag that it does not know.
    os.environ["XLA_FLAGS"] = "--xla_cpu_use_fusion_emitters=false"  # It compiles much sooner.
jax.config.update("jax_traceback_in_locations_limit", 0)  # Under pytest they are long.

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=20)
settings.load_profile("seeded")

MAPS, MOST_MAPS = Path("/proc/self/maps"), 30_000
DATA = Path(os.environ.get("JAXTUPLES_DATA", Path(__file__).parents[2] / "shared" / "data"))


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
    yield
    # Compiled kernels hold memory maps, of which Linux gives a process only so many.
    if MAPS.exists() and MAPS.read_bytes().count(b"\n") > MOST_MAPS:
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
