"""One outcome in one subgroup, through every stage."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from jaxtuples._compiling import ONCE, jit_with
from jaxtuples._messages.status import Status
from jaxtuples._messages.text import listing
from jaxtuples.contrasts import Contrast
from jaxtuples.estimators import ComplierEstimate, Estimate, Grouping
from jaxtuples.inference import AndersonRubin
from jaxtuples.numpy._analysis import _cautions
from jaxtuples.numpy._analysis._assess import Assessment, assess
from jaxtuples.numpy._analysis._errors import Source
from jaxtuples.numpy._analysis._estimate import Fitted
from jaxtuples.numpy._analysis._inputs import Case, Inputs
from jaxtuples.numpy._analysis._layout import Layout
from jaxtuples.numpy._analysis._options import Options
from jaxtuples.numpy._analysis._records import ArmSummary, FirstStage, JointResult, Sample, TermTest
from jaxtuples.numpy._analysis._redrawn import Redrawn
from jaxtuples.numpy._analysis._rows import Observed, Selection, arrange, select
from jaxtuples.numpy._analysis._testing import Randomization
from jaxtuples.numpy._inputs import rows_of
from jaxtuples.numpy._recording import Drawing

MOST_TESTED_TOGETHER = 256
_ROUNDING = 1e-12


class Findings(NamedTuple):
    """One case's part of an `Analysis`."""

    columns: dict[str, np.ndarray]
    sample: Sample
    arms: ArmSummary
    first_stage: Sequence[FirstStage] = ()
    joint: Sequence[JointResult] = ()
    terms: Sequence[TermTest] = ()
    cautions: Sequence[str] = ()
    counts: tuple[int, ...] | None = None
    uses_neighbours: bool = False
    arm_values: Any = None
    anova: Sequence[Source] = ()


