"""Choosing the rows of one outcome in one subgroup, and laying them out for the core."""

from typing import Any, NamedTuple, NoReturn

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxtuples import matching
from jaxtuples._checking.shapes import is_traced
from jaxtuples._messages.text import counted
from jaxtuples.designs import Assignment, Confounding, WholePlots, tabled
from jaxtuples.estimators import Estimator, Experiment, Members, Scored
from jaxtuples.numpy._analysis._inputs import Case, Inputs
from jaxtuples.numpy._analysis._layout import MUCH, Layout
from jaxtuples.numpy._analysis._options import Options

_LARGE_CELL = 5


class Observed(eqx.Module):
    """Units block by block in matched order, and by arm within each. A cluster is its mean.

    `counts` is the usual make-up of a block, and `is_regular` says that every block has it.
    With `is_even`, all the weights are the same, and the core can do without them. `units` are
    their numbers in the layout. Quantiles and bounds need the rows that are their `members`.
    """

    outcomes: Float[np.ndarray, " units"]
    covariates: Float[np.ndarray, "units covariates"] | None
    weights: Float[np.ndarray, " units"]
    received: Float[np.ndarray, " units"] | None
    arm: Int[np.ndarray, " units"]
    block: Int[np.ndarray, " units"]
    counts: tuple[int, ...] = eqx.field(static=True)
    blocks: int = eqx.field(static=True)
    is_regular: bool = eqx.field(static=True)
    has_leftovers: bool = eqx.field(static=True)
    confounding: Confounding | None = None
    is_even: bool = eqx.field(static=True, default=False)
    units: Int[np.ndarray, " units"] | None = None
    per: Float[np.ndarray, " units"] | None = None
    members: Members | None = None
    plots: WholePlots | None = None

    def given_to(self, estimator: Estimator) -> Estimator:
        """The estimator, told of any members."""
        if self.members is None or not isinstance(estimator, Scored):
            return estimator
        return estimator._over(self.members)

    def experiment(self) -> Experiment:
        """Blocks of one make-up, or else strata."""
        if self.is_regular:
            xp = jnp if is_traced(self.arm) else np  # Outside jit, each step would be compiled.
            members: Any = xp.arange(len(self.arm), dtype=np.int32).reshape(self.blocks, -1)
            assignment = Assignment(self.arm, arms=self.counts, members=members, exchangeable=True)
            assignment = tabled(assignment) if xp is jnp else assignment
        else:
            assignment = Assignment(
                self.arm,
                arms=self.counts,
                stratum=self.block,
                strata=self.blocks,
                has_leftovers=self.has_leftovers,
                confounding=self.confounding,
                exchangeable=self.plots is None,
                whole_plots=self.plots,
            )
        weights = None if self.is_even else self.weights
        columns = (self.outcomes, self.covariates, weights, self.received, self.per)
        y, *others = (None if column is None else jnp.asarray(column) for column in columns)
        assert y is not None
        return Experiment(y, assignment, *others)


class Selection(NamedTuple):
    """The blocks that are kept and the rows that count, of those `invited` to answer.

    In the `emptied` blocks nobody answered in one arm of several units.
    """

    kept: Bool[np.ndarray, " blocks"]
    counts: Bool[np.ndarray, " rows"]
    invited: Bool[np.ndarray, " rows"]
    emptied: Bool[np.ndarray, " blocks"]
    left_out: dict[str, int]


