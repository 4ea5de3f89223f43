"""From a baseline table to an assignment."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, Literal, cast

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxtuples._checks import one_of
from jaxtuples._fractions import Generators
from jaxtuples._text import unknown
from jaxtuples.designs import BalancedTuples, assign_with_leftovers
from jaxtuples.designs import balance as arm_balance
from jaxtuples.matching import METHODS, METRICS, Method, Metric, coordinates, resolve
from jaxtuples.numpy._conventions import LEFTOVER, MOST_CELLS, MOST_UNITS
from jaxtuples.numpy._designing._plan import Balance, Plan
from jaxtuples.numpy._designing._treatments import Treatments
from jaxtuples.numpy._inputs import (
    Covariates,
    Labels,
    by_cluster,
    check_alignment,
    shared,
)
from jaxtuples.numpy._recording import Baseline, Drawing, Record, Shuffled
from jaxtuples.numpy._settings import key_of, pinned_to_cpu


@pinned_to_cpu()
def design(
    x: Any,
    arms: int | Sequence[Any] | Mapping[Any, int] | None = None,
    *,
    seed: int,
    factors: Sequence[str] | Mapping[str, int | Sequence[Any]] | None = None,
    replicates: int = 1,
    strata: Any = None,
    cluster: Any = None,
    ids: Any = None,
    categorical: Collection[str] = (),
    weights: Sequence[float] | Mapping[str, float] | None = None,
    missing: Literal["raise", "impute"] = "raise",
    method: Method = "auto",
    metric: Metric = "mahalanobis",
    balance: bool = False,
    runs: int | None = None,
    generators: Generators | None = None,
    block_size: int | None = None,
) -> Plan:
    """Match the rows of `x` into blocks, and randomize within each.

    Args:
        x: Covariates: a data frame, a mapping of columns, a matrix or one column.
        arms: Their labels, their number, or a mapping from labels to counts in a block.
        seed: With the same data and matcher, it gives the same assignment in every release.
        factors: Instead of `arms`: names, or a mapping from names to their levels, the base first.
        replicates: How many times a block holds every arm.
        strata: One or more columns of labels that no block mixes.
        cluster: Each row's cluster, in one or more columns. Whole clusters are matched, on their
            means and their sizes, and everyone in one gets the same arm.
        ids: A label for each unit, which makes the order of the rows irrelevant.
        categorical: Numeric columns to treat as categories. Text always is.
        weights: One for each column of `x`, or by name with 1 for the rest. They multiply the
            whitened covariates, or with the Euclidean metric the covariates as given.
        missing: `"impute"` fills in medians, and also matches on which values were missing.
        method: See `jaxtuples.matching.blocks`.
        metric: `"mahalanobis"` or `"euclidean"`.
        balance: Also make the arms' covariate totals agree. The analysis must then cross-fit on
            these covariates, as the plan's `analyze` does.
        runs: Use only this many arms of a two-level factorial: its minimum-aberration fraction.
        generators: Name that fraction instead, as in `["D=A:B:C", "E=-A:B"]`.
        block_size: Spread the arms over blocks of this size, giving up the highest interactions.
    """
    one_of("missing", missing, ("raise", "impute"))
    one_of("method", method, METHODS)
    one_of("metric", metric, METRICS)
    check_alignment(x, strata, cluster, ids)
    key, chosen = key_of(seed), Treatments.of(arms, factors, runs, generators, block_size)
    size = chosen.design(replicates, method, balance).size
    covariates = Covariates.of("x", x, categorical=categorical)
    baseline = Baseline.of(x, covariates, strata, cluster, ids)
    if missing == "impute":
        covariates = covariates.imputed()
    covariates.complete("Fill them in, or pass missing='impute'.")
    if (units := len(covariates.values)) > MOST_UNITS:
        raise ValueError(f"There are {units:,} units, and the limit is {MOST_UNITS:,}.")
    weights = _named_weights(weights, covariates)
    scales, stratum = _scales(weights, covariates), _strata(baseline.read("strata"), units)
    order = _canonical_order(baseline.read("id"), units)
    unit_of_row = np.arange(units)
    if cluster is not None:
        clusters = Labels.of_rows("cluster", baseline.read("cluster"))
        covariates, stratum = by_cluster(covariates, clusters), shared("stratum", stratum, clusters)
        scales = np.pad(scales, (0, len(covariates.names) - len(scales)), constant_values=1)
        order, unit_of_row = np.arange(len(stratum)), clusters.codes
    matched = int((np.bincount(stratum) // size).sum()) * size
    if not matched:
        raise ValueError(
            f"A block needs {size} units, and the largest stratum has "
            f"{np.bincount(stratum).max()}. Use more units, fewer strata or smaller blocks."
        )
    if block_size is not None and matched // size * len(chosen.labels) > MOST_CELLS:
        raise ValueError(
            f"{matched // size:,} blocks of {len(chosen.labels):,} arms are too many to analyse. "
            "Use larger blocks, or a fraction with runs=."
        )
    method = cast(Method, resolve(method, matched, int((scales > 0).sum()), size))
    covariates.warn_if_redundant()
    points = coordinates(covariates.values[order][:, scales > 0], metric)
    points = np.asarray(points) * (scales[scales > 0] / scales.max())
    rule, place = chosen.design(replicates, method, balance), np.argsort(order)
    arm, block, members = assign_with_leftovers(key, rule, points, stratum[order])
    drawing = Shuffled
    if isinstance(rule, BalancedTuples):
        unit = np.where(block < 0, -1, np.cumsum(block >= 0) - 1)
        drawing = Drawing(rule, points[block >= 0], np.sort(members, 1), unit, arm)
        drawing = drawing.of_rows(place[unit_of_row])
    arm, block = arm[place], block[place]
    means, gaps = jax.device_get(arm_balance(covariates.values, arm, len(chosen.labels)))
    arm, block = arm[unit_of_row], block[unit_of_row]
    aliasing = chosen.aliasing()
    record = Record(
        **baseline.titles(),
        rows=units,
        seed=int(seed),
        arms={} if chosen.factors else {arm: int(n) for arm, n in chosen.counts.items()},
        factors=chosen.factors,
        replicates=int(replicates),
        weights=weights,
        missing=missing,
        method=method,
        metric=metric,
        balance=bool(balance),
        runs=runs and int(runs),
        generators=list(aliasing.get("generators", ())),
        block_size=block_size and int(block_size),
    )
    return Plan(
        arm=chosen.labels[arm],
        block=np.where(block < 0, LEFTOVER, block + 1),
        factors={name: values[arm] for name, values in chosen.levels.items()},
        counts={arm: count * replicates for arm, count in chosen.counts.items()},
        seed=int(seed),
        method=method,
        metric=metric,
        balance=Balance(covariates.names, tuple(chosen.counts), means, gaps),
        balanced=bool(balance),
        clusters=None if cluster is None else len(order),
        block_size=size,
        **aliasing,
        _origin=(record, baseline),
        _drawing=drawing,
    )


def _named_weights(weights: Any, covariates: Covariates) -> dict[str, float]:
    titles = list(dict.fromkeys(covariates.sources))
    if weights is None:
        weights = {}
    elif not isinstance(weights, Mapping):
        if np.shape(weights) != (len(titles),):
            raise ValueError(f"Give {len(titles)} weights, one for each covariate.")
        weights = dict(zip(titles, np.asarray(weights), strict=True))
    if strays := [title for title in weights if title not in {*titles, *covariates.names}]:
        raise ValueError(unknown("covariate", strays[0], titles))
    return {name: float(weight) for name, weight in weights.items()}


def _scales(weights: dict[str, float], covariates: Covariates) -> Float[np.ndarray, " columns"]:
    columns = zip(covariates.names, covariates.sources, strict=True)
    scales = np.array([weights.get(name, weights.get(title, 1)) for name, title in columns], float)
    if not (np.isfinite(scales).all() and scales.min() >= 0 and scales.max() > 0):
        raise ValueError("Weights must be finite, not negative, and not all zero.")
    return scales


def _strata(strata: dict[str, Any], units: int) -> Int[np.ndarray, " units"]:
    return Labels.of_rows("strata", strata).codes if strata else np.zeros(units, int)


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
