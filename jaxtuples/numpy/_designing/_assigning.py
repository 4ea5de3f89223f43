"""The draw of a real sample, by the core design that its record names."""

import math
from typing import Any, NamedTuple, cast

import jax
import numpy as np
from jaxtyping import Float, Int, PRNGKeyArray

from jaxtuples.designs import BalancedTuples, SplitPlot, assign_with_leftovers, balance
from jaxtuples.matching import Method, coordinates, resolve
from jaxtuples.numpy._conventions import MOST_CELLS
from jaxtuples.numpy._designing._plan import Balance
from jaxtuples.numpy._designing._treatments import Treatments
from jaxtuples.numpy._inputs import Covariates, Labels, by_cluster, shared
from jaxtuples.numpy._recording import Baseline, Drawing, Record, Shuffled


class Units(NamedTuple):
    """The rows as a design takes them. `order` does not depend on theirs if they have ids."""

    covariates: Covariates
    scales: Float[np.ndarray, " columns"]
    stratum: Int[np.ndarray, " rows"]
    order: Int[np.ndarray, " rows"]
    clusters: Labels | None

    @classmethod
    def of(cls, covariates: Covariates, baseline: Baseline, weights: dict[str, float]) -> "Units":
        """With a weight for each column, or for all the columns that a covariate makes."""
        rows, strata, cluster = len(covariates.values), *map(baseline.read, ("strata", "cluster"))
        return cls(
            covariates,
            _scales(weights, covariates),
            Labels.of_rows("strata", strata).codes if strata else np.zeros(rows, int),
            _canonical_order(baseline.read("id"), rows),
            Labels.of_rows("cluster", cluster) if cluster else None,
        )

    def whole(self) -> tuple["Units", Int[np.ndarray, " rows"]]:
        """What is assigned, which is the clusters if there are any, and each row's place there."""
        if self.clusters is None:
            return self, np.arange(len(self.order))
        covariates = by_cluster(self.covariates, self.clusters)
        scales = np.pad(
            self.scales, (0, len(covariates.names) - len(self.scales)), constant_values=1
        )
        stratum = shared("stratum", self.stratum, self.clusters)
        return Units(
            covariates, scales, stratum, np.arange(len(stratum)), None
        ), self.clusters.codes

    def balance(self, arm: Int[np.ndarray, " rows"], chosen: Treatments) -> Balance:
        """Of these arms."""
        means, gaps = jax.device_get(balance(self.covariates.values, arm, len(chosen.labels)))
        return Balance(self.covariates.names, tuple(chosen.counts), means, gaps)


class Drawn(NamedTuple):
    """Each row's arm and block from 0, with -1 if it is left over, and how they were drawn."""

    arm: Int[np.ndarray, " rows"]
    block: Int[np.ndarray, " rows"]
    size: int
    method: Method
    balance: Balance
    drawing: Drawing | type[Shuffled] | None


