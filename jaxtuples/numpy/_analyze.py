"""From outcomes, arms and blocks to a table of effects."""

import itertools
from collections.abc import Sequence
from typing import Any, Literal

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxtuples import inference
from jaxtuples._checks import one_of, probability, whole_number
from jaxtuples._status import Status
from jaxtuples._text import listing, unknown
from jaxtuples.contrasts import Contrast
from jaxtuples.estimators import Adjusted, Estimate, Estimator
from jaxtuples.estimators._names import BY_NAME
from jaxtuples.numpy._analysis import Analysis, JointResult, Method, Sample
from jaxtuples.numpy._arms import Arms
from jaxtuples.numpy._columns import as_numbers, as_table, check_alignment, warn
from jaxtuples.numpy._covariates import Covariates
from jaxtuples.numpy._labels import Labels
from jaxtuples.numpy._layout import Layout, recognise
from jaxtuples.numpy._panel import Observed, Panel, select
from jaxtuples.numpy._settings import key_of, pinned

MULTIPLICITY = ("holm", "benjamini_hochberg", "max_t")
_MOST_SUBGROUPS, _MOST_DRAWS, _FEW_UNITS = 100, 10_000_000, 5
_BLOCKS_A_COVARIATE = 10
_Shape = tuple[tuple[int, ...] | None, int, int]  # Counts in a block, arms and blocks.


@pinned()
def analyze(
    y: Any,
    arm: Any,
    block: Any,
    *,
    control: Any = None,
    contrast: Any = None,
    order: int | None = None,
    variance: str = "tuples",
    missing: Literal["raise", "drop_blocks", "available"] = "raise",
    irregular: Literal["raise", "drop"] = "raise",
    adjust: Any = None,
    cluster: Any = None,
    neighbours: Any = None,
    subgroup: Any = None,
    joint: bool | Sequence[str] = False,
    multiplicity: Literal["holm", "benjamini_hochberg", "max_t"] | None = None,
    draws: int | None = None,
    seed: int | None = None,
    alpha: float = 0.05,
) -> Analysis:
    """Estimate effects in a blocked experiment. Rows may come in any order.

    Args:
        y: One outcome, or a table of several.
        arm: Each row's arm, or a table with a two-level column for each factor.
        block: Each row's block. For the `stratified` variance, its stratum.
        control: The arm that effects are against; by default one named control, or else the
            first in natural order. For factors, a mapping from factors to their low levels.
        contrast: `"pairs"`; a mapping from names to `{arm: weight}`; or a matrix whose columns are
            the control and then the other arms in natural order.
        order: The most factors in a factorial effect.
        variance: `tuples`, `contrast_pairs`, `robust`, `fixed_effects`, `block_cluster` or
            `stratified`.
        missing: Whether to leave out whole blocks with a missing outcome, or only those rows.
        irregular: Whether to leave out blocks whose make-up is not the commonest.
        adjust: Covariates to adjust for.
        cluster: Each row's cluster, where whole clusters were assigned.
        neighbours: Covariates on which to pair the blocks, instead of by their labels' order.
        subgroup: Baseline labels; each subgroup is analysed apart.
        joint: Test that all the effects, or those named, are zero together.
        multiplicity: Adjust p-values over all the effects. `max_t` widens the intervals too.
        draws: The number of shuffles in a randomization test, which needs a `seed`.
        seed: See `draws`.
        alpha: One less the coverage of the intervals.
    """
    one_of("variance", variance, BY_NAME)
    one_of("missing", missing, ("raise", "drop_blocks", "available"))
    one_of("irregular", irregular, ("raise", "drop"))
    one_of("multiplicity", multiplicity, (None, *MULTIPLICITY))
    if draws is not None and whole_number("draws", draws) > _MOST_DRAWS:
        raise ValueError(f"draws can be at most {_MOST_DRAWS:,}, not {draws:,}.")
    probability("alpha", alpha)
    check_alignment(y, arm, block, adjust, cluster, neighbours, subgroup)
    key = None if draws is None else key_of(seed)
    outcomes = {name: as_numbers(name, column) for name, column in as_table("y", y).items()}
    rows = len(next(iter(outcomes.values())))
    layout = recognise(
        Arms.of(arm, control, rows),
        Labels.of("block", block, rows),
        None if cluster is None else Labels.of("cluster", cluster, rows),
        as_strata=variance == "stratified",
        drop_irregular=irregular == "drop",
    )
    chosen = layout.arms.contrast(contrast, order)
    x = None if adjust is None else Covariates.of("adjust", adjust, rows)
    near = None if neighbours is None else Covariates.of("neighbours", neighbours, rows)
    features = None if near is None else near.complete("Fill them in.").values
    estimator = BY_NAME[variance] if x is None else Adjusted(BY_NAME[variance])
    cases = list(itertools.product(outcomes, _subgroups(subgroup, rows)))
    samples, columns, tests = [], [], []
    for name, (group, in_group) in cases:
        try:
            panel = select(
                layout, name, outcomes[name], x.values if x else None, features, in_group, missing
            )
            _warn_about_sample(layout, panel)
            shape = (layout.counts, len(layout.arms.labels.levels), panel.blocks)
            # Simultaneous intervals share alpha equally among outcomes and subgroups.
            families = len(cases) if multiplicity == "max_t" else None
            fit, values = _estimate(estimator, panel.data, shape, chosen, alpha, families)
            if fit.status != Status.OK:
                raise ValueError(Status(int(fit.status)).message)
            if joint:
                tests.append(JointResult(name, group, *_joint(fit, chosen.names, joint)))
        except ValueError as error:
            where = f"For {name}{'' if group is None else f' in subgroup {group}'}: "
            raise ValueError(where * (len(cases) > 1) + str(error)) from None
        if key is not None and draws is not None:
            values["p_randomization"] = _shuffled(key, estimator, panel.data, shape, chosen, draws)
        samples.append(Sample(name, group, panel.blocks, panel.rows, panel.left_out))
        columns.append(jax.device_get(values))
    merged = {field: np.concatenate([part[field] for part in columns]) for field in columns[0]}
    if multiplicity in ("holm", "benjamini_hochberg"):
        adjust_all = jax.jit(getattr(inference, multiplicity))
        merged["p_adjusted"] = np.asarray(adjust_all(merged["p_value"]))
    _warn_about_result(variance, merged["std_error"])
    return Analysis(
        names=chosen.names if len(cases) == 1 else tuple(chosen.names) * len(cases),
        **merged,
        samples=tuple(samples),
        joint=tuple(tests),
        method=Method(
            variance=variance,
            alpha=float(alpha),
            arms=tuple(layout.arms.labels.levels.tolist()),
            counts=layout.counts,
            factors=layout.arms.factors,
            neighbours=tuple(dict.fromkeys(near.sources)) if near else (),
            adjusted_for=tuple(dict.fromkeys(x.sources)) if x else (),
            clustered=cluster is not None,
            multiplicity=multiplicity,
            draws=draws and int(draws),
            seed=None if draws is None else int(seed or 0),
        ),
    )


