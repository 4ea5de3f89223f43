"""Warnings: where a result stands, but may not be what the user takes it for."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from jaxtuples._messages.text import counted, listing
from jaxtuples.contrasts import Contrast
from jaxtuples.estimators import Blocked, Estimate, is_noisy
from jaxtuples.numpy._analysis._arms import Arms
from jaxtuples.numpy._analysis._assess import Assessment
from jaxtuples.numpy._analysis._effects import Effects
from jaxtuples.numpy._analysis._estimate import Fitted, estimate
from jaxtuples.numpy._analysis._inputs import Case, Inputs
from jaxtuples.numpy._analysis._layout import MUCH, Layout
from jaxtuples.numpy._analysis._options import Options
from jaxtuples.numpy._analysis._rows import Observed, Selection, arrange
from jaxtuples.numpy._analysis._testing import infer_each

_CLEARLY = 0.01
NO_ERROR = (
    "A standard error is 0, or only rounding error, so its test means nothing. Check that the "
    "outcome varies."
)


def about_outcomes(
    case: Case, found: Assessment, options: Options, contrast: Contrast
) -> list[str]:
    """Where the outcomes are too coarse or too skewed for the arms' sizes."""
    fitted, doubts = found.fitted, found.doubts
    jointly = bool(options.joint) or any(len(tested) > 1 for tested in found.joint)
    if not doubts.of_outcomes(jointly=jointly):
        return []
    remedy = "Pass draws=9999 and seed=1, and use the randomization p, which keeps its level."
    if options.adjustment == "cross_fit" and not options.has_design:
        remedy = f"{remedy} With cross-fitting, that needs the plan or the assignment file."
    if options.is_bounded or options.is_split or np.asarray(contrast.totals()).any():
        remedy = "No randomization test applies here, so use more units or a less extreme outcome."
    elif options.draws:
        remedy = "Use the randomization p, which keeps its level."
    if doubts.has_no_error:
        return [f"{NO_ERROR} {remedy}"]
    name = _named(case)
    cause = f"{name} is too skewed for arms of these sizes"
    if doubts.is_sparse and options.quantile is not None:
        cause = (
            f"{name} has only {float(fitted.regularity.events):.1f} units beyond its quantile "
            f"{options.quantile:g} in the smallest arm"
        )
    elif doubts.is_sparse:
        cause = (
            f"{name} has few events: the smallest arm can expect only "
            f"{float(fitted.regularity.events):.1f} units away from the usual value"
        )
    elif not doubts.is_skewed:
        return [f"{cause}, so a joint test can reject a truth too often. {remedy}"]
    return [f"{cause}, so p can be too small and the interval too short. {remedy}"]


def about_fit(data: Observed, fitted: Fitted, options: Options) -> list[str]:
    """Where another variance would suit the data better."""
    cautions = []
    if options.variance == "tuples" and fitted.grouping.looks_unordered:
        cautions.append(
            "Neighbouring blocks differ, so the blocks seem to be in no matched order and the "
            "tuples variance is too large. Pass variance='auto'."
        )
    if options.variance == "stratified" and 2 * fitted.grouping.between_blocks > data.blocks:
        cautions.append(
            "The stratified variance is for a few large strata, and can be too large where they "
            "hold an arm only once, as these do. Prefer variance='auto'."
        )
    return cautions


def about_losses(
    case: Case, left_out: dict[str, int], options: Options, layout: Layout | None = None
) -> list[str]:
    """Where an option leaves out much of the sample. Only a `layout` has irregular blocks."""
    whole, is_confounded = case.in_group.sum(), layout is not None and layout.schemes is not None
    losses = [
        ("leftovers='drop'", left_out["leftover"], "leftovers='include'"),
        (
            f"irregular='{options.irregular}'",
            left_out["irregular"],
            "irregular='drop_lacking'" * (options.irregular == "drop" and not is_confounded),
        ),
    ]
    if options.missing == "drop_blocks":
        lost = left_out["incomplete_block"] + left_out["missing"]
        losses.append(("missing='drop_blocks'", lost, "missing='available'"))
    elif left_out["incomplete_block"]:
        losses.append(("irregular='drop_lacking'", left_out["incomplete_block"], ""))
    return [
        f"{setting} leaves out {lost:,} of {whole:,} rows ({lost / whole:.0%}), so the effect on "
        f"{case.outcome} is that in the blocks that remain, and not in the whole sample."
        + f" To keep more, pass {remedy}." * bool(remedy)
        + (layout.one_factor_advice() if layout and "irregular" in setting and not remedy else "")
        for setting, lost, remedy in losses
        if lost >= MUCH * whole
    ]