def select(layout: Layout, inputs: Inputs, case: Case, options: Options) -> Selection:
    """A subgroup that cuts across blocks keeps them all, and gives the other rows no weight."""
    block, eligible = layout.blocks.codes, ~layout.irregular
    left_over = layout.leftover & (options.leftovers == "drop")
    eligible &= ~left_over
    with_members = layout.blocks_with(case.in_group) & eligible
    is_cut = (with_members & layout.blocks_with(~case.in_group) & ~layout.leftover).any()
    kept, invited = eligible if is_cut else with_members, case.in_group & eligible[block]
    absent = invited & case.absent
    incomplete, emptied = layout.blocks_with(absent), np.zeros_like(kept)
    if incomplete.any() and options.missing not in ("drop_blocks", "bounds"):
        answers = layout.cells(invited & ~absent)
        emptied = ((answers == 0) & (layout.cells(invited) >= _LARGE_CELL)).any(1) & answers.any(1)
    if incomplete.any() and options.missing == "raise":
        also = emptied.any() and options.irregular != "drop_lacking"
        where = layout.name_blocks(incomplete)
        more = " and irregular='drop_lacking'" * bool(also)
        refuse_absent(inputs, case, invited, incomplete[block], where, more)
    dropped = incomplete & (options.missing == "drop_blocks")
    dropped |= emptied & (options.irregular == "drop_lacking")
    if layout.schemes is not None and len(layout.schemes.principals) > 1:
        lacking = kept & layout.schemes.lacking(layout.cells(invited & ~absent & ~dropped[block]))
        if lacking.any() and options.missing != "drop_blocks" and options.irregular == "keep":
            raise ValueError(
                f"{layout.name_blocks(lacking)} confound the same effects, and between them have "
                f"no {case.outcome} for one arm. Pass irregular='drop_lacking' to leave them out."
            )
        dropped |= lacking
    counts = invited & ~absent & ~dropped[block]
    reasons = {
        "leftover": left_over[block],
        "irregular": layout.irregular[block],
        "missing": absent,
        "incomplete_block": dropped[block] & ~absent,
    }
    if inputs.weights is not None:
        reasons["no_weight"] = counts & (inputs.weights == 0)
        counts &= inputs.weights > 0
    if (observed := layout.cells(counts).sum(0)).min() < 2:
        could_keep = options.missing == "drop_blocks" and (invited & ~absent & dropped[block]).any()
        raise ValueError(
            f"{case.outcome} is observed for {counted(observed.min(), 'unit')} of arm "
            f"{layout.arms.name(int(observed.argmin()))}, and a variance needs two. "
            + ("Pass missing='available'." if could_keep else "Use more data.")
            + options.or_pooled
        )
    if options.is_bounded:  # Those who did not respond are part of the estimate.
        counts, reasons["missing"] = _asked(inputs, case, invited & ~dropped[block]), absent & False
        if inputs.weights is not None:
            reasons["no_weight"] = invited & ~dropped[block] & ~counts
    left_out = {reason: int((rows & case.in_group).sum()) for reason, rows in reasons.items()}
    return Selection(kept & ~dropped, counts, invited, emptied & ~dropped, left_out)


def refuse_absent(
    inputs: Inputs,
    case: Case,
    invited: Bool[np.ndarray, " rows"],
    incomplete: Bool[np.ndarray, " rows"],
    where: str,
    more: str = "",
) -> NoReturn:
    """For missing values, in the blocks of the `incomplete` rows."""
    is_mild = (invited & incomplete).sum() < MUCH * invited.sum()
    raise ValueError(
        f"{inputs.needed(case.outcome)} is missing for {(invited & case.absent).sum():,} of the "
        f"units, in {where}. Pass "
        + "missing='drop_blocks' or " * bool(is_mild)
        + f"missing='available'{more}."
    )


def _asked(
    inputs: Inputs, case: Case, rows: Bool[np.ndarray, " rows"]
) -> Bool[np.ndarray, " rows"]:
    """Weights that only responders have would hide the very non-response that bounds allow for."""
    if (weights := inputs.weights) is None:
        return rows
    silent = rows & np.isnan(case.y)
    if np.isnan(weights[rows]).any() or (silent.any() and not weights[silent].any()):
        raise ValueError(
            "Bounds need a weight for every row, those with no outcome too. Give the weights with "
            "which the rows were sampled, or leave out weights=."
        )
    return rows & (weights > 0)