@eqx.filter_jit
def _estimate(
    estimator: Estimator,
    data: Observed,
    shape: _Shape,
    contrast: Contrast,
    alpha: float,
    families: int | None,
) -> tuple[Estimate, dict[str, Any]]:
    fit = estimator(
        data.outcomes,
        data.assignment(*shape),
        contrast,
        covariates=data.covariates,
        weights=data.weights,
    )
    values = {"estimate": fit.estimate, "std_error": fit.std_error}
    values["p_value"] = inference.p_value(fit)
    if families is None:
        values["ci_low"], values["ci_high"] = inference.interval(fit, alpha=alpha)
    else:
        ends = inference.simultaneous_interval(fit, alpha=alpha / families)
        values["ci_low"], values["ci_high"] = ends
        values["p_adjusted"] = (families * inference.simultaneous_p_value(fit)).clip(max=1)
    return fit, values if fit.df is None else values | {"df": fit.df}


def _shuffled(
    key: PRNGKeyArray,
    estimator: Estimator,
    data: Observed,
    shape: _Shape,
    contrast: Contrast,
    draws: int,
) -> Any:
    return inference.randomization_p_value(
        key,
        data.outcomes,
        data.assignment(*shape),
        contrast,
        draws=int(draws),
        estimator=estimator,
        covariates=data.covariates,
        weights=data.weights,
    )


def _joint(
    fit: Estimate, names: Sequence[str], joint: bool | Sequence[str]
) -> tuple[tuple[str, ...], float, float]:
    tested = (
        list(names) if joint is True else [joint] if isinstance(joint, str) else list(joint or ())
    )
    if strays := [name for name in tested if name not in names] if joint is not True else []:
        raise ValueError(unknown("effect", strays[0], names))
    hypothesis = None if joint is True else np.equal.outer(tested, list(names)).astype(float)
    test = inference.wald(fit, hypothesis)
    if test.status != Status.OK:
        raise ValueError(f"No joint test of {listing(tested)}. {Status(int(test.status)).message}")
    return tuple(tested), float(test.statistic), float(test.p_value)


def _subgroups(subgroup: Any, rows: int) -> list[tuple[Any, np.ndarray]]:
    if subgroup is None:
        return [(None, np.ones(rows, bool))]
    labels = Labels.of("subgroup", subgroup, rows)
    if len(labels.levels) > _MOST_SUBGROUPS:
        raise ValueError(
            f"There are {len(labels.levels):,} subgroups, and the limit is {_MOST_SUBGROUPS}. "
            "Merge them into a few."
        )
    return [(level, labels.codes == code) for code, level in enumerate(labels.levels.tolist())]


def _warn_about_sample(layout: Layout, panel: Panel) -> None:
    cells = panel.blocks * len(layout.arms.labels.levels)
    if layout.counts is None and len(panel.data.arm) < _FEW_UNITS * cells:
        warn(
            "The stratified variance is for a few large strata, and is too small where they hold "
            "as few units of an arm as these do. Use the tuples variance."
        )
    x, weights = panel.data.covariates, panel.data.weights
    if x is not None and x.shape[1] + 3 <= panel.blocks < _BLOCKS_A_COVARIATE * x.shape[1]:
        warn(
            f"Adjusting for {x.shape[1]} columns with {panel.blocks} blocks makes the standard "
            f"errors too small. Keep {_BLOCKS_A_COVARIATE} blocks for each column."
        )
    if weights is not None and np.bincount(panel.data.arm, weights > 0).min() < _FEW_UNITS:
        warn("An arm has only a few observed units, so the standard errors are unreliable.")


def _warn_about_result(variance: str, std_error: np.ndarray) -> None:
    if variance == "fixed_effects":
        warn(
            "The fixed_effects variance can be invalid in a matched design: its test can reject "
            "too often. Prefer the tuples variance."
        )
    if (std_error == 0).any():
        warn("A standard error is 0, so its test means nothing. Check that the outcome varies.")
