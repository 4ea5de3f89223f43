"""The entry points for Monte Carlo studies."""

import functools
import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxtuples._checks import is_traced, whole_number
from jaxtuples.contrasts._contrast import ContrastLike
from jaxtuples.designs import Design
from jaxtuples.dgps import Process
from jaxtuples.estimators import Estimator
from jaxtuples.simulation._archive import PathLike
from jaxtuples.simulation._checkpoint import Checkpoint
from jaxtuples.simulation._chunks import chunk_of, run_traced
from jaxtuples.simulation._collect import collect
from jaxtuples.simulation._plan import Plan, Scenario
from jaxtuples.simulation._runner import Runner
from jaxtuples.simulation._streaming import Stream, Summary, add_batch
from jaxtuples.simulation._study import Studies, Study
from jaxtuples.simulation._truth import truths as true_values

_MOST_REPLICATIONS = 2**31 - 1


def simulate(
    key: PRNGKeyArray,
    dgp: Process | Mapping[Any, Process],
    design: Design | Mapping[Any, Design],
    contrast: ContrastLike,
    *,
    units: int,
    replications: int,
    estimator: Estimator | str | Mapping[Any, Estimator | str] | None = None,
    **options: Any,
) -> Any:
    """Draw, assign and estimate `replications` times, and return a `Study`.

    With mappings for any of `dgp`, `design` and `estimator`, every combination runs on shared
    draws, and the result is a `Studies` keyed by their names in that order. The default estimator
    is `tuples` for blocks, `stratified` for strata, and otherwise `robust`. For the other options,
    see `simulation.simulate_scenarios`.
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
    studies = simulate_scenarios(key, scenarios, units=units, replications=replications, **options)
    return studies if any(named) else studies[()]


def simulate_scenarios(
    key: PRNGKeyArray,
    scenarios: Mapping[Any, Scenario],
    *,
    units: int,
    replications: int,
    assignments: int = 1,
    stream: bool | Stream = False,
    checkpoint: PathLike | None = None,
    chunk: int | None = None,
    memory: int | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool = True,
) -> Studies:
    """Like `simulate`, for named scenarios that need not form a grid or have the same arms.

    Args:
        key: Replication `r` depends on this and on `r` alone.
        scenarios: By name.
        units: In each replication.
        replications: How many to run.
        assignments: Replications that share each sample and its matching.
        stream: Keep only running sums, and return a `Summary` for each scenario.
        checkpoint: A file to save progress to, and to resume from if it exists.
        chunk: Replications that a device runs at a time. By default this follows `memory`.
        memory: Bytes of working memory for a chunk; by default 512 MB on a CPU, where each core
            runs one, and half of an accelerator's.
        devices: Those to shard over; by default all, on every host.
        progress: Show a bar on long runs in a terminal.
    """
    if not scenarios:
        raise ValueError("There is nothing to simulate: a mapping is empty.")
    key, replications = _single_key(key), whole_number("replications", replications)
    if replications > _MOST_REPLICATIONS:
        raise ValueError(f"replications can be at most {_MOST_REPLICATIONS:,}. Use several keys.")
    chunk = None if chunk is None else whole_number("chunk", chunk)
    memory = None if memory is None else whole_number("memory", memory)
    if replications % whole_number("assignments", assignments):
        raise ValueError(
            f"replications counts every assignment of every sample, so it must be a multiple of "
            f"{assignments}. Use {replications + -replications % assignments}."
        )
    plan = Plan(list(scenarios.values()), whole_number("units", units), int(assignments))
    names, truths = plan.names, true_values(plan)
    if is_traced((key, plan, truths)):
        if stream or checkpoint or memory or devices:
            raise ValueError(
                "Under jit, vmap or grad, leave out stream, checkpoint, memory and devices."
            )
        chunk = chunk_of(plan, replications, jax.default_backend(), chunk)
        fits = plan.by_scenario(run_traced(plan, key, replications, chunk))
        truths = plan.by_scenario(truths, axis=0)
    else:
        truths, add = plan.by_scenario(jax.device_get(truths), axis=0), None
        if stream := Stream() if stream is True else stream:
            baselines = stream.baselines(dict(zip(scenarios, map(len, names), strict=True)))
            add = functools.partial(
                add_batch,
                truths=truths,
                alpha=stream.alpha,
                baselines=baselines,
                assignments=plan.assignments,
            )
        saved = (
            None
            if checkpoint is None
            else Checkpoint(
                checkpoint, _settings(key, scenarios, plan, replications, stream, truths)
            )
        )
        runner = Runner(plan, key, replications, chunk=chunk, memory=memory, devices=devices)
        done = collect(plan, runner, saved, add, progress)
        if stream:
            summaries = map(Summary, done.sums, truths, names, itertools.repeat(stream.alpha))
            return Studies(dict(zip(scenarios, summaries, strict=True)))
        fits, truths = jax.device_put((done.rows(), truths))
    return Studies(
        {
            name: Study(
                fit.estimate, fit.std_error, fit.df, fit.status, truth, contrasts, plan.assignments
            )
            for name, fit, truth, contrasts in zip(scenarios, fits, truths, names, strict=True)
        }
    )


def _settings(
    key: PRNGKeyArray,
    scenarios: Mapping[Any, Scenario],
    plan: Plan,
    replications: int,
    stream: Any,
    truths: list[np.ndarray],
) -> dict[str, Any]:
    """Whatever a result depends on. Chunks and devices are not among it."""
    return {
        "key": f"{key.dtype}{jax.random.key_data(key).tolist()}",
        "units": plan.units,
        "replications": replications,
        "assignments": plan.assignments,
        "precision": jax.dtypes.canonicalize_dtype(float).name,
        "stream": stream,
        "scenarios": str(list(scenarios)),
        "dgp": plan.processes,
        "design": plan.designs,
        "contrast": plan.contrasts,
        "estimator": plan.estimators,
        "truth": np.concatenate(truths),
    }


def _single_key(key: Any) -> PRNGKeyArray:
    dtype = getattr(key, "dtype", None)
    if dtype == np.uint32 and key.ndim == 1:
        return jax.random.wrap_key_data(key)
    if dtype is None or not jnp.issubdtype(dtype, jax.dtypes.prng_key) or key.ndim:
        raise TypeError(f"key must be one JAX key, such as jax.random.key(0), not {key!r}.")
    return key
