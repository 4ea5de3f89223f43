"""Some scenarios at one sample size, from their options to their studies."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxtuples._checks import is_traced, whole_number
from jaxtuples.estimators import Estimate
from jaxtuples.simulation._archive import PathLike
from jaxtuples.simulation._checkpoint import Checkpoint
from jaxtuples.simulation._chunks import chunk_of, run_traced
from jaxtuples.simulation._collect import collect
from jaxtuples.simulation._plan import Plan, Scenario
from jaxtuples.simulation._runner import Runner
from jaxtuples.simulation._streaming import Stream, Summary, add_batch
from jaxtuples.simulation._study import Studies, Study
from jaxtuples.simulation._truth import truths

_MOST_REPLICATIONS = 2**31 - 1


@dataclasses.dataclass(kw_only=True)
class Options:
    """Those of `simulate_scenarios`, checked."""

    units: int
    replications: int
    assignments: int = 1
    stream: bool | Stream = False
    checkpoint: PathLike | None = None
    chunk: int | None = None
    memory: int | None = None
    devices: Sequence[Any] | None = None
    progress: bool = True

    def __post_init__(self) -> None:
        for name in ("units", "replications", "assignments", "chunk", "memory"):
            if (value := getattr(self, name)) is not None or name not in ("chunk", "memory"):
                setattr(self, name, whole_number(name, value))
        if self.replications > _MOST_REPLICATIONS:
            raise ValueError(
                f"replications can be at most {_MOST_REPLICATIONS:,}. Use several keys."
            )
        if short := -self.replications % self.assignments:
            raise ValueError(
                "replications counts every assignment of every sample, so it must be a multiple "
                f"of {self.assignments}. Use {self.replications + short}."
            )
        self.stream = Stream() if self.stream is True else self.stream


class Job:
    """Making one starts its compilation, so several can be made before the first is run."""

    def __init__(self, key: PRNGKeyArray, scenarios: Mapping[Any, Scenario], options: Options):
        if not scenarios:
            raise ValueError("There is nothing to simulate: a mapping is empty.")
        self._key, self._names, self._options = _single_key(key), list(scenarios), options
        self._plan = Plan(list(scenarios.values()), options.units, options.assignments)
        self._checkpoint = self._runner = None
        by_group = truths(self._plan)
        if is_traced((self._key, self._plan, by_group)):
            if options.stream or options.checkpoint or options.memory or options.devices:
                raise ValueError(
                    "Under jit, vmap or grad, leave out stream, checkpoint, memory and devices."
                )
            self._truths = self._plan.by_scenario(by_group, axis=0)
            return
        self._truths = self._plan.by_scenario(jax.device_get(by_group), axis=0)
        if options.checkpoint is not None:
            self._checkpoint = Checkpoint(options.checkpoint, self._settings())
            self._plan = self._plan.with_auto(self._checkpoint.auto)
        self._runner = Runner(
            self._plan,
            self._key,
            options.replications,
            chunk=options.chunk,
            memory=options.memory,
            devices=options.devices,
        )

    def run(self) -> Studies:
        """Every replication, or their sums."""
        plan, options = self._plan, self._options
        if self._runner is None:
            chunk = chunk_of(plan, options.replications, jax.default_backend(), options.chunk)
            fits = plan.by_scenario(run_traced(plan, self._key, options.replications, chunk))
            return self._studies(fits, self._truths)
        if isinstance(options.stream, Stream):
            return self._summaries(self._runner, options.stream)
        done = collect(plan, self._runner, self._checkpoint, None, options.progress)
        return self._studies(*jax.device_put((done.rows(), self._truths)))

    def _studies(self, fits: list[Estimate], truths: list[Any]) -> Studies:
        studies = (
            Study(fit.estimate, fit.std_error, fit.df, fit.status, *rest, self._plan.assignments)
            for fit, *rest in zip(fits, truths, self._plan.names, strict=True)
        )
        return Studies(dict(zip(self._names, studies, strict=True)))

    def _summaries(self, runner: Runner, stream: Stream) -> Studies:
        plan = self._plan
        add = functools.partial(
            add_batch,
            truths=self._truths,
            alpha=stream.alpha,
            baselines=stream.baselines(dict(zip(self._names, map(len, plan.names), strict=True))),
            assignments=plan.assignments,
        )
        done = collect(plan, runner, self._checkpoint, add, self._options.progress)
        parts = zip(self._names, done.sums, self._truths, plan.names, strict=True)
        return Studies({name: Summary(*fields, stream.alpha) for name, *fields in parts})

    def _settings(self) -> dict[str, Any]:
        """Whatever a result depends on. Chunks and devices are not among it."""
        plan = self._plan
        return {
            "key": f"{self._key.dtype}{jax.random.key_data(self._key).tolist()}",
            "units": plan.units,
            "replications": self._options.replications,
            "assignments": plan.assignments,
            "precision": jax.dtypes.canonicalize_dtype(float).name,
            "stream": self._options.stream,
            "scenarios": str(self._names),
            "dgp": plan.processes,
            "design": plan.designs,
            "contrast": plan.contrasts,
            "estimator": plan.estimators,
            "truth": np.concatenate(self._truths),
        }


def _single_key(key: Any) -> PRNGKeyArray:
    dtype = getattr(key, "dtype", None)
    if dtype == np.uint32 and key.ndim == 1:
        return jax.random.wrap_key_data(key)
    if dtype is None or not jnp.issubdtype(dtype, jax.dtypes.prng_key) or key.ndim:
        raise TypeError(f"key must be one JAX key, such as jax.random.key(0), not {key!r}.")
    return key
