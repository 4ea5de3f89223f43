"""The entry points for Monte Carlo studies."""

import dataclasses
import itertools
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Literal, NamedTuple, TypedDict, Unpack, overload

import numpy as np
from jaxtyping import PRNGKeyArray

from jaxtuples._compiling import lenient
from jaxtuples.contrasts import ContrastLike
from jaxtuples.designs import Design
from jaxtuples.dgps import Process
from jaxtuples.estimators import Estimator
from jaxtuples.simulation._diagnosing import Stream, Studies, Study, Summary
from jaxtuples.simulation._job import Job
from jaxtuples.simulation._options import Options
from jaxtuples.simulation._planning import Scenario
from jaxtuples.simulation._storing import PathLike

Target = Literal["population", "sample"]
Test = Literal["joint", "holm", "benjamini_hochberg", "max_t"]
_Choice = Estimator | str | None


class _Running(TypedDict, total=False):
    """The options that do not decide the type of the result."""

    start: int
    assignments: int
    target: Target
    tests: Sequence[Test]
    checkpoint: PathLike | None
    chunk: int | None
    memory: int | None
    devices: Sequence[Any] | str | None
    progress: bool
    truth_units: int | None


@overload
def simulate(  # pyright: ignore[reportOverlappingOverload]
    key: PRNGKeyArray,
    dgp: Process,
    design: Design,
    contrast: ContrastLike,
    *,
    units: int,
    replications: int,
    estimator: _Choice = None,
    stream: Literal[False] = False,
    **options: Unpack[_Running],
) -> Study: ...
@overload
def simulate(
    key: PRNGKeyArray,
    dgp: Process,
    design: Design,
    contrast: ContrastLike,
    *,
    units: int,
    replications: int,
    estimator: _Choice = None,
    stream: Literal[True] | Stream,
    **options: Unpack[_Running],
) -> Summary: ...
@overload
def simulate(
    key: PRNGKeyArray,
    dgp: Process | Mapping[Any, Process],
    design: Design | Mapping[Any, Design],
    contrast: ContrastLike,
    *,
    units: int | Sequence[int],
    replications: int,
    estimator: _Choice | Mapping[Any, _Choice] = None,
    stream: bool | Stream = False,
    **options: Unpack[_Running],
) -> Studies: ...
def simulate(
    key: PRNGKeyArray,
    dgp: Process | Mapping[Any, Process],
    design: Design | Mapping[Any, Design],
    contrast: ContrastLike,
    *,
    units: int | Sequence[int],
    replications: int,
    estimator: _Choice | Mapping[Any, _Choice] = None,
    start: int = 0,
    assignments: int = 1,
    target: Target = "population",
    tests: Sequence[Test] = (),
    stream: bool | Stream = False,
    checkpoint: PathLike | None = None,
    chunk: int | None = None,
    memory: int | None = None,
    devices: Sequence[Any] | str | None = None,
    progress: bool = True,
    truth_units: int | None = None,
) -> Study | Summary | Studies:
    """Draw units, assign them and estimate the effects, `replications` times.

    Give a dictionary for any of `dgp`, `design` and `estimator`, or a list of `units`, to run every
    combination on shared draws. The first call compiles, and later ones with the same shapes do
    not. Under `jit`, `vmap` or `grad`, leave out `stream`, `checkpoint`, `memory` and `devices`.

    Args:
        key: A JAX random key, such as `jax.random.key(0)`. Replication `r` depends on this and on
            `r` alone.
        dgp: The data generating process.
        design: How its units are assigned.
        contrast: The effects to estimate: a `Contrast`, or weights of shape (arms,) or
            (contrasts, arms).
        units: The number of units in each replication.
        replications: How many to run.
        estimator: An estimator or its name; by default the design's usual one. Each is judged by
            its own `estimand`.
        start: The number of the first replication. `merge` joins ranges that were run apart.
        assignments: How many replications share each sample and its matching.
        target: Whether estimates are judged by the population's effects, or by each sample's own.
        tests: Tests of all the contrasts together, whose size and power are to be diagnosed.
        stream: True or a `Stream`, to keep only running sums, whose memory does not grow.
        checkpoint: A file to save progress to, and to resume from if it exists, for any number of
            replications. Each of a list of `units` has its own, with that number before the suffix.
        chunk: How many replications a device runs at a time. By default this follows `memory`.
        memory: Bytes of working memory for a chunk; by default 512 MB on a CPU, where each core
            runs one, and half of an accelerator's.
        devices: The devices that share the work, or a platform such as `"cpu"`; by default all, on
            every host.
        progress: Whether to show a bar on long runs in a terminal.
        truth_units: The size of the population in which a truth is simulated, where an estimand
            has no formula, as a quantile has none. By default it follows `units`.

    Returns:
        A `Study`, or with `stream` a `Summary`. For several combinations it is a `Studies` that
        holds one of those for each, under its names in the order process, design, estimator, units.

    Example:
        ```python
        import jax
        import jaxtuples as jt

        dgp = jt.dgps.FromFunction(lambda x, arm, noise: x[:, 0] + arm + noise, arms=2)
        design = jt.designs.MatchedTuples(2)
        study = jt.simulate(jax.random.key(0), dgp, design, [-1, 1], units=40, replications=200)
        print(study.diagnose())
        ```
    """
    combined = Grid.of(dgp, design, contrast, estimator)
    options = _options(locals())
    studies = _run(key, combined, units, options)
    return studies[()] if list(studies) == [()] else studies


