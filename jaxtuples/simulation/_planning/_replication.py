"""One sample through every scenario: draw, match, assign, reveal and estimate."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxtuples._checking.shapes import covariate_matrix, one_per_unit
from jaxtuples._compiling import Reading
from jaxtuples._kernels.fusion import unfused
from jaxtuples._kernels.gradients import guarded
from jaxtuples._kernels.indexing import take
from jaxtuples._kernels.sharing import without_repeats
from jaxtuples._kernels.threefry import split
from jaxtuples._messages.status import Status
from jaxtuples.designs import Assignment, MatchedDesign, tabled
from jaxtuples.dgps import Population, Process, Sample, takes_units_alone
from jaxtuples.estimators import BY_NAME, Estimator, Potential, default_estimator, uses_per
from jaxtuples.matching import Matching
from jaxtuples.simulation._planning._estimands import (
    effects_of_means,
    is_plain,
    potential,
    true_effects,
)
from jaxtuples.simulation._planning._handing import Deferred, Deferring
from jaxtuples.simulation._planning._plan import Group, Plan, stacked
from jaxtuples.simulation._planning._rows import Handed, Rows, p_values

_Guard = Callable[[Callable[[], Any], Callable[[Any], Array]], Any]


class _Revealed(NamedTuple):
    outcomes: Float[Array, "processes units"]
    weights: Float[Array, "processes units"] | None
    received: Float[Array, "processes units"] | None
    per: Float[Array, "processes units"] | None


def replicate(plan: Plan, key: PRNGKeyArray, *, for_gradients: bool = False) -> list[Rows]:
    """For each group, estimates with leading axes (assignments, processes).

    Every source gets the same key, and so does every design. A scenario's results therefore do
    not depend on which others run beside it.
    """
    draw_key, design_key = split(key)

    def run(design_key: PRNGKeyArray) -> list[Rows]:
        chain = _Chain(plan, draw_key, design_key, guarded if for_gradients else _unguarded)
        return list(map(chain.rows, range(len(plan.groups))))

    once = functools.partial(without_repeats, run) if len(plan.groups) > 1 else run
    if plan.assignments == 1:
        return jax.tree.map(lambda leaf: leaf[None], once(design_key))
    # The draw and the matching do not depend on this key, so vmap does them once.
    return jax.vmap(once)(split(design_key, plan.assignments))


class _Chain:
    """The steps of one replication. Each is traced once, however many scenarios need it."""

    def __init__(self, plan: Plan, draw_key: PRNGKeyArray, design_key: PRNGKeyArray, guard: _Guard):
        self._guard = guard
        self._plan, self._draw_key, self._design_key = plan, draw_key, design_key
        self.draw, self.match = functools.cache(self._draw), functools.cache(self._match)
        self.assign, self.reveal = functools.cache(self._assign), functools.cache(self._reveal)
        self.own_means = functools.cache(self._own_means)
        self.listed = functools.cache(self._listed)
        self.are_alone = functools.cache(self._are_alone)
        self.potential = functools.cache(self._potential)

    def rows(self, index: int) -> Rows:
        plan, group = self._plan, self._plan.groups[index]
        chosen, aim = plan.estimators[group.estimator], plan.estimand(group.estimator)
        drawn = self.assign(group.source, group.design)
        estimator = chosen or default_estimator(drawn)
        contrast = plan.applied[index] or plan.contrasts[group.contrast]
        listing = group.source, group.design, self._is_better_tabled(group)
        sample, assignment = self.listed(*listing)
        revealed = self.reveal(*listing, group.processes)
        revealed = revealed if uses_per(aim) else revealed._replace(per=None)

        def one(seen: _Revealed, truth: Array | None) -> Rows:
            options = {"covariates": sample.covariates, "weights": seen.weights}
            options |= {} if seen.received is None else {"received": seen.received}
            options |= {} if seen.per is None else {"per": seen.per}
            fit = estimator(seen.outcomes, assignment, contrast, **options)
            rows = Rows(fit.estimate, fit.std_error, fit.df, fit.status)
            if isinstance(fit, Deferred):
                return rows._replace(handed=Handed(fit.experiment, fraction=drawn.fraction))
            tested = p_values(fit, truth, plan.tests) if plan.tests and truth is not None else None
            return rows._replace(p_values=tested)

        def sound(seen: _Revealed, truth: Array | None) -> Rows:
            return self._guard(lambda: one(seen, truth), lambda rows: rows.status == Status.OK)

        if not plan.keeps_sample_truth:
            rows = jax.vmap(sound)(revealed, None if plan.truths is None else plan.truths[index])
        elif isinstance(aim, Estimator):
            own = self._own_effects(group, aim, is_ratio=revealed.per is not None)
            rows = jax.vmap(sound)(revealed, own).judged_by(own)
        else:
            rows = jax.vmap(sound)(revealed, None)
            arms = self.potential(group.source, group.processes, group.contrast)
            rows = rows._replace(handed=dataclasses.replace(cast(Handed, rows.handed), arms=arms))
        return rows if chosen else rows._replace(handed=Handed(default=_name(estimator)))

    def _own_effects(
        self, group: Group, aim: Estimator, *, is_ratio: bool
    ) -> Float[Array, "processes contrasts"]:
        contrast = self._plan.aim(group.processes[0], group.contrast)[1]
        where = group.source, group.processes, group.contrast
        if is_plain(aim) and not is_ratio:
            return effects_of_means(contrast, aim, functools.partial(self.own_means, *where))
        return jax.vmap(lambda arms: true_effects(aim, arms, contrast))(self.potential(*where))

    def _own_means(
        self, source: int, processes: tuple[int, ...], contrast: int, kind: str
    ) -> Array:
        return jnp.stack([getattr(own, kind)() for own in self._own(source, processes, contrast)])

    def _potential(self, source: int, processes: tuple[int, ...], contrast: int) -> Potential:
        each = map(potential, self._own(source, processes, contrast))
        return Potential(*_joined(jax.tree.map(lambda leaf: leaf[None], list(each))))

    def _own(self, source: int, processes: tuple[int, ...], contrast: int) -> list[Population]:
        return [Population(self._plan.aim(i, contrast)[0], self.draw(source)) for i in processes]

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
            drawn = rule(self._design_key, self.draw(source).covariates)
        else:
            drawn = cast(MatchedDesign, rule).assign(self._design_key, self.match(source, alike))
        if not isinstance(drawn, Assignment):
            raise TypeError(f"{type(rule).__name__} must return an Assignment, not {drawn!r}.")
        one_per_unit(f"The arms that {type(rule).__name__} assigns", drawn.arm, self._plan.units)
        return drawn if type(rule).__module__.startswith("jaxtuples.") else drawn.checked()

    def _is_better_tabled(self, group: Group) -> bool:
        """Whether to move the units to their slots, rather than scatter arms and gather outcomes.

        That needs processes that take each unit alone, and an estimator that ignores their order.
        """
        sample, assignment = self.draw(group.source), self.assign(group.source, group.design)
        columns = sum(leaf.size for leaf in jax.tree.leaves(sample)) // self._plan.units
        return (
            assignment.members is not None
            and columns <= len(group.processes) + 1
            and not isinstance(self._plan.estimators[group.estimator], Deferring)
            and not Reading(self._plan.estimators[group.estimator]).code
            and self.are_alone(group.source, group.processes)
        )

    def _are_alone(self, source: int, processes: tuple[int, ...]) -> bool:
        families = self._families(processes)
        return all(takes_units_alone(first, self.draw(source)) for first, *_ in families)

    def _listed(self, source: int, design: int, is_tabled: bool) -> tuple[Sample, Assignment]:
        sample, assignment = self.draw(source), self.assign(source, design)
        if not is_tabled:
            return sample, assignment

        def moved(sample: Sample, members: Array) -> Sample:
            return jax.tree.map(lambda leaf: take(leaf, members.ravel()), sample)

        return unfused(moved, sample, assignment.members), tabled(assignment)

    def _reveal(
        self, source: int, design: int, is_tabled: bool, processes: tuple[int, ...]
    ) -> _Revealed:
        sample, assignment = self.listed(source, design, is_tabled)
        families = self._families(processes)
        for dgp, *_ in families:
            if assignment.arms != dgp.arms:
                raise ValueError(
                    f"{type(self._plan.designs[design]).__name__} assigns {assignment.arms} arms, "
                    f"but {type(dgp).__name__} has {dgp.arms}. Give them the same number."
                )
        return unfused(functools.partial(_observe, self._guard, families, sample), assignment.arm)

    def _families(self, processes: tuple[int, ...]) -> list[list[Process]]:
        return [[self._plan.processes[i] for i in run] for run in self._plan.families(processes)]


def _observe(
    guard: _Guard, families: list[list[Process]], sample: Sample, arm: Int[Array, " units"]
) -> _Revealed:
    """Processes that differ only in their parameters are traced once, under `vmap`."""

    def one(dgp: Process) -> _Revealed:
        units = Population(dgp, sample)
        parts: Any = units.outcomes, units.weights, units.received, units.per
        return guard(lambda: _Revealed(*(part(arm) for part in parts)), _is_finite)

    def of_family(family: list[Process]) -> _Revealed:
        skeleton, arrays = stacked(family)
        return jax.vmap(lambda own: one(skeleton.fill(own)), axis_size=len(family))(arrays)

    return _Revealed(*_joined(list(map(of_family, families))))


def _joined(runs: Sequence[_Revealed | Potential]) -> list[Any]:
    """Runs of processes, end to end. What only some of them give is filled in for the others."""
    outcomes, weights, received, per = zip(*runs, strict=True)

    def joined(parts: Sequence[Any], default: float) -> Array | None:
        if all(part is None for part in parts):
            return None
        pairs = zip(outcomes, parts, strict=True)
        return jnp.concatenate([jnp.full_like(y, default) if v is None else v for y, v in pairs])

    return [jnp.concatenate(outcomes), joined(weights, 1), joined(received, np.nan), joined(per, 1)]


def _name(estimator: Estimator) -> str:
    names = (name for name, named in BY_NAME.items() if named == estimator)
    return next(names, type(estimator).__name__)


def _is_finite(seen: _Revealed) -> Array:
    is_needed = None if seen.weights is None else seen.weights != 0
    return jnp.isfinite(seen.outcomes).all(where=is_needed)


def _unguarded(function: Callable[[], Any], _: Any) -> Any:
    return function()