def arrange(
    layout: Layout,
    inputs: Inputs,
    y: Float[np.ndarray, " rows"],
    kept: Bool[np.ndarray, " blocks"],
    counts: Bool[np.ndarray, " rows"],
    options: Options,
) -> Observed:
    """The units of the `kept` blocks, weighted by their rows that count."""
    usual = layout.usual(kept)
    make_up, confounding = layout.make_ups[usual], None
    if layout.schemes is None:
        order = _in_matched_order(layout, inputs, kept, layout.kind == usual)
    elif inputs.neighbours is not None:
        raise ValueError("Confounded blocks are not paired on covariates. Leave out neighbours=.")
    else:
        make_up, (order, confounding) = np.ones_like(make_up), layout.schemes.arranged(kept)
    rank = np.empty(len(kept), np.int32)
    rank[order] = np.arange(len(order))
    units = np.flatnonzero(kept[layout.block_of_unit])
    arm, block = layout.arm_of_unit[units], rank[layout.block_of_unit[units]]
    by_cell = np.argsort(block.astype(np.int64) * layout.make_ups.shape[1] + arm, kind="stable")
    units, mass = (
        units[by_cell],
        np.where(counts, 1 if inputs.weights is None else inputs.weights, 0),
    )
    weights = np.bincount(layout.unit_of_row, mass, layout.units)[units]

    def means(values: np.ndarray) -> np.ndarray:
        totals = np.bincount(layout.unit_of_row, np.where(counts, values * mass, 0), layout.units)
        return totals[units] / np.where(weights > 0, weights, 1)

    has_leftovers = bool(layout.leftover[order[-1]])
    is_plain = not has_leftovers and confounding is None and layout.plots is None
    is_regular = is_plain and bool((layout.kind[kept] == usual).all())
    if options.variance == "fixed_effects" and not is_regular:
        raise ValueError(
            "Block fixed effects would not weight blocks of different make-up by their size. "
            "Pass variance='auto'."
        )
    if options.adjustment == "cross_fit" and not (is_regular and len(order) >= 4):
        raise ValueError(
            "Cross-fitting needs four or more blocks of one make-up, and no leftovers. Pass "
            + ("leftovers='drop'." if has_leftovers else "adjustment='linear'.")
        )
    answered = ~np.isnan(y)
    y, members = np.where(answered, y, 0), None
    outcomes = means(y)
    if options.is_bounded or (options.quantile is not None and layout.units < len(y)):
        place = np.zeros(layout.units, np.int32)
        place[units] = np.arange(len(units))
        unit = place[layout.unit_of_row]
        parts = mass / np.where(weights > 0, weights, 1)[unit]
        members = Members._make(
            [unit, parts, y, outcomes, answered * 1.0 if options.is_bounded else None]
        )
    if (plots := layout.plots) is not None:
        used, cluster = np.unique(np.asarray(plots.cluster)[units], return_inverse=True)
        plots = WholePlots(cluster.astype(np.int32), len(used), plots.arms)
    return Observed(
        outcomes,
        inputs.adjust and np.column_stack([means(column) for column in inputs.adjust.values.T]),
        weights,
        None if inputs.received is None else means(inputs.received),
        arm[by_cell].astype(np.int32),
        block[by_cell],
        counts=tuple(make_up.tolist()),
        blocks=len(order),
        is_regular=is_regular and options.variance != "stratified",
        has_leftovers=has_leftovers,
        confounding=confounding,
        is_even=not np.ptp(weights),
        units=units,
        per=None if inputs.per is None else means(inputs.per),
        members=members,
        plots=plots,
    )


def _in_matched_order(
    layout: Layout,
    inputs: Inputs,
    kept: Bool[np.ndarray, " blocks"],
    is_usual: Bool[np.ndarray, " blocks"],
) -> Int[np.ndarray, " kept"]:
    """Leftovers come last. Only the blocks of the usual make-up have neighbours to match."""
    order = np.flatnonzero(kept & ~layout.leftover)
    if inputs.neighbours is not None and len(usual := order[is_usual[order]]):
        block = layout.blocks.codes
        totals = np.column_stack([np.bincount(block, x) for x in inputs.neighbours.values.T])
        centres = totals[usual] / np.bincount(block)[usual, None]
        order[is_usual[order]] = usual[np.asarray(matching.blocks(centres, 1))[:, 0]]
    return np.concatenate([order, np.flatnonzero(kept & layout.leftover)])
