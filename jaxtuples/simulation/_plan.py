"""One replication of many scenarios, with each shared step done once."""

import functools
import itertools
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxtuples._checks import covariate_matrix, is_traced
from jaxtuples._kernels.fusion import unfused
from jaxtuples.contrasts._contrast import Contrast, ContrastLike, as_contrast
from jaxtuples.designs import Assignment, Design
from jaxtuples.designs._matched import MatchedDesign
from jaxtuples.dgps import Population, Process, Sample
from jaxtuples.estimators import Compliers, Estimate, Estimator
from jaxtuples.estimators._names import as_estimator, default_estimator
from jaxtuples.matching._matcher import Matcher, Matching

_Column = Float[Array, "processes units"]
_Revealed = tuple[_Column, _Column | None, _Column | None]  # Outcomes, weights and take-up.


class Scenario(NamedTuple):
    """One way to run and analyse an experiment. No estimator means the design's usual one."""

    dgp: Process
    design: Design
    contrast: ContrastLike
    estimator: Estimator | str | None = None


class _Group(NamedTuple):
    """Indices of scenarios that differ only in their process, and so share a vmapped estimator."""

    source: int
    design: int
    contrast: int
    estimator: int
    processes: tuple[int, ...]


class Plan(eqx.Module):
    """The distinct parts of some scenarios, and which go together.

    `places` gives each scenario's group, and its row within that group's results. `matchers`
    gives for each design the first one that matches alike, or None if it does not match.
    """

    processes: tuple[Process, ...]
    designs: tuple[Design, ...]
    contrasts: tuple[Contrast, ...]
    estimators: tuple[Estimator | None, ...]
    groups: tuple[_Group, ...] = eqx.field(static=True)
    places: tuple[tuple[int, int], ...] = eqx.field(static=True)
    matchers: tuple[int | None, ...] = eqx.field(static=True)
    units: int = eqx.field(static=True)

    def __init__(self, scenarios: Sequence[Scenario], units: int):
        for scenario in scenarios:
            _check_kinds(scenario)
        columns = [
            _distinct(column, lambda a, b: a is b) for column in zip(*scenarios, strict=True)
        ]
        (processes, _), (designs, _), (contrasts, _), (estimators, _) = columns
        _, source_of = _distinct([process.source for process in processes], _equal)
        members: dict[tuple[int, ...], list[int]] = {}
        arms, places = {}, []
        for process, design, contrast, estimator in zip(*(c[1] for c in columns), strict=True):
            arms[contrast] = processes[process].arms
            group = (source_of.index(source_of[process]), design, contrast, estimator)
            members.setdefault(group, []).append(process)
            places.append((list(members).index(group), len(members[group]) - 1))
        self.processes, self.designs = _trace_floats((tuple(processes), tuple(designs)))
        self.contrasts = tuple(as_contrast(c, arms[i]) for i, c in enumerate(contrasts))
        self.estimators = _trace_floats(
            tuple(None if choice is None else as_estimator(choice) for choice in estimators)
        )
        self.groups = tuple(_Group(*group, tuple(rows)) for group, rows in members.items())  # type: ignore
        matchers = [_matcher_of(design) for design in designs]
        _, alike = _distinct(matchers, _equal)
        self.matchers = tuple(
            None if matcher is None else alike.index(kind)
            for matcher, kind in zip(matchers, alike, strict=True)
        )
        self.places, self.units = tuple(places), units

    @property
    def results(self) -> int:
        """How many estimates one replication gives."""
        return sum(len(g.processes) * self.contrasts[g.contrast].shape[0] for g in self.groups)

    def replicate(self, key: PRNGKeyArray) -> list[Estimate]:
        """For each group, estimates with a leading axis over its processes.

        Every source gets the same key, and so does every design. A scenario's results therefore
        do not depend on which others run beside it.
        """
        draw_key, design_key = jax.random.split(key)

        @functools.cache
        def draw(source: int) -> Sample:
            return self.processes[source](draw_key, self.units).sample

        @functools.cache
        def match(source: int, design: int) -> Matching:
            matcher = cast(MatchedDesign, self.designs[design]).matcher
            return Matching(matcher, covariate_matrix(draw(source).covariates))

        @functools.cache
        def assign(source: int, design: int) -> Assignment:
            if (alike := self.matchers[design]) is None:
                return self.designs[design](design_key, draw(source).covariates)
            matched = cast(MatchedDesign, self.designs[design])
            return matched.assign(design_key, match(source, alike))

        @functools.cache
        def reveal(source: int, design: int, processes: tuple[int, ...]) -> _Revealed:
            dgps, assignment = [self.processes[i] for i in processes], assign(source, design)
            for dgp in dgps:
                if assignment.arms != dgp.arms:
                    raise ValueError(
                        f"{type(self.designs[design]).__name__} assigns {assignment.arms} arms, "
                        f"but {type(dgp).__name__} has {dgp.arms}. Give them the same number."
                    )
            return unfused(functools.partial(_reveal, dgps, draw(source)), assignment.arm)

        return [
            self._estimate(
                group,
                draw(group.source),
                assign(group.source, group.design),
                reveal(group.source, group.design, group.processes),
            )
            for group in self.groups
        ]

    def by_scenario(self, results: list[Any], axis: int = 1) -> list[Any]:
        """Each scenario's part of its group's results, whose processes lie along `axis`."""
        return [
            jax.tree.map(operator.itemgetter((slice(None),) * axis + (row,)), results[group])
            for group, row in self.places
        ]

    def truths(self) -> list[Float[Array, "processes contrasts"]]:
        """For each group, the true values of its contrasts."""
        means = [jnp.asarray(process.means(), float) for process in self.processes]
        for process, values in zip(self.processes, means, strict=True):
            if values.shape != (process.arms,):
                raise ValueError(
                    f"The means of {type(process).__name__} must have shape ({process.arms},), "
                    f"one for each arm, not {values.shape}."
                )

        def truth(group: _Group) -> Array:
            contrast = as_contrast(self.contrasts[group.contrast], len(means[group.processes[0]]))
            effects = contrast(jnp.stack([means[process] for process in group.processes]))
            if not isinstance(self.estimators[group.estimator], Compliers):
                return effects
            take_up = [jnp.asarray(self.processes[p].take_up(), float) for p in group.processes]
            return effects / contrast(jnp.stack(take_up))

        return list(map(truth, self.groups))

    def _estimate(
        self,
        group: _Group,
        sample: Sample,
        assignment: Assignment,
        revealed: _Revealed,
    ) -> Estimate:
        estimator = self.estimators[group.estimator] or default_estimator(assignment)
        contrast = self.contrasts[group.contrast]

        def estimate(outcomes: Array, weights: Array | None, received: Array | None) -> Estimate:
            options = {"covariates": sample.covariates, "weights": weights}
            options |= {} if received is None else {"received": received}
            fit = estimator(outcomes, assignment, contrast, **options)
            return Estimate(fit.estimate, fit.std_error, fit.df, status=fit.status)

        return jax.vmap(estimate)(*revealed)


