"""From a baseline table to an assignment."""

import dataclasses
import functools
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, Literal, ParamSpec

import jax
import numpy as np

from jaxtuples._checking.shapes import one_of
from jaxtuples._fractions import Generators
from jaxtuples._messages.text import unknown
from jaxtuples.matching import METHODS, METRICS, Method, Metric
from jaxtuples.numpy._conventions import LEFTOVER, MOST_UNITS
from jaxtuples.numpy._designing._assigning import Units, blocked, split_plot
from jaxtuples.numpy._designing._plan import Plan
from jaxtuples.numpy._designing._treatments import Treatments
from jaxtuples.numpy._inputs import Covariates, check_alignment, named_columns
from jaxtuples.numpy._recording import Baseline, Earlier, Record, Wave
from jaxtuples.numpy._settings import key_of, pinned_to_cpu

_Arguments = ParamSpec("_Arguments")


def _inheriting(function: Callable[_Arguments, Plan]) -> Callable[_Arguments, Plan]:
    """What a call with `after=` leaves out is as it was in that wave."""

    @functools.wraps(function)
    def wrapped(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> Plan:
        given: dict[str, Any] = dict(zip(("x", "arms"), args, strict=False)) | kwargs
        if isinstance(after := given.get("after"), Plan):
            record, titles = after._recorded()[0], named_columns("x", given.get("x"))
            left = record.settings() | {"categorical": titles.keys() & record.categorical}
            if given.get("arms") is None and given.get("factors") is None:
                left |= record.treatments()
            kwargs.update({name: value for name, value in left.items() if name not in given})
        return function(*args, **kwargs)

    return wrapped


@_inheriting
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
    cluster_factors: Sequence[str] | None = None,
    after: Plan | None = None,
) -> Plan:
    """Match the rows of `x` into blocks, and randomize within each.

    This runs on the host, in float64.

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
        cluster_factors: Make a split plot. Whole clusters are matched for these factors, and the
            units within each cluster for the others.
        after: The plan of the wave before, when `x` holds units that arrived since. They are
            matched among themselves, in blocks that are numbered on. The arms and the settings
            that you leave out are that wave's, except for `method`.

    Returns:
        The assignment of the rows of `x`, which can analyse the outcomes.

    Example:
        ```python
        import numpy as np
        import jaxtuples.numpy as jtn

        age = np.random.default_rng(0).normal(50, 10, 120)
        plan = jtn.design({"age": age}, ["control", "drug"], seed=7)
        print(plan.arm[:4], plan.block[:4])
        ```
    """
    one_of("missing", missing, ("raise", "impute"))
    one_of("method", method, METHODS)
    one_of("metric", metric, METRICS)
    check_alignment(x, strata, cluster, ids)
    key, chosen = key_of(seed), Treatments.of(arms, factors, runs, generators, block_size)
    chosen.design(replicates, method, balance)  # Its faults come before those of the data.
    covariates = Covariates.of("x", x, categorical=categorical)
    baseline = Baseline.of(x, covariates, strata, cluster, ids)
    if missing == "impute":
        covariates = covariates.imputed()
    covariates.complete("Fill them in, or pass missing='impute'.")
    if (units := len(covariates.values)) > MOST_UNITS:
        raise ValueError(f"There are {units:,} units, and the limit is {MOST_UNITS:,}.")
    aliasing = chosen.aliasing()
    record = Record(
        **baseline.titles(),
        rows=units,
        seed=int(seed),
        arms={} if chosen.factors else {arm: int(n) for arm, n in chosen.counts.items()},
        factors=chosen.factors,
        replicates=int(replicates),
        weights=_named_weights(weights, covariates),
        missing=missing,
        method=method,
        metric=metric,
        balance=bool(balance),
        runs=runs and int(runs),
        generators=list(aliasing.get("generators", ())),
        block_size=block_size and int(block_size),
        cluster_factors=chosen.among_factors(cluster_factors),
    )
    sample = Units.of(covariates, baseline, record.weights)
    wave = _wave(after, record, baseline)
    if wave.number > 1:  # So that waves with one seed are independent.
        key = jax.random.fold_in(key, wave.number)
    drawn = (split_plot if record.cluster_factors else blocked)(key, record, chosen, sample)
    return Plan(
        arm=chosen.labels[drawn.arm],
        block=np.where(drawn.block < 0, LEFTOVER, drawn.block + 1 + wave.blocks),
        factors={name: values[drawn.arm] for name, values in chosen.levels.items()},
        counts={arm: count * replicates for arm, count in chosen.counts.items()},
        seed=int(seed),
        method=drawn.method,
        metric=metric,
        balance=drawn.balance,
        balanced=bool(balance),
        clusters=None if sample.clusters is None else len(sample.clusters.levels),
        block_size=drawn.size,
        **aliasing,
        cluster_factors=tuple(record.cluster_factors),
        _origin=(dataclasses.replace(record, method=drawn.method, wave=wave), baseline),
        _drawing=drawn.drawing,
        _before=tuple(after._waves()) if isinstance(after, Plan) else (),
    )


def _wave(after: Any, record: Record, baseline: Baseline) -> Wave:
    """The command line gives what it read of the earlier waves, or where a recorded one started."""
    if isinstance(after, Plan):
        after = after._as_earlier()
    if isinstance(after, Earlier):
        return after.followed_by(record, baseline.read)
    if after is not None and not isinstance(after, Wave):
        raise ValueError(
            f"after must be the plan of the wave before, not a {type(after).__name__}. Call design "
            "again with that wave's data, seed and method, or use jaxtuples design --after FILE."
        )
    return after or Wave()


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
