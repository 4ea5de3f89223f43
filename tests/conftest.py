import os
from pathlib import Path

import jax
import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=20)
settings.load_profile("seeded")

DATA = Path(os.environ.get("JAXTUPLES_DATA", Path(__file__).parents[2] / "shared" / "data"))


@pytest.fixture
def x64():
    with jax.enable_x64():
        yield


@pytest.fixture(scope="module", autouse=True)
def _release_compiled_programs():
    # Each compiled kernel holds memory maps, of which Linux allows a process only so many.
    yield
    jax.clear_caches()


def _data_file(name):
    if not (DATA / name).exists():
        pytest.skip(f"{name} is not in JAXTUPLES_DATA")
    return DATA / name


@pytest.fixture(scope="session")
def schools_file():
    return _data_file("nyc_schools_2008.csv")


@pytest.fixture(scope="session")
def ghana_file():
    return _data_file("ghana_firms.csv")
