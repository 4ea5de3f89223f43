"""Which parts of many scenarios are the same, so that each is run once."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtuples._checking.fields import traced_floats
from jaxtuples._checking.shapes import is_traced
from jaxtuples._compiling import Skeleton
from jaxtuples.contrasts import Contrast, ContrastLike, OnRuns, as_contrast
from jaxtuples.designs import Design, FractionalDesign, MatchedDesign
from jaxtuples.dgps import Process, Restricted
from jaxtuples.estimators import Aim, Estimator, aim_of, as_estimator
from jaxtuples.matching import Matcher
from jaxtuples.simulation._planning._handing import Deferring, compiled_part

_MOST_ARMS_AVERAGED = 2**12


class Scenario(NamedTuple):
    """One way to run and analyse an experiment, for `simulate_scenarios`.

    Attributes:
        dgp: The data generating process.
        design: How its units are assigned.
        contrast: The effects to estimate.
        estimator: An estimator or its name; by default the design's usual one.
    """

    dgp: Process
    design: Design
    contrast: ContrastLike
    estimator: Estimator | str | None = None


class Group(NamedTuple):
    """Scenarios that differ only in their process, and so share one vmapped estimator.

    Each field indexes a `Plan`'s parts. `source` is the first process that draws the same units.
    """

    source: int
    design: int
    contrast: int
    estimator: int
    processes: tuple[int, ...] = ()


class Plan(eqx.Module):
    """The distinct parts of some scenarios, and which go together.

    `places` gives each scenario's group, and its row within that group's results. `matchers`
    gives for each design the first one that matches alike, or None if it does not match. Each
    sample of `units` is assigned `assignments` times. The `tests` need each group's `truths`.
    A group whose design is a fraction has its contrast `applied` to the runs beforehand.
    """

    processes: tuple[Process, ...]
    designs: tuple[Design, ...]
    contrasts: tuple[Contrast, ...]
    applied: tuple[Contrast | None, ...]
    estimators: tuple[Estimator | None, ...]
    truths: list[Float[Array, "processes contrasts"]] | None
    groups: tuple[Group, ...] = eqx.field(static=True)
    places: tuple[tuple[int, int], ...] = eqx.field(static=True)
    matchers: tuple[int | None, ...] = eqx.field(static=True)
    units: int = eqx.field(static=True)
    assignments: int = eqx.field(static=True)
    keeps_sample_truth: bool = eqx.field(static=True)
    tests: tuple[str, ...] = eqx.field(static=True)

    def __init__(
        self,
        scenarios: Sequence[Scenario],
        units: int,
        assignments: int = 1,
        *,
        keeps_sample_truth: bool = False,
        tests: tuple[str, ...] = (),
    ):
        for scenario in scenarios:
            check_kinds(scenario)
        processes, designs, contrasts, estimators = map(_Distinct.of, zip(*scenarios, strict=True))
        sources = _first_equal([process.source for process in processes.items])
        rows = zip(processes.codes, designs.codes, contrasts.codes, estimators.codes, strict=True)
        self.groups, self.places = _grouped(
            [Group(sources[p], d, c, e, (p,)) for p, d, c, e in rows]
        )
        arms = {group.contrast: processes.items[group.processes[0]].arms for group in self.groups}
        chosen = [None if name is None else as_estimator(name) for name in estimators.items]
        parts = (tuple(processes.items), tuple(designs.items), tuple(map(compiled_part, chosen)))
        self.processes, self.designs, self.estimators = traced_floats(parts)
        self.contrasts = tuple(as_contrast(c, arms[i]) for i, c in enumerate(contrasts.items))
        self.applied = tuple(
            _applied(designs.items[g.design], self.contrasts[g.contrast]) for g in self.groups
        )
        matchers = list(map(_shareable_matcher, designs.items))
        firsts = zip(matchers, _first_equal(matchers), strict=True)
        self.matchers = tuple(None if matcher is None else first for matcher, first in firsts)
        self.units, self.assignments, self.truths = units, assignments, None
        self.keeps_sample_truth, self.tests = keeps_sample_truth, tests

    @property
    def results(self) -> int:
        """How many estimates one replication gives."""
        return sum(len(g.processes) * self.contrasts[g.contrast].shape[0] for g in self.groups)

    @property
    def outputs(self) -> int:
        """About how many numbers one replication gives, with those left for an `OnHost`."""
        handing = (g for g in self.groups if isinstance(self.estimators[g.estimator], Deferring))
        return self.results + self.units * sum(len(group.processes) for group in handing)

    @property
    def names(self) -> list[Sequence[str]]:
        """Each scenario's contrasts."""
        return [self.contrasts[self.groups[group].contrast].names for group, _ in self.places]

    def estimand(self, estimator: int) -> Aim:
        """What defines an estimator's true values."""
        chosen = self.estimators[estimator]
        return chosen.aim if isinstance(chosen, Deferring) else aim_of(chosen)

    def aim(
        self, process: int, contrast: int, *, is_slow: bool = False
    ) -> tuple[Process, Contrast]:
        """What gives a true value. A contrast of a fraction's runs needs no other arm."""
        dgp, chosen = self.processes[process], self.contrasts[contrast]
        if isinstance(chosen, OnRuns):
            return Restricted(dgp, chosen.fraction), chosen.inner
        is_slow = is_slow or dgp.integrates or self.keeps_sample_truth
        if is_slow and dgp.arms > max(_MOST_ARMS_AVERAGED, self.units):
            raise ValueError(
                f"The true effects average over {dgp.arms:,} arms, which are too many to go "
                "through. Use the contrast design.effects(), which needs only a fraction's runs."
            )
        return dgp, chosen

    def families(self, processes: Sequence[int]) -> list[list[int]]:
        """These processes, in runs that differ only in their parameters."""
        runs = itertools.groupby(processes, lambda index: _kind(self.processes[index]))
        return [list(run) for _, run in runs]

    def with_truths(self, truths: list[Float[Array, "processes contrasts"]]) -> "Plan":
        """This plan, ready for its tests."""
        return eqx.tree_at(lambda plan: plan.truths, self, truths, is_leaf=lambda x: x is None)

    def with_first_matchers(self) -> "Plan":
        """This plan, with `"auto"` choosing as it did in the first release."""

        def pin(part: Any) -> Any:
            if not isinstance(part, Matcher) or part.method != "auto":
                return part
            return Matcher("auto_1", part.metric, part.embedding, part.strata, 1)

        return jax.tree.map(pin, self, is_leaf=lambda part: isinstance(part, Matcher))

    def by_scenario(self, results: list[Any], axis: int = 1) -> list[Any]:
        """Each scenario's part of its group's results, whose processes lie along `axis`."""
        return [
            jax.tree.map(lambda leaf, row=row: leaf[(slice(None),) * axis + (row,)], results[group])
            for group, row in self.places
        ]