def about_rows(layout: Layout, case: Case, selection: Selection, options: Options) -> list[str]:
    """Where the rows that count may not stand for the whole sample."""
    cautions = about_losses(case, selection.left_out, options, layout)
    if counts := layout.lopsided(selection.kept):
        cautions.append(
            f"The fractions that the blocks hold count equally, so {counted(counts[0], 'block')} "
            f"of one weigh as much as {counts[1]:,} of another. The effects on {case.outcome} are "
            "then noisy, and can be far from those in the whole sample."
            + layout.one_factor_advice()
        )
    if selection.emptied.any():
        cautions.append(
            f"In {layout.name_blocks(selection.emptied)}, {case.outcome} is missing for a whole "
            "arm, so the level of the other arms there can bias the effects. Pass "
            "irregular='drop_lacking', which keeps all the other blocks."
        )
    return cautions


def about_response(
    layout: Layout,
    inputs: Inputs,
    case: Case,
    selection: Selection,
    rates: Float[np.ndarray, " arms"],
    options: Options,
) -> list[str]:
    """Test whether the arms affect response, as if that were the outcome."""
    if options.is_bounded or not np.ptp(rates):
        return []
    plain = inputs._replace(adjust=None, received=None, weights=None, per=None)
    kept = selection.kept | layout.blocks_with(selection.invited)
    data = arrange(layout, plain, ~np.isnan(case.y) * 1.0, kept, selection.invited, Options())
    contrast = Effects.of(layout.arms, layout.schemes).contrast
    if not shows_clearly(estimate(Blocked(), Blocked(), data, contrast, False).fit):
        return []
    others = options.estimands()
    which = f" on the difference in means, leave out {listing(others)} and" if others else ","
    remedy = f" For bounds{which} pass missing='bounds'." * (not options.is_split)
    return [unequal_response(layout.arms, case, rates) + remedy]


def shows_clearly(fit: Estimate) -> bool:
    """Whether some effect is significant, by Bonferroni's rule."""
    count = len(fit.estimate)
    columns, _ = jax.device_get(infer_each(fit, np.zeros(count), np.float64(_CLEARLY)))
    return columns["p_value"].min() * count < _CLEARLY


def unequal_response(arms: Arms, case: Case, rates: Any) -> str:
    """The warning, which names the arms with the lowest and highest rates."""
    ends = [f"{rates[k]:.0%} in {arms.name(int(k))}" for k in (np.argmin(rates), np.argmax(rates))]
    return (
        f"The response rates for {case.outcome} differ between the arms ({listing(ends)}). Those "
        "who answered may not be comparable, which would bias the effects."
    )


def about_ties(layout: Layout, case: Case, fitted: Fitted, options: Options) -> list[str]:
    """Where an arm's outcomes give its quantile no slope."""
    if fitted.is_tied is None or not fitted.is_tied.any():
        return []
    arms = np.flatnonzero(fitted.is_tied).tolist()
    places = [f"{fitted.values[arm]:.6g} in {layout.arms.name(arm)}" for arm in arms]
    return [
        f"{_named(case)} has many ties near its quantile {options.quantile:g} ({listing(places)}), "
        "so the estimate stands but its standard error, interval and p do not. Compare the shares "
        f"above that value instead, or {_randomize(options)}."
    ]


def about_ratio(layout: Layout, case: Case, selection: Selection, options: Options) -> list[str]:
    """Where a ratio, or a ratio metric, rests on a few large amounts."""
    if not (options.is_ratio or options.has_per):
        return []
    rows = selection.counts
    arm = layout.arm_of_unit[layout.unit_of_row[rows]]
    if not is_noisy(case.y[rows], arm, layout.cells(rows).sum(0)):
        return []
    remedy = "more units" if options.has_per else "scale='difference'"
    remedy += f", or {_randomize(options)}" * (not options.is_split)
    return [
        f"{_named(case)} varies too much for a ratio with arms of these sizes, so p can be too "
        f"small and the interval too short. Use {remedy}."
    ]


def _randomize(options: Options) -> str:
    return "pass draws=9999 and seed=1, and " * (not options.draws) + "use the randomization p"


def _named(case: Case) -> str:
    return case.outcome + ("" if case.subgroup is None else f" in subgroup {case.subgroup}")