def blocked(key: PRNGKeyArray, record: Record, chosen: Treatments, rows: Units) -> Drawn:
    """Units or whole clusters, matched into blocks."""
    units, unit_of_row = rows.whole()
    covariates, scales, stratum, order, _ = units
    size = chosen.design(record.replicates, record.method, record.balance).size
    if not (blocks := int((np.bincount(stratum) // size).sum())):
        kind = "units" if rows.clusters is None else "clusters"
        where = "the largest stratum has" if record.strata else "the sample has"
        raise ValueError(
            f"A block needs {size} {kind}, and {where} {np.bincount(stratum).max()}. Use more "
            f"{kind}{', fewer strata' * bool(record.strata)} or smaller blocks."
        )
    if record.block_size is not None and blocks * len(chosen.labels) > MOST_CELLS:
        raise ValueError(
            f"{blocks:,} blocks of {len(chosen.labels):,} arms are too many to analyse. "
            "Use larger blocks, or a fraction with runs=."
        )
    method = cast(Method, resolve(record.method, blocks * size, int((scales > 0).sum()), size))
    covariates.warn_if_redundant()
    points = coordinates(covariates.values[order][:, scales > 0], record.metric)
    points = np.asarray(points) * (scales[scales > 0] / scales.max())
    rule, place = chosen.design(record.replicates, method, record.balance), np.argsort(order)
    arm, block, members = assign_with_leftovers(key, rule, points, stratum[order])
    drawing = Shuffled
    if isinstance(rule, BalancedTuples):
        unit = np.where(block < 0, -1, np.cumsum(block >= 0) - 1)
        drawing = Drawing(rule, points[block >= 0], np.sort(members, 1), unit, arm)
        drawing = drawing.of_rows(place[unit_of_row])
    arm, block = arm[place], block[place]
    return Drawn(
        arm[unit_of_row], block[unit_of_row], size, method, units.balance(arm, chosen), drawing
    )


def split_plot(key: PRNGKeyArray, record: Record, chosen: Treatments, rows: Units) -> Drawn:
    """Whole clusters for some factors, and the units within each for the others."""
    if rows.clusters is None:
        raise ValueError("cluster_factors= are given to whole clusters. Name those with cluster=.")
    others = {
        "runs= or generators=": record.generators,
        "block_size=": record.block_size,
        "balance=": record.balance,
        "replicates=": record.replicates > 1,
    }
    if refused := [name for name, is_given in others.items() if is_given]:
        raise ValueError(
            "A split plot holds every arm once in a block, and is not balanced. "
            f"Leave out {refused[0]} or cluster_factors=."
        )
    if len(set(rows.scales.tolist()) - {0}) > 1:
        raise ValueError(
            "A split plot gives every covariate the same weight. Leave out weights=, or use it "
            "only to give a weight of 0 to the covariates that should not be matched on."
        )
    shared("stratum", rows.stratum, rows.clusters)
    rows.covariates.warn_if_redundant()
    order, place = rows.order, np.argsort(rows.order)
    x = rows.covariates.values[order][:, rows.scales > 0]
    size = math.prod(len(record.factors[name]) for name in record.cluster_factors)
    # One matcher serves both levels, and the record names it. A second column is for the sizes.
    columns = x.shape[1] + bool(np.ptp(np.bincount(rows.clusters.codes)))
    largest = max(size, len(chosen.labels) // size)
    method = cast(Method, resolve(record.method, len(x), columns, largest))
    rule = SplitPlot(
        record.factors,
        cluster_factors=record.cluster_factors,
        cluster=rows.clusters.codes[order],
        strata=rows.stratum[order] if record.strata else None,
        method=method,
        metric=record.metric,
    )
    drawn, clusters, _ = jax.device_get(rule._stages(key, x))
    arm, block = np.asarray(drawn.arm, int)[place], np.asarray(clusters.block, int)
    return Drawn(arm, block[rows.clusters.codes], size, method, rows.balance(arm, chosen), None)


def _scales(weights: dict[str, float], covariates: Covariates) -> Float[np.ndarray, " columns"]:
    columns = zip(covariates.names, covariates.sources, strict=True)
    scales = np.array([weights.get(name, weights.get(title, 1)) for name, title in columns], float)
    if not (np.isfinite(scales).all() and scales.min() >= 0 and scales.max() > 0):
        raise ValueError("Weights must be finite, not negative, and not all zero.")
    return scales


def _canonical_order(ids: dict[str, Any], units: int) -> Int[np.ndarray, " units"]:
    if not ids:
        return np.arange(units)
    labels = Labels.of_rows("ids", ids)
    if len(labels.levels) < units:
        repeated = labels.levels.tolist()[np.bincount(labels.codes).argmax()]
        raise ValueError(
            f"ids must be distinct, but {repeated!r} is repeated. Keep one row a unit."
        )
    return np.argsort(labels.codes)