class _Distinct(NamedTuple):
    """`items[codes[i]]` is the `i`th of those that were given."""

    items: list[Any]
    codes: list[int]

    @classmethod
    def of(cls, given: Sequence[Any]) -> "_Distinct":
        items = {id(item): item for item in given}
        positions = {identity: position for position, identity in enumerate(items)}
        return cls(list(items.values()), [positions[id(item)] for item in given])


def _grouped(alone: list[Group]) -> tuple[tuple[Group, ...], tuple[tuple[int, int], ...]]:
    """Groups of one process merged, and where each went."""
    members: dict[Group, list[int]] = {}
    places = []
    for single in alone:
        processes = members.setdefault(shared := single._replace(processes=()), [])
        places.append((list(members).index(shared), len(processes)))
        processes += single.processes
    return tuple(group._replace(processes=tuple(p)) for group, p in members.items()), tuple(places)


def _kind(dgp: Process) -> Any:
    skeleton, arrays = Skeleton.split(dgp)
    return skeleton, list(map(jax.typeof, arrays))


def stacked(family: Sequence[Process]) -> tuple[Skeleton, list[Array]]:
    """What a family has in common, and its arrays with a leading axis, to be traced once."""
    skeletons, arrays = zip(*map(Skeleton.split, family), strict=True)
    return skeletons[0], [jnp.stack(each) for each in zip(*arrays, strict=True)]


def check_kinds(scenario: Scenario) -> None:
    """Refuse what is no process, or no design."""
    for name, given, kind in ("dgp", scenario.dgp, Process), ("design", scenario.design, Design):
        if not isinstance(given, kind):
            raise TypeError(f"{name} must be an instance of {kind.__name__}, not {given!r}.")


def _applied(design: Design, contrast: Contrast) -> Contrast | None:
    if not isinstance(design, FractionalDesign) or design.fraction.is_whole or is_traced(contrast):
        return None
    return as_contrast(contrast, design.arms).on(design.fraction)[0]


def _shareable_matcher(design: Design) -> Matcher | None:
    if isinstance(design, MatchedDesign) and type(design).__call__ is MatchedDesign.__call__:
        return design.matcher
    return None


def _first_equal(trees: Sequence[Any]) -> list[int]:
    """For each pytree, the index of the first that is known to equal it."""
    firsts: list[int] = []
    for index, tree in enumerate(trees):
        firsts.append(next((i for i in sorted({*firsts}) if _equal(tree, trees[i])), index))
    return firsts


def _equal(first: Any, second: Any) -> bool:
    (leaves, structure), (others, other_structure) = map(jax.tree.flatten, (first, second))
    return structure == other_structure and all(
        a is b or (not is_traced((a, b)) and eqx.is_array_like(a) and np.array_equal(a, b))
        for a, b in zip(leaves, others, strict=True)
    )
