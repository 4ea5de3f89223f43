"""From outcomes, arms and blocks to a table of effects."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np

from jaxtuples.numpy._analysis._answers import Request
from jaxtuples.numpy._analysis._arms import Arms
from jaxtuples.numpy._analysis._blocks import blocks_of
from jaxtuples.numpy._analysis._estimand import Estimand, levels_of
from jaxtuples.numpy._analysis._gathering import gathered
from jaxtuples.numpy._analysis._inputs import Inputs
from jaxtuples.numpy._analysis._layout import recognise
from jaxtuples.numpy._analysis._options import Options
from jaxtuples.numpy._analysis._result import Analysis
from jaxtuples.numpy._analysis._split import cluster_factors, recognise_split
from jaxtuples.numpy._inputs import Labels, check_alignment, named_columns, warn
from jaxtuples.numpy._recording import drawing_of
from jaxtuples.numpy._settings import pinned_to_cpu


@pinned_to_cpu()
def analyze(
    y: Any,
    arm: Any,
    block: Any = None,
    *,
    event: Any = None,
    control: Any = None,
    contrast: Any = None,
    order: int | None = None,
    scale: Literal["difference", "ratio", "odds_ratio"] = "difference",
    per: Any = None,
    quantile: float | Sequence[float] | None = None,
    variance: str = "auto",
    population: Literal["units", "sample", "blocks"] = "units",
    missing: Literal["raise", "drop_blocks", "available", "bounds"] = "raise",
    irregular: Literal["keep", "drop_lacking", "drop", "raise"] = "keep",
    leftovers: Literal["drop", "include"] = "drop",
    adjust: Any = None,
    adjustment: Literal["linear", "cross_fit"] = "linear",
    cluster: Any = None,
    weights: Any = None,
    received: Any = None,
    neighbours: Any = None,
    subgroup: Any = None,
    null: float | Sequence[float] | Mapping[str, float] = 0.0,
    joint: bool | Sequence[str] = False,
    multiplicity: Literal["holm", "benjamini_hochberg", "max_t"] | None = None,
    draws: int | None = None,
    seed: int | None = None,
    alpha: float = 0.05,
    invert: bool = False,
    design: Any = None,
) -> Analysis:
    """Estimate and test the effects in an experiment.

    Give one row for each unit, in any order. A column may be a list, an array or a series, and a
    table may be a data frame or a mapping from names to columns. This runs on the host, in float64.

    Args:
        y: One outcome, or a table of several. Yes and no count as 1 and 0.
        arm: Each row's arm, or a table with a column for each factor. Two-level factors may form
            a regular fraction.
        block: Each row's block or stratum. Blocks may differ in size and in the arms' shares, or
            each hold a regular fraction of the arms. None means complete randomization. In a
            table, such as of waves and their blocks, each distinct row is a block.
        event: The label or code of the outcome that counts as 1, or a list of them; the others
            count as 0. For several outcomes, a mapping from their names to their events.
        control: The arm that effects are against; by default one named control, or else the
            first in natural order. For factors, a mapping from factors to their low levels.
        contrast: `"pairs"`; a mapping from names to `{arm: weight}`; or a matrix whose columns are
            the control and then the other arms in natural order.
        order: The most factors in a factorial effect, and in an alias that is named. Under the
            pooled variance, higher interactions count as error.
        scale: Compare the arms by their `difference`, their `ratio` or their `odds_ratio`. The
            estimate, interval and null are on that scale; a ratio's standard error is its log's.
        per: Each row's denominator. An arm's mean becomes its total of `y` over its total of this.
        quantile: Compare the arms' quantiles at this level, or at each of several.
        variance: `auto` is the paper's `tuples`, or `contrast_pairs` where neighbouring blocks
            demonstrably differ. Also `stratified`, `robust`, `block_cluster` and `fixed_effects`.
            `pooled` is the analysis of variance, which assumes a common variance and effect. It
            takes incomplete blocks, empty cells and a single replicate.
        population: What the effect is an average over.
            `units`: the population that the units were drawn from, before they were blocked.
            `sample`: only the units in this experiment.
            `blocks`: the population that whole blocks were drawn from, such as sites or twins.
        missing: Whether to leave out whole blocks with a missing outcome, or only those rows.
            `bounds` gives Lee's bounds, which hold where the arms change who responds.
        irregular: `keep` blocks of any make-up, `drop_lacking` those that lack an arm, `drop` all
            whose make-up is not the commonest, or `raise` if there are any.
        leftovers: Whether to use the units that `design` marked as block -1.
        adjust: Covariates to adjust for. Where one is missing, the row is kept: the value is
            filled in, and an indicator of its absence is adjusted for too.
        adjustment: `linear` fits slopes between blocks. `cross_fit` learns them within blocks of
            one make-up, so it needs few blocks, and is what a balanced design calls for.
        cluster: Each row's cluster, where whole clusters were assigned. It may be a table too.
            If some factors vary within the clusters, this is a split plot.
        weights: Each row's sampling weight.
        received: How much of the treatment each row took, for the effect on compliers.
        neighbours: Covariates on which to pair the blocks, instead of by their labels' order.
        subgroup: Baseline labels; each subgroup is analysed apart.
        null: The value that effects are tested against: one for all, by name, or one for each in
            the order of the result's `names`. The default is no effect, which for a ratio is 1.
        joint: Test that all the effects, or those named, equal their null together.
        multiplicity: Adjust p-values over all the effects. `max_t` widens the intervals too.
        draws: The number of assignments in a randomization test, which needs a `seed`.
        seed: A whole number that fixes those draws.
        alpha: One less the coverage of the intervals.
        invert: Also give the interval of constant effects that the randomization test accepts.
        design: The plan that assigned these rows, in this order. If it was balanced, the test
            draws it again. Otherwise the test shuffles the arms within blocks.

    Returns:
        The table of effects, with the record of how they were estimated.

    Raises:
        ValueError: If the data or the options allow no answer. The message says what to change.

    Example:
        ```python
        import numpy as np
        import jaxtuples.numpy as jtn

        pair = np.repeat(np.arange(30), 2)
        arm = np.tile(["control", "drug"], 30)
        y = pair / 10 + (arm == "drug") + np.random.default_rng(0).normal(size=60)
        print(jtn.analyze(y, arm, pair))
        ```
    """
    levels = levels_of(quantile)
    options = Options(
        scale=scale,
        quantile=levels[0] if levels else None,
        variance=variance,
        population=population,
        missing=missing,
        irregular=irregular,
        leftovers=leftovers,
        adjustment=adjustment,
        multiplicity=multiplicity,
        joint=joint,
        draws=draws,
        invert=invert,
        seed=seed,
        alpha=alpha,
        adjusts=adjust is not None,
        has_compliers=received is not None,
        has_blocks=block is not None,
        has_design=design is not None,
        has_per=per is not None,
        has_clusters=cluster is not None,
    )
    if block is None and neighbours is not None:
        raise ValueError("There are no blocks to pair. Give them, or leave out neighbours=.")
    check_alignment(y, arm, block, adjust, cluster, weights, received, neighbours, subgroup, per)
    inputs = Inputs.of(
        y,
        adjust=adjust,
        neighbours=neighbours,
        received=received,
        weights=weights,
        subgroup=subgroup,
        event=event,
        per=per,
    )
    arms, blocks = Arms.of(arm, control, inputs.rows, options), blocks_of(block, inputs.rows)
    clusters = None if cluster is None else Labels.of_rows("cluster", cluster, inputs.rows)
    drawing = drawing_of(design, len(clusters.levels) if clusters else inputs.rows)
    whole = cluster_factors(arms, clusters)
    options = dataclasses.replace(options, is_split=bool(whole))
    if received is not None and contrast is None and arms.factors and len(arms.factors.names) > 1:
        raise ValueError(
            "One column of take-up cannot serve every factorial effect. Give the factor that was "
            "taken up as the arm."
        )
    request = Request(inputs, options, contrast, order, null, levels)
    if options.is_pooled:
        answers = request.by_pooling(arms, blocks, clusters)
    else:
        absent = np.any([inputs.lacks(y) for y in inputs.outcomes.values()], 0)
        if whole and clusters:
            layout = recognise_split(arms, blocks, clusters, whole, options, absent)
        else:
            layout = recognise(arms, blocks, clusters, options, absent)
        answers = request.by_design(layout, drawing)
    for caution in dict.fromkeys(text for found in answers.findings for text in found.cautions):
        warn(caution)
    for gap in inputs.gaps:
        if not gap.is_filled:
            warn(f"{gap._describe()} If the arm bears on which rows those are, that is a bias.")
    denominator = None if per is None else next(iter(named_columns("per", per)))
    estimand = Estimand(scale, denominator, levels, options.is_bounded)
    return gathered(request, answers, estimand, whole)