@dataclasses.dataclass(frozen=True)
class Question:
    """What is asked of every case. With `families`, intervals are simultaneous over that many.

    `terms` holds the effects of each term that is to be tested. A randomization test draws from
    the `drawing`, or else shuffles.
    """

    layout: Layout
    inputs: Inputs
    contrast: Contrast
    null: Float[np.ndarray, " effects"]
    options: Options
    families: int | None
    terms: dict[str, list[int]]
    drawing: Drawing | None = None

    def answer(self, case: Case) -> Findings:
        """Choose the rows, estimate, and test."""
        layout, inputs, options = self.layout, self.inputs, self.options
        rows = select(layout, inputs, case, options)
        self._refuse_confounded(rows)
        data = arrange(layout, inputs, case.y, rows.kept, rows.counts, options)
        if options.scale == "odds_ratio":
            _refuse_other_than_shares(case, inputs, rows)
        joint = self._tested_jointly()
        terms = [tuple(term) for term in self.terms.values() if not self._is_tested_alone(term)]
        sets = [joint, *terms] if joint else terms
        found = assess(
            data,
            self.contrast,
            self.null,
            options,
            sets=sets,
            families=self.families,
            check=self._check,
        )
        fitted = found.fitted
        if options.draws:
            found.columns.update(self._randomization(data).each(fitted.fit))
        arms = self._arms(case, rows, fitted)
        return Findings(
            found.columns,
            _sample(case, rows, data, fitted.grouping, options),
            arms,
            _first_stages(case, self.contrast, fitted.fit, found.robust),
            [self._joint(case, data, found, joint)] if joint else [],
            [self._term(case, data, found, term) for term in self.terms],
            [
                *_cautions.about_rows(layout, case, rows, options),
                *_cautions.about_response(
                    layout, inputs, case, rows, np.array(arms.response_rates), options
                ),
                *_cautions.about_ratio(layout, case, rows, options),
                *_cautions.about_ties(layout, case, fitted, options),
                *(why for why, holds in found.doubts.of_setup.items() if holds),
                *_cautions.about_fit(data, fitted, options),
                *_cautions.about_outcomes(case, found, options, self.contrast),
            ],
            counts=data.counts if data.is_regular else None,
            uses_neighbours=bool(fitted.grouping.uses_neighbours),
            arm_values=np.asarray(fitted.values),
        )

    def _randomization(self, data: Observed) -> Randomization:
        design = None if self.drawing is None else Redrawn.of(self.drawing, self.layout, data)
        return Randomization(data, self.contrast, self.null, self.options, design)

    def _refuse_confounded(self, rows: Selection) -> None:
        if (schemes := self.layout.schemes) is None:
            return
        is_lost = schemes.lost(rows.kept)
        shares = np.asarray(_over_effects(self.contrast, is_lost * 1.0))
        if names := [self.contrast.names[row] for row in np.flatnonzero(shares > 1e-9).tolist()]:
            is_new = (is_lost != schemes.lost(schemes.of_block >= 0)).any()
            remedy = "Analyse only those blocks' rows" if is_new else "Leave out contrast="
            raise ValueError(
                f"{listing(names)} would be confounded with the blocks that are used. {remedy}, "
                "which gives the effects that they keep."
            )

    def _check(self, fitted: Fitted) -> None:
        options = self.options
        if fitted.fit.status == Status.SINGULAR and options.variance != "fixed_effects":
            raise ValueError(
                "Too few blocks: this variance compares blocks, and there is one. Pass "
                "variance='stratified' and population='units'."
            )
        if fitted.fit.status == Status.UNREPLICATED:
            cause = "An arm is observed in only one cluster, and a variance needs two. Use more."
            raise ValueError(
                (cause if options.is_split else Status.UNREPLICATED.message) + options.or_pooled
            )
        if fitted.fit.status == Status.NO_TAKE_UP and isinstance(fitted.fit, ComplierEstimate):
            name = self.contrast.names[int(np.abs(fitted.fit.first_stage.estimate).argmin())]
            raise ValueError(f"For {name}: {Status.NO_TAKE_UP.message}")
        if fitted.fit.status in (Status.NO_EVENT, Status.NOT_POSITIVE):
            raise ValueError(self._why_no_ratio(fitted))
        if fitted.fit.status != Status.OK:
            raise ValueError(Status(int(fitted.fit.status)).message)

    def _why_no_ratio(self, fitted: Fitted) -> str:
        arm = int(fitted.means.argmin())
        cause = f"Arm {self.layout.arms.name(arm)} has a mean of {fitted.means[arm]:.4g}"
        if fitted.fit.status == Status.NOT_POSITIVE:
            return f"{cause}, and a ratio needs positive means. Pass scale='difference'."
        if self.options.scale == "odds_ratio" and fitted.means[arm] > _ROUNDING:
            cause = "An arm has nothing but events"
        else:
            cause = f"Arm {self.layout.arms.name(arm)} has no event"
        return f"{cause}, so a ratio is 0 or infinite. Pass scale='difference'."

    def _tested_jointly(self) -> tuple[int, ...]:
        if not self.options.joint:
            return ()
        tested, names = joint_effects(self.contrast.names, self.options)
        if np.linalg.matrix_rank(np.asarray(self.contrast)[tested]) < len(tested):
            raise ValueError(
                f"No joint test of {listing(names)}: the hypothesis is rank deficient. Name only "
                "effects that do not follow from the others."
            )
        return tuple(tested)

    def _joint(
        self, case: Case, data: Observed, found: Assessment, tested: tuple[int, ...]
    ) -> JointResult:
        options, names = self.options, tuple(self.contrast.names[row] for row in tested)
        refusal = f"No joint test of {listing(names)}"
        statistic, p_value, exact = self._together(data, found, tested)
        if p_value is None and not found.fitted.fit.std_error[np.array(tested)].all():
            raise ValueError(f"{refusal}: a standard error is 0. Check that the outcome varies.")
        if p_value is None and not options.draws:
            remedy = "For a randomization test, pass draws=9999 and seed=1."
            raise ValueError(
                f"{refusal}: there are too few blocks to estimate the covariance of "
                f"{len(names)} effects. {'Name fewer.' if options.is_split else remedy}"
                + options.or_pooled
            )
        return JointResult(self._title(case), case.subgroup, names, statistic, p_value, exact)

    def _term(self, case: Case, data: Observed, found: Assessment, term: str) -> TermTest:
        if not self._is_tested_alone(rows := tuple(self.terms[term])):
            tests = self._together(data, found, rows)
        else:
            own = {name: column[rows[0]] for name, column in found.columns.items()}
            gap, error = own["estimate"] - self.null[rows[0]], own["std_error"]
            wald = (float(gap / error) ** 2, float(own["p_value"])) if error else (None, None)
            tests = (*wald, self.options.draws and float(own["p_randomization"]))
        return TermTest(self._title(case), case.subgroup, term, len(rows), *tests)

    def _is_tested_alone(self, term: Sequence[int]) -> bool:
        """Whether a term has the tests of its one effect."""
        return len(term) == 1 and not self.options.has_compliers

    def _together(
        self, data: Observed, found: Assessment, tested: tuple[int, ...]
    ) -> tuple[float | None, float | None, float | None]:
        """Wald's statistic and p-value, where they exist, and any randomization p-value."""
        test = found.joint[tested]
        exact = self.options.draws and self._randomization(data).together(list(tested))
        if test.status != Status.OK:
            return None, None, exact
        return float(test.statistic), float(test.p_value), exact

    def _arms(self, case: Case, rows: Selection, fitted: Fitted) -> ArmSummary:
        arm = self.layout.arm_of_unit[self.layout.unit_of_row]
        seen = ~np.isnan(case.y)
        used, answered, invited = (
            np.bincount(arm[chosen], minlength=len(fitted.means))
            for chosen in (rows.counts & seen, rows.invited & seen, rows.invited)
        )
        columns = (tuple(values.tolist()) for values in (fitted.means, used, answered / invited))
        return ArmSummary(self._title(case), case.subgroup, *columns)

    def _title(self, case: Case) -> str:
        level = self.options.quantile
        return case.outcome + ("" if level is None else f", quantile {level:g}")


