"""Refusing sources, processes and designs that draw without the replication's key."""

import functools

import jax
from jaxtyping import PRNGKeyArray

from jaxtuples._compiling import Reading
from jaxtuples._kernels.frozen import refuse_frozen_draws
from jaxtuples.designs import Design
from jaxtuples.dgps import Process, Sample, refuse_frozen_outcomes
from jaxtuples.simulation._planning._plan import Plan

_REMEDY = "Draw with jax.random, from the key that it is given."


def refuse_frozen(plan: Plan) -> None:
    """An estimator may have fixed draws, such as its folds, since it is given no key."""

    @functools.cache
    def sample(source: int) -> Sample:
        return _checked_sample(plan.processes[source], plan.units)

    firsts = {(g.source, first) for g in plan.groups for first, *_ in plan.families(g.processes)}
    for source, index in firsts:
        if Reading(plan.processes[index]).code:
            refuse_frozen_outcomes(plan.processes[index], sample(source))
    for source, index in {(group.source, group.design) for group in plan.groups}:
        if not type(plan.designs[index]).__module__.startswith("jaxtuples."):
            _check_design(plan.designs[index], sample(source))


def _key() -> PRNGKeyArray:
    return jax.eval_shape(jax.random.key, 0)


def _checked_sample(process: Process, units: int) -> Sample:
    def draw(units: int, key: PRNGKeyArray) -> Sample:
        return process.source(key, units)

    refuse_frozen_draws(process.source, draw, lambda _: [_key()], units, remedy=_REMEDY)
    return jax.eval_shape(lambda key: process(key, units).sample, _key())


def _check_design(design: Design, like: Sample) -> None:
    units, *columns = like.covariates.shape
    refuse_frozen_draws(
        design,
        lambda _, key, x: getattr(design(key, x), "arm", None),
        lambda units: [_key(), jax.ShapeDtypeStruct((units, *columns), like.covariates.dtype)],
        units,
        remedy=_REMEDY,
    )
