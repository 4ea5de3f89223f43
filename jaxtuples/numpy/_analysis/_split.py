"""Recognising a split plot, in which whole clusters were assigned some of the factors."""

import numpy as np
from jaxtyping import Bool, Int

from jaxtuples._messages.text import counted, listing
from jaxtuples.contrasts import Factors
from jaxtuples.designs import WholePlots, arm_table
from jaxtuples.numpy._analysis._arms import Arms
from jaxtuples.numpy._analysis._layout import Layout, recognise
from jaxtuples.numpy._analysis._options import Options
from jaxtuples.numpy._inputs import Labels


def cluster_factors(arms: Arms, clusters: Labels | None) -> tuple[str, ...]:
    """The factors that are constant within clusters, if there are others that are not."""
    if arms.factors is None or clusters is None:
        return ()
    factors, cell = arms.factors, arms.labels.levels[arms.labels.codes]
    mixed = {
        name: _mixed(factors.level_in(cell, position), clusters)
        for position, name in enumerate(factors.names)
    }
    could_be = int((np.bincount(clusters.codes) > 1).sum())
    for name, is_mixed in mixed.items():
        # One wrong row must not make a factor of the clusters pass for one of the units.
        if 0 < 4 * is_mixed.sum() <= could_be:
            raise ValueError(
                f"{name} varies in {counted(int(is_mixed.sum()), 'cluster')} "
                f"({listing(clusters.levels[is_mixed].tolist())}), and not in the other "
                f"{int((~is_mixed).sum()):,}. A factor must be constant in every cluster, or vary "
                "in many. Correct the levels, or give each cluster a label of its own."
            )
    constant = tuple(name for name, is_mixed in mixed.items() if not is_mixed.any())
    if not constant:
        raise ValueError(
            "Every factor varies within the clusters, so none was assigned to whole clusters. Give "
            "each cluster a label of its own, or else give these as the blocks."
        )
    return constant if len(constant) < len(mixed) else ()


def recognise_split(
    arms: Arms,
    blocks: Labels,
    clusters: Labels,
    whole: tuple[str, ...],
    options: Options,
    absent: Bool[np.ndarray, " rows"],
) -> Layout:
    """The units are rows, and a block's make-up is that of its clusters in the `whole` factors."""
    factors, arm = arms.factors, arms.labels.codes
    assert factors is not None
    if len(arms.labels.levels) < factors.arms:
        raise ValueError(
            f"This split plot is a fraction, and its variance needs every cell.{options.or_pooled}"
        )
    plots = WholePlots(
        clusters.codes, len(clusters.levels), arm_table(factors, [*map(factors.position, whole)])
    )
    row = np.argsort(plots.table.ravel()) // plots.table.shape[1]
    own = Factors.of({name: factors.as_dict()[name] for name in whole})
    of_clusters = Arms(Labels(np.arange(own.arms), row[arm]), own)
    return recognise(of_clusters, blocks, clusters, options, absent).within(arms, row, plots)


def _mixed(level: Int[np.ndarray, " rows"], clusters: Labels) -> Bool[np.ndarray, " clusters"]:
    one = np.empty(len(clusters.levels), level.dtype)
    one[clusters.codes] = level
    return np.bincount(clusters.codes, one[clusters.codes] != level) > 0