def simulate_scenarios(
    key: PRNGKeyArray,
    scenarios: Mapping[Any, Scenario],
    *,
    units: int | Sequence[int],
    replications: int,
    start: int = 0,
    assignments: int = 1,
    target: Target = "population",
    tests: Sequence[Test] = (),
    stream: bool | Stream = False,
    checkpoint: PathLike | None = None,
    chunk: int | None = None,
    memory: int | None = None,
    devices: Sequence[Any] | str | None = None,
    progress: bool = True,
    truth_units: int | None = None,
) -> Studies:
    """Like `simulate`, for named scenarios that need not form a grid or have the same arms.

    The options `start`, `assignments`, `target`, `tests`, `stream`, `checkpoint`, `chunk`,
    `memory`, `devices`, `progress` and `truth_units` are those of `simulate`.

    Args:
        key: A JAX random key. Every scenario gets the same, so they share their draws.
        scenarios: A `Scenario` for each name.
        units: The number of units in each replication, or a list of such numbers.
        replications: How many to run.

    Returns:
        A result for each name, or with a list of `units` for each pair of a name and a number.
    """
    named = Grid(dict(scenarios), {name: {"scenario": name} for name in scenarios})
    return _run(key, named, units, _options(locals()))


class Grid(NamedTuple):
    """Scenarios by name, and what each part of that name stands for."""

    scenarios: dict[Any, Scenario]
    labels: dict[Any, dict[str, Any]]

    @classmethod
    def of(cls, dgp: Any, design: Any, contrast: ContrastLike, estimator: Any) -> "Grid":
        """Every combination, named by the keys of those parts that are mappings."""
        given = {"dgp": dgp, "design": design, "estimator": estimator}
        axes = {kind: part for kind, part in given.items() if isinstance(part, Mapping)}
        grid = cls({}, {})
        for keys in itertools.product(*axes.values()):
            labels = dict(zip(axes, keys, strict=True))
            parts = given | {kind: axes[kind][key] for kind, key in labels.items()}
            name = _name(keys)
            grid.scenarios[name], grid.labels[name] = Scenario(**parts, contrast=contrast), labels
        return grid


def _options(arguments: dict[str, Any]) -> dict[str, Any]:
    return {field.name: arguments[field.name] for field in dataclasses.fields(Options)}


@lenient
def _run(key: PRNGKeyArray, grid: Grid, units: Any, options: dict[str, Any]) -> Studies:
    if np.ndim(units) == 0:
        return Job(key, grid.scenarios, Options(**options), grid.labels).run()
    each = [Options(**options | {"units": size}) for size in units]
    if not each or len({one.units for one in each}) < len(each):
        raise ValueError(f"units must be one number or a list of distinct ones, not {units!r}.")
    jobs = []
    for one in each:
        if one.checkpoint is not None:
            path = Path(one.checkpoint)
            one.checkpoint = path.with_stem(f"{path.stem}-{one.units}")
        labels = {name: parts | {"units": one.units} for name, parts in grid.labels.items()}
        jobs.append(Job(key, grid.scenarios, one, labels))
    results = {one.units: job.run() for one, job in zip(each, jobs, strict=True)}
    return Studies(
        {
            _name((*labels.values(), size)): studies[name]
            for name, labels in grid.labels.items()
            for size, studies in results.items()
        }
    )


def _name(keys: tuple[Any, ...]) -> Any:
    return keys[0] if len(keys) == 1 else keys
