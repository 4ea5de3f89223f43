"""The entry point, and the joining itself."""

import dataclasses
import functools
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import numpy as np

from jaxtuples.simulation._diagnosing import Labels, Studies, Study, Summary, Sums, earliest
from jaxtuples.simulation._merging._agreement import common_axes, compare
from jaxtuples.simulation._merging._pieces import chains_of, pieces_of
from jaxtuples.simulation._planning import KEPT
from jaxtuples.simulation._storing import lossless

Result = Study | Summary | Mapping[Any, Study | Summary]


def merge(results: Iterable[Result], *, check_code: bool = True) -> Any:
    """Join ranges of replications, or further scenarios, into what one run would have given.

    Every scenario must end up with the same unbroken range. Overlaps, gaps and other settings are
    refused, and a warning names any setting that a result does not record. It runs on the host.

    Args:
        results: What `simulate` or `load` returned, in any order, all kept or all streamed.
        check_code: Compare your own functions and classes too, with the values that they can reach.
    """
    pieces = pieces_of(results)
    unchecked, chains = compare(pieces, check_code), chains_of(pieces)
    if unchecked:
        message = (
            f"merge cannot check that these are the same throughout: {', '.join(unchecked)}. A "
            "result does not record a value that was traced, or any in a file of format 1 or 2, "
            "and your code is compared only under one version of Python. Check them yourself."
        )
        warnings.warn(message, stacklevel=2)
    names = _as_in_a_grid(list(chains)) if len(common_axes(pieces) or ()) > 1 else list(chains)
    joined = {name: _join([piece.study for piece in chains[name]]) for name in names}
    return joined[()] if names == [()] else Studies(joined)


def _as_in_a_grid(names: list[tuple[Any, ...]]) -> list[tuple[Any, ...]]:
    """The last part varies fastest."""
    levels = [[*dict.fromkeys(column)] for column in zip(*names, strict=True)]
    return sorted(names, key=lambda name: list(map(list.index, levels, name)))


def _known(labels: Labels) -> int:
    return len(labels.values) + sum(value is not None for value in (labels.settings or {}).values())


def _join(studies: list[Any]) -> Study | Summary:
    """The first study, grown by the others."""
    labels = max((study.labels for study in studies), key=_known)
    raised = earliest(each for study in studies for each in study.labels.exceptions)
    labels = dataclasses.replace(labels, exceptions=raised)
    if isinstance(first := studies[0], Summary):
        sums = functools.reduce(Sums.merge, (study.sums for study in studies))
        return dataclasses.replace(first, sums=sums, labels=labels)

    def joined(*leaves: Any) -> Any:
        whole = np.concatenate(leaves)
        return lossless(whole) if isinstance(first.estimate, jax.Array) else whole

    rows = ({field: getattr(study, field) for field in KEPT} for study in studies)
    return dataclasses.replace(first, **jax.tree.map(joined, *rows), labels=labels)
