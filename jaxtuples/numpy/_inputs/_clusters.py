"""Rows that are people, where whole clusters of them are to be assigned."""

import numpy as np
from jaxtyping import Int

from jaxtuples._messages.text import listing
from jaxtuples.numpy._inputs._covariates import Covariates
from jaxtuples.numpy._inputs._labels import Labels

SIZE = "cluster size"


def by_cluster(covariates: Covariates, clusters: Labels) -> Covariates:
    """Each cluster's means, and its size if those differ."""
    sizes, columns = np.bincount(clusters.codes), []
    for values in covariates.values.T:
        order = np.argsort(values)  # So that the rounding does not depend on the order of the rows.
        columns.append(np.bincount(clusters.codes[order], values[order]) / sizes)
    extra = (SIZE,) * bool(np.ptp(sizes))
    table = np.column_stack(columns + [sizes] * len(extra))
    return Covariates(table, covariates.names + extra, covariates.sources + extra)


def shared(kind: str, codes: Int[np.ndarray, " rows"], clusters: Labels) -> Int[np.ndarray, " n"]:
    """The code that each cluster's rows must have in common."""
    each = np.empty(len(clusters.levels), int)
    each[clusters.codes] = codes
    if (mixed := np.unique(clusters.codes[each[clusters.codes] != codes])).size:
        raise ValueError(
            f"A cluster must lie in one {kind}, but these span several: "
            f"{listing(clusters.levels[mixed].tolist())}. Give each cluster a label of its own"
            + (", or for a split plot give all its factors." if kind == "arm" else ".")
        )
    return each
