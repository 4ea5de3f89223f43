"""The settings that a job's checkpoint and results record. Chunks and devices are not among them.

They are read at once and kept as plain values, since the user's code may change later, and a
result should not keep it alive.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.core
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from jaxtuples._checking.shapes import is_traced
from jaxtuples._compiling import fingerprint
from jaxtuples.simulation._diagnosing import Stream
from jaxtuples.simulation._options import Options
from jaxtuples.simulation._planning import Plan, Scenario
from jaxtuples.simulation._storing import Settings, describe, describe_with_code


def checkpoint_settings(
    key: PRNGKeyArray,
    plan: Plan,
    options: Options,
    names: Sequence[Any],
    truths: Sequence[Float[np.ndarray, " contrasts"]],
    functions: Sequence[Any],
) -> Settings:
    """Of all the scenarios together, for any number of replications.

    `functions` has that of each scenario's `OnHost`, or None. No plan holds them.
    """
    own = options.stream.diagnosands if isinstance(options.stream, Stream) else None
    hosted = [function for function in functions if function is not None]
    shared = _shared(key, options) | (describe_with_code("OnHost", hosted) if hosted else {})
    return shared | describe(
        start=options.start,
        tests=" ".join(plan.tests),
        stream=options.stream,
        diagnosands=own and fingerprint(own)[:8],
        scenarios=str(names),
        dgp=plan.processes,
        design=plan.designs,
        contrast=plan.contrasts,
        estimator=plan.estimators,
        truth=np.concatenate(truths),
    )


def scenario_settings(
    key: PRNGKeyArray, plan: Plan, options: Options, functions: Sequence[Any]
) -> list[Settings]:
    """Of each scenario, for any range of replications and in any company."""
    shared = _shared(key, options) | describe(tests=" ".join(sorted(set(plan.tests))))
    if isinstance(stream := options.stream, Stream):
        own = dict(sorted((stream.diagnosands or {}).items()))
        shared |= describe(baseline=stream.baseline) | describe_with_code("diagnosands", own)
    kinds = plan.processes, plan.designs, plan.contrasts, plan.estimators
    dgps, designs, contrasts, estimators = (
        [describe_with_code(name, part) for part in parts]
        for name, parts in zip(Scenario._fields, kinds, strict=True)
    )
    places = ((plan.groups[index], row) for index, row in plan.places)
    return [
        shared
        | dgps[group.processes[row]]
        | designs[group.design]
        | contrasts[group.contrast]
        | estimators[group.estimator]
        | ({} if function is None else describe_with_code("estimator.function", function))
        for (group, row), function in zip(places, functions, strict=True)
    ]


def _shared(key: PRNGKeyArray, options: Options) -> Settings:
    return describe(
        key=key if is_traced(key) else _spelled(key),
        units=options.units,
        assignments=options.assignments,
        target=options.target,
        precision=jax.dtypes.canonicalize_dtype(float).name,
    )


def _spelled(key: PRNGKeyArray) -> str:
    with jax.core.eval_context():  # A key may be known although the caller is traced.
        return f"{key.dtype}{np.asarray(jax.random.key_data(key)).tolist()}"