def _refuse_other_than_shares(case: Case, inputs: Inputs, rows: Selection) -> None:
    """A cluster's mean would hide such rows from the core."""
    most = 1 if inputs.per is None else inputs.per
    if (is_outside := rows.counts & ((case.y < 0) | (case.y > most))).any():
        raise ValueError(
            f"Odds need outcomes from 0 to {'1' if inputs.per is None else 'their denominator'}, "
            f"and {case.outcome} is outside that in {rows_of(is_outside)}. Name the event with "
            "event=, or pass scale='ratio'."
        )


def joint_effects(names: Sequence[str], options: Options) -> tuple[list[int], tuple[str, ...]]:
    """The positions and the names of the effects in the joint test."""
    if len(names) > MOST_TESTED_TOGETHER:
        raise ValueError(
            f"A joint test takes up to {MOST_TESTED_TOGETHER} effects, and there are "
            f"{len(names):,}. Estimate only those that you want to test."
        )
    tested = list(options.tested_together(names))
    return tested, tuple(names[effect] for effect in tested)


def _sample(
    case: Case, rows: Selection, data: Observed, grouping: Grouping, options: Options
) -> Sample:
    served = zip(Grouping._fields[:4], grouping, strict=False)
    formulas, reason = {name: int(blocks) for name, blocks in served if blocks}, ""
    if options.adjustment == "cross_fit":
        reason = ", on what cross-fitting leaves"
    elif data.confounding is not None:
        reason = ", among those that hold the same fraction"
    elif options.variance not in ("auto", *formulas) and len(formulas) == 1:
        is_by_neighbours = options.variance in ("tuples", "contrast_pairs")
        reason = ", since too few blocks are alike for the one asked for" * is_by_neighbours
    elif options.is_split:
        reason = ", on whole clusters"
    elif options.variance == "auto" and options.population == "units" and grouping.uses_neighbours:
        verdict = "demonstrably differ" if grouping.looks_unordered else "are not shown to differ"
        reason = f", since neighbouring blocks {verdict}"
    elif options.variance == "auto":
        reason = ", as suits these blocks and this population"
    blocks, units = data.blocks - data.has_leftovers, int(rows.counts.sum())
    if not options.has_blocks:
        blocks, formulas, reason = 0, {}, ""
    return Sample(case.outcome, case.subgroup, blocks, units, rows.left_out, formulas, reason)


def _first_stages(
    case: Case, contrast: Contrast, fit: Estimate, robust: AndersonRubin | None
) -> list[FirstStage]:
    if robust is None or not isinstance(fit, ComplierEstimate):
        return []
    first = fit.first_stage
    columns = (first.estimate, first.std_error, robust.is_weak, *robust[:3])
    return [
        FirstStage(
            *(case.outcome, case.subgroup, name, effect, error, is_weak),
            anderson_rubin=((-np.inf, low), (high, np.inf)) if is_split else ((low, high),),
        )
        for name, effect, error, is_weak, low, high, is_split in zip(
            contrast.names, *(column.tolist() for column in columns), strict=True
        )
    ]


@jit_with(ONCE)
def _over_effects(contrast: Contrast, values: Any) -> Float[Array, " contrasts"]:
    return contrast.over_effects(values)
