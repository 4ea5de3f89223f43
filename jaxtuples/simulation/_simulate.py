"""The entry points for Monte Carlo studies."""

import itertools
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray
from tqdm import tqdm

from jaxtuples._checks import is_traced, whole_number
from jaxtuples.contrasts._contrast import ContrastLike
from jaxtuples.designs import Design
from jaxtuples.dgps import Process
from jaxtuples.estimators import Estimate, Estimator
from jaxtuples.simulation._chunks import preferred_chunk, run_traced
from jaxtuples.simulation._plan import Plan, Scenario
from jaxtuples.simulation._runner import Runner
from jaxtuples.simulation._study import Studies, Study

_QUIET_SECONDS = 2


def simulate(
    key: PRNGKeyArray,
    dgp: Process | Mapping[Any, Process],
    design: Design | Mapping[Any, Design],
    contrast: ContrastLike,
    *,
    units: int,
    replications: int,
    estimator: Estimator | str | Mapping[Any, Estimator | str] | None = None,
    chunk: int | None = None,
    progress: bool = True,
) -> Any:
    """Draw, assign and estimate `replications` times, and return a `Study`.

    With mappings for any of `dgp`, `design` and `estimator`, every combination runs on shared
    draws, and the result is a `Studies` keyed by their names in that order. The default estimator
    is `tuples` for blocks, `stratified` for strata, and otherwise `robust`. `chunk` replications
    run at a time. `progress` shows a bar on long runs in a terminal.
    """
    choices = (dgp, design, estimator)
    axes = [axis if isinstance(axis, Mapping) else {None: axis} for axis in choices]
    named = [isinstance(axis, Mapping) for axis in choices]
    scenarios = {}
    for names in itertools.product(*axes):
        parts: list[Any] = [axis[name] for axis, name in zip(axes, names, strict=True)]
        name = tuple(itertools.compress(names, named))
        scenarios[name[0] if len(name) == 1 else name] = Scenario(
            parts[0], parts[1], contrast, parts[2]
        )
    studies = simulate_scenarios(
        key, scenarios, units=units, replications=replications, chunk=chunk, progress=progress
    )
    return studies if any(named) else studies[()]


def simulate_scenarios(
    key: PRNGKeyArray,
    scenarios: Mapping[Any, Scenario],
    *,
    units: int,
    replications: int,
    chunk: int | None = None,
    progress: bool = True,
) -> Studies:
    """Like `simulate`, for named scenarios that need not form a grid or have the same arms."""
    if not scenarios:
        raise ValueError("There is nothing to simulate: a mapping is empty.")
    key = _single_key(key)
    replications = whole_number("replications", replications)
    plan = Plan(list(scenarios.values()), whole_number("units", units))
    chunk = None if chunk is None else whole_number("chunk", chunk)
    truths = _truths(plan)
    if is_traced((key, plan, truths)):
        chunk = chunk or preferred_chunk(plan.units, jax.default_backend())
        results = run_traced(plan, key, replications, min(chunk, replications))
    else:
        results, truths = _collect(plan, key, replications, chunk, progress), jax.device_get(truths)
    studies = {}
    for name, (group, row) in zip(scenarios, plan.places, strict=True):
        fit = jax.tree.map(lambda leaf, row=row: jnp.asarray(leaf[:, row]), results[group])
        names = plan.contrasts[plan.groups[group].contrast].names
        truth = jnp.asarray(truths[group][row])
        studies[name] = Study(fit.estimate, fit.std_error, fit.df, fit.status, truth, names)
    return Studies(studies)


_truths = eqx.filter_jit(Plan.truths)


def _collect(
    plan: Plan, key: PRNGKeyArray, replications: int, chunk: int | None, progress: bool
) -> list[Estimate]:
    chunks = []
    disable = None if progress else True  # None leaves it to whether there is a terminal.
    with tqdm(
        total=replications, unit="rep", delay=_QUIET_SECONDS, leave=False, disable=disable
    ) as bar:
        for results in Runner(
            plan, key, replications, chunk=chunk, memory=None, devices=None
        ).results():
            chunks.append(results)
            bar.update(len(results[0].status))
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *chunks)


def _single_key(key: Any) -> PRNGKeyArray:
    dtype = getattr(key, "dtype", None)
    if dtype == np.uint32 and key.ndim == 1:
        return jax.random.wrap_key_data(key)
    if dtype is None or not jnp.issubdtype(dtype, jax.dtypes.prng_key) or key.ndim:
        raise TypeError(f"key must be one JAX key, such as jax.random.key(0), not {key!r}.")
    return key
