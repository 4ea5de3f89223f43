"""Checks, each in an environment of its own. `nox` runs them all."""

import tempfile

import nox

PROJECT = nox.project.load_toml("pyproject.toml")
nox.options.default_venv_backend = "venv"
LAZY = "--no-compile"  # Most installed modules are never imported.
BYTECODE = {"PYTHONDONTWRITEBYTECODE": None}  # Those that are, the tests import in many processes.


@nox.session
def tests(session: nox.Session) -> None:
    """Lint everything, type-check the source, and run the tests."""
    session.install(LAZY, "-e", ".[all]", *nox.project.dependency_groups(PROJECT, "dev"))
    session.run("ruff", "check", ".")
    session.run("ruff", "format", "--check", ".")
    session.run("lint-imports", "--no-cache")
    session.run("pyright", env={"PYRIGHT_PYTHON_IGNORE_WARNINGS": "1"})
    session.run("pytest", "-n", "auto", "--dist", "worksteal", *session.posargs, env=BYTECODE)


@nox.session
def package(session: nox.Session) -> None:
    """Install the wheel with no extras, and run it away from the checkout."""
    session.install(LAZY, ".")
    with tempfile.TemporaryDirectory() as elsewhere, session.chdir(elsewhere):
        command = ["jaxtuples", "reproduce", "table3", "--replications", "64"]
        session.run(*command, env={"XDG_CACHE_HOME": elsewhere}, silent=True)


@nox.session(python=["3.13"], default=False)
def newest(session: nox.Session) -> None:
    """Run the tests on the newest JAX, which needs a later Python than the oldest that we allow."""
    dependencies = nox.project.dependency_groups(PROJECT, "dev")
    session.install(LAZY, "--upgrade", "-e", ".[all]", "jax", "jaxlib", *dependencies)
    session.run("python", "-c", "import jax; print('JAX', jax.__version__)")
    session.run("pytest", "-n", "auto", "--dist", "worksteal", *session.posargs, env=BYTECODE)


@nox.session(default=False)
def cuda(session: nox.Session) -> None:
    """Compile for an H100 and check the budgets. It needs no GPU, but installs 4 GB."""
    session.install(LAZY, "-e", ".", "jax[cuda13]==0.10.2")  # The counts belong to one compiler.
    command = ["python", "benchmarks/gpu_budgets.py", *session.posargs]
    session.run(*command, env={"JAX_PLATFORMS": "cpu"})
