"""Some scenarios at one sample size, from their options to their studies."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxtuples._checking.shapes import is_traced, is_transformed
from jaxtuples._compiling import Edition
from jaxtuples._messages.status import Status
from jaxtuples._system.platforms import platform
from jaxtuples.simulation._diagnosing import (
    Labels,
    Stream,
    Studies,
    Study,
    Summary,
    Sums,
    add_batch,
)
from jaxtuples.simulation._hosts import as_sent, explaining_lost_hosts
from jaxtuples.simulation._options import Options
from jaxtuples.simulation._planning import (
    KEPT,
    Plan,
    Rows,
    Scenario,
    find_truths,
    hosted_part,
    refuse_unsound,
    warn_if_rounded,
)
from jaxtuples.simulation._provenance import checkpoint_settings, scenario_settings
from jaxtuples.simulation._running import (
    Hosting,
    Runner,
    chunk_of,
    collect,
    on_platform_of,
    run_traced,
    single_key,
    splittable,
)
from jaxtuples.simulation._storing import Checkpoint, identify
from jaxtuples.theory import warn_if_copies


class Job:
    """Making one starts its compilation, so several can be made before the first is run."""

    def __init__(
        self,
        key: PRNGKeyArray,
        scenarios: Mapping[Any, Scenario],
        options: Options,
        labels: Mapping[Any, Mapping[str, Any]] | None = None,
    ):
        if not scenarios:
            raise ValueError("There is nothing to simulate: a mapping is empty.")
        self._key, self._names, self._options = single_key(key), list(scenarios), options
        self._labels = [
            Labels.of(
                scenario, options.units, {"scenario": name} if labels is None else labels[name]
            )
            for name, scenario in scenarios.items()
        ]
        self._functions = [hosted_part(scenario.estimator) for scenario in scenarios.values()]
        plan = Plan(
            list(scenarios.values()),
            options.units,
            options.assignments,
            keeps_sample_truth=options.target == "sample",
            tests=tuple(options.tests),
        )
        self._edition = Edition(plan)
        self._plan, self._checkpoint, self._runner = plan, None, None
        self._record()
        for dgp, design, _, estimator in scenarios.values():
            warn_if_copies(dgp, design, estimator, options.units)
        if not (plan.tests or options.checkpoint or is_transformed()):
            self._start()  # It needs no truths, so XLA can compile it while they are found.
        with on_platform_of(options.devices):
            found = find_truths(plan, self._edition, options.truth_units)
        self._plan = plan.with_truths([truth.values for truth in found]) if plan.tests else plan
        if is_traced((self._key, plan, found)):
            if options.stream or options.checkpoint or options.memory or options.devices:
                raise ValueError(
                    "Under jit, vmap or grad, leave out stream, checkpoint, memory and devices."
                )
            self._truths = plan.by_scenario(found, axis=0)
            return
        refuse_unsound(plan, found := jax.device_get(found))
        self._truths = plan.by_scenario(found, axis=0)
        if self._runner is None:
            self._start()

    def run(self) -> Studies:
        """Every replication, or their sums."""
        plan, options = self._plan, self._options
        raised = self._checkpoint.exceptions if self._checkpoint else ()
        hosting = Hosting(plan, self._functions, options.start, raised)
        if self._runner is None:
            return self._traced(hosting)
        stream = options.stream if isinstance(options.stream, Stream) else None
        with explaining_lost_hosts():
            add = stream and self._adder(stream)
            done = collect(plan, self._runner, hosting, self._checkpoint, add, options.progress)
        self._edition.traced()
        hosting.warn()
        if stream:
            for truth, sums in zip(self._truths, done.sums, strict=True):
                warn_if_rounded(truth.level, np.asarray(sums.own.deviation()))
            return self._summaries(done.sums, stream, hosting)
        rows = [each.tidied() for each in done.rows()]
        for truth, each in zip(self._truths, rows, strict=True):
            with np.errstate(invalid="ignore"):
                steps = abs(np.diff(each.estimate[:64], axis=0))
            errors = steps if each.std_error is None else each.std_error[:64]
            warn_if_rounded(truth.level, np.asarray(errors))
        truths = [(truth.values, truth.error) for truth in self._truths]
        return self._studies(jax.device_put(rows), jax.device_put(truths), hosting)

    @explaining_lost_hosts()
    def _start(self) -> None:
        options, key = self._options, splittable(self._key)
        if options.checkpoint is not None:
            values = [truth.values for truth in self._truths]
            settings = checkpoint_settings(
                self._key, self._plan, options, self._names, values, self._functions
            )
            self._checkpoint = Checkpoint(options.checkpoint, settings, identify(self._plan, key))
            if self._checkpoint.is_from_first_release:
                self._plan, key = self._plan.with_first_matchers(), self._key
                self._record()
        self._runner = Runner(
            as_sent(self._plan),
            key,
            options.replications,
            chunk=options.chunk,
            memory=options.memory,
            devices=options.devices,
            edition=self._edition,
            start=options.start,
        )
        self._edition.traced()

    def _traced(self, hosting: Hosting) -> Studies:
        plan, replications = self._plan, self._options.replications
        chunk = chunk_of(plan, replications, platform(), self._options.chunk)
        key, start = splittable(self._key), self._options.start
        found = hosting.note(plan.by_scenario(run_traced(plan, key, replications, chunk, start)))
        rows = [
            each._replace(status=jnp.where(truth.is_sound, each.status, int(Status.UNKNOWN_TRUTH)))
            for each, truth in zip(found, self._truths, strict=True)
        ]
        return self._studies(rows, [(truth.values, truth.error) for truth in self._truths], hosting)

    def _studies(self, rows: list[Rows], truths: list[Any], hosting: Hosting) -> Studies:
        studies, names = {}, self._plan.names
        for index, name in enumerate(self._names):
            labels, (truth, error) = self._labelled(index, hosting), truths[index]
            studies[name] = Study(
                **{field: getattr(rows[index], field) for field in KEPT},
                truth=truth,
                truth_se=None if self._is_exact(index) else error,
                names=names[index],
                labels=labels,
                assignments=self._plan.assignments,
                start=self._options.start,
            )
        return Studies(studies)

    def _adder(self, stream: Stream) -> Any:
        sizes = dict(zip(self._names, map(len, self._plan.names), strict=True))
        return functools.partial(
            add_batch,
            truths=[truth.values for truth in self._truths],
            stream=stream,
            baselines=stream.baselines(sizes),
            assignments=self._plan.assignments,
        )

    def _summaries(self, sums: Sequence[Sums], stream: Stream, hosting: Hosting) -> Studies:
        summaries, names, is_of_samples = {}, self._plan.names, self._plan.keeps_sample_truth
        for index, (name, truth) in enumerate(zip(self._names, self._truths, strict=True)):
            summaries[name] = Summary(
                sums[index],
                truth.values,
                names[index],
                stream.alpha,
                self._labelled(index, hosting),
                start=self._options.start,
                truth_se=None if is_of_samples or self._is_exact(index) else truth.error,
            )
        return Studies(summaries)

    def _is_exact(self, index: int) -> bool:
        """Beside a simulated truth, one that is not has an error of 0."""
        units = self._truths[index].units
        return units is None or (not is_traced(units) and not units)

    def _labelled(self, index: int, hosting: Hosting) -> Labels:
        """With what the run has shown. A checkpoint may hold later replications too."""
        units, stop = self._truths[index].units, self._options.start + self._options.replications
        return dataclasses.replace(
            self._labels[index].with_default(hosting.defaults[index]),
            exceptions=tuple(each for each in hosting.exceptions[index] if each[0] < stop),
            truth_units=0 if units is None or is_traced(units) else int(units),
        )

    def _record(self) -> None:
        """Note in each scenario's labels what its results will come from."""
        found = scenario_settings(self._key, self._plan, self._options, self._functions)
        self._labels = [
            dataclasses.replace(labels, settings=settings)
            for labels, settings in zip(self._labels, found, strict=True)
        ]
