"""One sample through every scenario: draw, match, assign, reveal and estimate."""

import functools
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxtuples._checks import covariate_matrix
from jaxtuples._kernels.fusion import unfused
from jaxtuples._kernels.sharing import without_repeats
from jaxtuples._kernels.threefry import split
from jaxtuples.designs import Assignment, MatchedDesign
from jaxtuples.dgps import Population, Process, Sample
from jaxtuples.estimators import Estimate, default_estimator
from jaxtuples.matching import Matching
from jaxtuples.simulation._plan import Group, Plan


class _Revealed(NamedTuple):
    outcomes: Float[Array, "processes units"]
    weights: Float[Array, "processes units"] | None
    received: Float[Array, "processes units"] | None


def replicate(plan: Plan, key: PRNGKeyArray) -> list[Estimate]:
    """For each group, estimates with leading axes (assignments, processes).

    Every source gets the same key, and so does every design. A scenario's results therefore do
    not depend on which others run beside it.
    """
    draw_key, design_key = split(key)

    def run(design_key: PRNGKeyArray) -> list[Estimate]:
        return list(map(_Chain(plan, draw_key, design_key).estimate, plan.groups))

    once = functools.partial(without_repeats, run) if len(plan.groups) > 1 else run
    if plan.assignments == 1:
        return jax.tree.map(lambda leaf: leaf[None], once(design_key))
    # The draw and the matching do not depend on this key, so vmap does them once.
    return jax.vmap(once)(split(design_key, plan.assignments))


class _Chain:
    """The steps of one replication. Each is traced once, however many scenarios need it."""

    def __init__(self, plan: Plan, draw_key: PRNGKeyArray, design_key: PRNGKeyArray):
        self._plan, self._draw_key, self._design_key = plan, draw_key, design_key
        self.draw, self.match = functools.cache(self._draw), functools.cache(self._match)
        self.assign, self.reveal = functools.cache(self._assign), functools.cache(self._reveal)

    def estimate(self, group: Group) -> Estimate:
        assignment = self.assign(group.source, group.design)
        estimator = self._plan.estimators[group.estimator] or default_estimator(assignment)
        contrast, x = self._plan.contrasts[group.contrast], self.draw(group.source).covariates

        def one(seen: _Revealed) -> Estimate:
            options = {"covariates": x, "weights": seen.weights}
            options |= {} if seen.received is None else {"received": seen.received}
            fit = estimator(seen.outcomes, assignment, contrast, **options)
            return Estimate(fit.estimate, fit.std_error, fit.df, status=fit.status)

        return jax.vmap(one)(self.reveal(group.source, group.design, group.processes))

    def _draw(self, source: int) -> Sample:
        return self._plan.processes[source](self._draw_key, self._plan.units).sample

    def _match(self, source: int, design: int) -> Matching:
        alike = [
            cast(MatchedDesign, self._plan.designs[group.design])
            for group in self._plan.groups
            if (group.source, self._plan.matchers[group.design]) == (source, design)
        ]
        x = covariate_matrix(self.draw(source).covariates)
        return Matching(alike[0].matcher, x, {rule.size for rule in alike})

    def _assign(self, source: int, design: int) -> Assignment:
        rule, alike = self._plan.designs[design], self._plan.matchers[design]
        if alike is None:
            return rule(self._design_key, self.draw(source).covariates)
        return cast(MatchedDesign, rule).assign(self._design_key, self.match(source, alike))

    def _reveal(self, source: int, design: int, processes: tuple[int, ...]) -> _Revealed:
        dgps, assignment = [self._plan.processes[i] for i in processes], self.assign(source, design)
        for dgp in dgps:
            if assignment.arms != dgp.arms:
                raise ValueError(
                    f"{type(self._plan.designs[design]).__name__} assigns {assignment.arms} arms, "
                    f"but {type(dgp).__name__} has {dgp.arms}. Give them the same number."
                )
        return unfused(functools.partial(_observe, dgps, self.draw(source)), assignment.arm)


def _observe(dgps: list[Process], sample: Sample, arm: Int[Array, " units"]) -> _Revealed:
    """Processes that differ only in their parameters are traced once, under `vmap`."""

    def one(dgp: Process) -> _Revealed:
        units = Population(dgp, sample)
        return _Revealed(units.outcomes(arm), units.weights(arm), units.received(arm))

    runs = [
        eqx.filter_vmap(one, axis_size=len(alike))(jax.tree.map(_stack, *alike))
        for alike in (list(run) for _, run in itertools.groupby(dgps, _kind))
    ]
    outcomes, weights, received = zip(*runs, strict=True)

    def joined(parts: Sequence[Array | None], default: float) -> Array | None:
        if all(part is None for part in parts):
            return None
        pairs = zip(outcomes, parts, strict=True)
        return jnp.concatenate([jnp.full_like(y, default) if v is None else v for y, v in pairs])

    return _Revealed(jnp.concatenate(outcomes), joined(weights, 1), joined(received, np.nan))


def _kind(dgp: Process) -> Any:
    leaves, structure = jax.tree.flatten(dgp)
    return structure, [jax.typeof(leaf) if eqx.is_array(leaf) else leaf for leaf in leaves]


def _stack(*leaves: Any) -> Any:
    return jnp.stack(leaves) if eqx.is_array(leaves[0]) else leaves[0]
