"""A scenario's replications on demand. Power needs no true values, so none are compiled."""

import contextlib
from collections.abc import Hashable

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxtuples._compiling import Edition, Skeleton
from jaxtuples.simulation._planning import Plan, Rows, Scenario, hosted_part, refuse_frozen
from jaxtuples.simulation._running import Hosting, Runner, single_key, splittable
from jaxtuples.simulation._searching._point import Prepared
from jaxtuples.theory import warn_if_copies

_USUAL = 2048  # The replications that the chunk is chosen for, so that all share a program.


def replicating(key: PRNGKeyArray, scenario: Scenario, units: int, start: int) -> Prepared:
    """A function for the replications from number `start` on, and a name for its program."""
    plan = Plan([scenario], units)
    edition, (skeleton, arrays) = Edition(plan), Skeleton.split(plan)
    name = skeleton, *map(jax.typeof, arrays)
    if not (checked := edition.keep(_checks, name)):
        jax.eval_shape(lambda arrays: refuse_frozen(skeleton.fill(arrays)), arrays)
        checked.append(True)
    warn_if_copies(scenario.dgp, scenario.design, scenario.estimator, units)
    options = {"chunk": None, "memory": None, "devices": None, "edition": edition, "start": start}
    runner = Runner(plan, splittable(single_key(key)), _USUAL, **options)
    edition.traced()
    hosting = Hosting(plan, [hosted_part(scenario.estimator)], start)

    def replicate(done: int, count: int) -> Rows:
        runner.replications, pieces = count, []
        with contextlib.closing(runner.results(done)) as launches:
            for fits in map(plan.by_scenario, launches):
                pieces += [rows for (rows,) in hosting.finish(fits, done)]
                done += len(fits[0].status)
        edition.traced()
        hosting.warn()
        return jax.tree.map(lambda *leaves: np.concatenate(leaves), *pieces).tidied()

    return replicate, name


def _checks(_name: Hashable) -> list[bool]:
    """A place to note that a program's code has been checked."""
    return []
