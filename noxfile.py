"""Checks, each in an environment of its own. `nox` runs them all."""

import itertools
import tempfile

import nox

PROJECT = nox.project.load_toml("pyproject.toml")
nox.options.default_venv_backend = "venv"
if hasattr(nox.options, "parallel"):  # Installing, linting and the site each leave a core idle.
    nox.options.parallel, nox.options.allow_parallel = 2, True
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


@nox.session
def docs(session: nox.Session) -> None:
    """Build the manual into site/, running its tutorials. Any warning fails."""
    groups = nox.project.dependency_groups(PROJECT, "docs")
    # The tutorials benchmark a scikit-learn estimator, and ruff lays out the signatures.
    session.install(LAZY, "-e", ".[all]", "scikit-learn", "ruff", *groups)
    session.run("mkdocs", "build", *session.posargs, env={"NO_MKDOCS_2_WARNING": "1"})


@nox.session(default=False)
def oldest(session: nox.Session) -> None:
    """Run the tests on the lowest release of each dependency that pyproject.toml allows."""
    project = PROJECT["project"]
    stated = itertools.chain(project["dependencies"], *project["optional-dependencies"].values())
    lowest = [each.replace(">=", "==") for each in stated if ">=" in each]
    lowest.append("pyparsing<3.3")  # Later ones warn about the oldest matplotlib.
    session.install(LAZY, "-e", ".", *lowest, *nox.project.dependency_groups(PROJECT, "dev"))
    session.run("pytest", "-n", "auto", "--dist", "worksteal", *session.posargs, env=BYTECODE)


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
    command = ["python", "-m", "benchmarks", "gpu_budgets", *session.posargs]
    session.run(*command, env={"JAX_PLATFORMS": "cpu"})
