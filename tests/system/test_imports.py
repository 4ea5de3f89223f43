"""Names are imported when they are first used, and are otherwise like any others."""

import ast
import importlib
import inspect
import subprocess
import sys

import pytest

FIRST_USE = """
import pickle, pkgutil, sys
import jaxtuples as jt, jaxtuples.numpy
assert not {"jax", "numpy"} & set(sys.modules) and "jaxtuples._system.forks" in sys.modules
assert set(jt.__all__) <= set(dir(jt)) and not hasattr(jt, "desings")
from jaxtuples import *
assert simulate is jt.simulation.simulate and pickle.loads(pickle.dumps(jt.Status)) is Status
for module in pkgutil.walk_packages(jt.__path__, "jaxtuples."):
    if module.name != "jaxtuples.__main__":
        __import__(module.name)
# The first use may be under jit or in another precision, so importing must make no array.
assert not sys.modules["jax._src.xla_bridge"]._backends
"""


def test_importing_starts_nothing():
    done = subprocess.run([sys.executable, "-c", FIRST_USE], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("name", ["", ".numpy", ".numpy._designing", ".numpy._presenting"])
def test_type_checkers_see_the_names_that_programs_get(name):
    package = importlib.import_module(f"jaxtuples{name}")
    tree = ast.parse(inspect.getsource(package))
    (branch,) = (node for node in tree.body if isinstance(node, ast.If))
    declared = {}
    exec(compile(ast.Module(branch.body, []), name, "exec"), {}, declared)
    assert all(package.__getattr__(title) is value for title, value in declared.items())
    assert set(package.__all__) <= declared.keys()