def _reveal(dgps: list[Process], sample: Sample, arm: Int[Array, " units"]) -> _Revealed:
    """Processes that differ only in their parameters are traced once, under `vmap`."""

    def observe(dgp: Process) -> _Revealed:
        population = Population(dgp, sample)
        return population.outcomes(arm), population.weights(arm), population.received(arm)

    def kind(dgp: Process) -> Any:
        leaves, structure = jax.tree.flatten(dgp)
        return structure, [jax.typeof(leaf) if eqx.is_array(leaf) else leaf for leaf in leaves]

    def stack(*leaves: Any) -> Any:
        return jnp.stack(leaves) if eqx.is_array(leaves[0]) else leaves[0]

    runs = [
        eqx.filter_vmap(observe, axis_size=len(alike))(jax.tree.map(stack, *alike))
        for alike in (list(run) for _, run in itertools.groupby(dgps, kind))
    ]
    outcomes, weights, received = zip(*runs, strict=True)

    def joined(parts: Sequence[Array | None], default: float) -> Array | None:
        if all(part is None for part in parts):
            return None
        pairs = zip(outcomes, parts, strict=True)
        return jnp.concatenate([jnp.full_like(y, default) if v is None else v for y, v in pairs])

    return jnp.concatenate(outcomes), joined(weights, 1), joined(received, np.nan)


def _check_kinds(scenario: Scenario) -> None:
    for name, given, kind in ("dgp", scenario.dgp, Process), ("design", scenario.design, Design):
        if not isinstance(given, kind):
            raise TypeError(f"{name} must be an instance of {kind.__name__}, not {given!r}.")


def _matcher_of(design: Design) -> Matcher | None:
    is_standard = (
        isinstance(design, MatchedDesign) and type(design).__call__ is MatchedDesign.__call__
    )
    return cast(MatchedDesign, design).matcher if is_standard else None


def _distinct(
    items: Sequence[Any], same: Callable[[Any, Any], bool]
) -> tuple[list[Any], list[int]]:
    """The distinct items, and each item's index among them."""
    kept, indices = [], []
    for item in items:
        indices.append(next((i for i, other in enumerate(kept) if same(item, other)), len(kept)))
        if indices[-1] == len(kept):
            kept.append(item)
    return kept, indices


def _equal(first: Any, second: Any) -> bool:
    """Whether two pytrees are known to be equal."""
    (leaves, structure), (others, other_structure) = map(jax.tree.flatten, (first, second))
    return structure == other_structure and all(
        a is b or (not is_traced((a, b)) and eqx.is_array_like(a) and np.array_equal(a, b))
        for a, b in zip(leaves, others, strict=True)
    )


def _trace_floats(tree: Any) -> Any:
    """Turn Python floats into arrays, so that changing one does not recompile."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf) if isinstance(leaf, float) else leaf, tree)
