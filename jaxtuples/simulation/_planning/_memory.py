"""A plan's true values, which are found again only when something in it has changed."""

import collections
from collections.abc import Hashable

import jax
import numpy as np

from jaxtuples._checking.shapes import is_traced, is_transformed
from jaxtuples._compiling import Edition, Reading, Skeleton, digest_of
from jaxtuples._system.platforms import platform
from jaxtuples.simulation._planning._plan import Plan
from jaxtuples.simulation._planning._simulated import Truth
from jaxtuples.simulation._planning._truth import truths, with_host_estimands

_MOST_KEPT = 64
_CALLBACKS = {"pure_callback", "io_callback"}  # These may read what no edition can see.


def find_truths(plan: Plan, edition: Edition, size: int | None) -> list[Truth]:
    """For each group. They are in NumPy unless they may be traced."""
    if is_transformed() or is_traced(plan):
        return with_host_estimands(plan, truths(plan, size), size)
    skeleton, arrays = Skeleton.split(plan)
    name = skeleton, digest_of(arrays), size, repr(jax.config.values), platform()
    memory = edition.keep(_memory)
    found = memory.get(name) or jax.device_get(truths(plan, size))
    # A digest leaves out an array that lies on other hosts.
    if name not in memory and jax.process_count() == 1 and not Reading(plan).names & _CALLBACKS:
        memory[name] = found
        if len(memory) > _MOST_KEPT:
            memory.popitem(last=False)
    return jax.tree.map(np.array, with_host_estimands(plan, found, size))


def _memory() -> collections.OrderedDict[Hashable, list[Truth | None]]:
    return collections.OrderedDict()
