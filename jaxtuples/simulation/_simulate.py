"""The entry points for Monte Carlo studies."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

from jaxtyping import PRNGKeyArray

from jaxtuples.contrasts import ContrastLike
from jaxtuples.designs import Design
from jaxtuples.dgps import Process
from jaxtuples.estimators import Estimator
from jaxtuples.simulation._archive import PathLike
from jaxtuples.simulation._job import Job, Options
from jaxtuples.simulation._plan import Scenario
from jaxtuples.simulation._streaming import Stream
from jaxtuples.simulation._study import Studies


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
    scenarios = grid(dgp, design, contrast, estimator)
    studies = simulate_scenarios(key, scenarios, units=units, replications=replications, **options)
    return studies[()] if list(studies) == [()] else studies


def grid(dgp: Any, design: Any, contrast: ContrastLike, estimator: Any) -> dict[Any, Scenario]:
    """Every combination, named by the keys of those parts that are mappings."""
    choices = (dgp, design, estimator)
    axes = [axis if isinstance(axis, Mapping) else {None: axis} for axis in choices]
    named = [isinstance(axis, Mapping) for axis in choices]
    scenarios = {}
    for names in itertools.product(*axes):
        parts: list[Any] = [axis[name] for axis, name in zip(axes, names, strict=True)]
        name = tuple(itertools.compress(names, named))
        scenarios[name[0] if len(name) == 1 else name] = Scenario(*parts[:2], contrast, parts[2])
    return scenarios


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
    options = Options(
        units=units,
        replications=replications,
        assignments=assignments,
        stream=stream,
        checkpoint=checkpoint,
        chunk=chunk,
        memory=memory,
        devices=devices,
        progress=progress,
    )
    return Job(key, scenarios, options).run()
