"""The stages under the pooled variance, which needs no table of blocks by arms."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxtuples._compiling import ONCE, jit_with
from jaxtuples._messages.status import Status
from jaxtuples._messages.text import listing
from jaxtuples.contrasts import Contrast
from jaxtuples.designs import Assignment, WholePlots
from jaxtuples.estimators import MOST_COEFFICIENTS, Estimate, Pooled, PooledEstimate
from jaxtuples.numpy._analysis import _cautions
from jaxtuples.numpy._analysis._arms import Arms
from jaxtuples.numpy._analysis._blocks import marks_leftovers, name_blocks
from jaxtuples.numpy._analysis._case import Findings, joint_effects
from jaxtuples.numpy._analysis._effects import Effects
from jaxtuples.numpy._analysis._errors import sources_of
from jaxtuples.numpy._analysis._inputs import Case, Inputs
from jaxtuples.numpy._analysis._options import Options
from jaxtuples.numpy._analysis._records import ArmSummary, JointResult, Sample, TermTest
from jaxtuples.numpy._analysis._rows import refuse_absent
from jaxtuples.numpy._analysis._testing import infer_each, infer_together
from jaxtuples.numpy._inputs import Labels, shared

_ROUNDING = 1e-12


class Fitted(NamedTuple):
    """One case's fit, to the rows that count of those `invited` to answer."""

    case: Case
    fit: PooledEstimate
    counts: Bool[np.ndarray, " rows"]
    invited: Bool[np.ndarray, " rows"]
    left_out: dict[str, int]


@dataclasses.dataclass(frozen=True)
class Pooling:
    """What every case shares. A row that does not count gets no weight, so one program serves all.

    With `is_model`, the effects are a factorial's and the arms have no others.
    """

    arms: Arms
    blocks: Labels
    clusters: Labels | None
    inputs: Inputs
    effects: Effects
    is_model: bool
    options: Options

    def __post_init__(self) -> None:
        if self.clusters is not None:
            shared("block", self.blocks.codes, self.clusters)
            if not self.options.is_split:
                shared("arm", self.arms.labels.codes, self.clusters)
        effects, arms = self.effects.contrast.shape
        if (count := effects if self.is_model else arms - 1) > MOST_COEFFICIENTS:
            raise ValueError(
                f"The pooled variance fits up to {MOST_COEFFICIENTS:,} effects, and these arms "
                f"have {count:,}. "
                + (
                    "Pass a lower order=."
                    if self.is_model
                    else "Give their factors, and an order=."
                )
            )

    def fit(self, case: Case) -> Fitted:
        """Choose the rows, and estimate."""
        block, options = self.blocks.codes, self.options
        left_over = marks_leftovers(self.blocks.levels)[block] & (options.leftovers == "drop")
        invited = case.in_group & ~left_over
        absent = invited & case.absent
        incomplete = np.bincount(block, absent) > 0
        if absent.any() and options.missing == "raise":
            where = name_blocks(self.blocks, incomplete)
            refuse_absent(self.inputs, case, invited, incomplete[block], where)
        dropped = invited & incomplete[block] & (options.missing == "drop_blocks")
        if not (counts := invited & ~absent & ~dropped).any():
            remedy = "Pass missing='available'" if (dropped & ~absent).any() else "Use more data"
            raise ValueError(f"No row is left with a value of {case.outcome}. {remedy}.")
        fit = self._estimate(case.y, counts)
        if fit.status == Status.NOT_A_DIFFERENCE:
            raise ValueError(
                "Under the pooled variance, a contrast's weights must sum to zero. Correct them, "
                "or pass variance='auto'."
            )
        if fit.status not in (Status.OK, Status.INESTIMABLE, Status.NO_ERROR_LEFT):
            raise ValueError(Status(int(fit.status)).message)
        reasons = {
            "leftover": left_over & case.in_group,
            "irregular": absent & False,
            "missing": absent,
            "incomplete_block": dropped & ~absent,
        }
        return Fitted(case, fit, counts, invited, {k: int(v.sum()) for k, v in reasons.items()})

    def estimable(self, fits: list[Fitted], *, is_chosen: bool) -> Effects:
        """The effects that every case can estimate. One that `is_chosen` by name must be."""
        is_kept = np.all([each.fit.is_estimable for each in fits], 0)
        effects = self.effects.keeping(is_kept)
        if not is_kept.any() or (is_chosen and not is_kept.all()):
            raise ValueError(
                f"The blocks, the covariates or empty cells hide {listing(effects.confounded)}"
                f"{' in some outcome or subgroup' * (len(fits) > 1)}. "
                + (self._lower_order() or "Compare arms that the blocks connect.")
            )
        lacks_error = np.any([each.fit.df == 0 for each in fits], 0) & is_kept
        if names := [self.effects.names[row] for row in np.flatnonzero(lacks_error).tolist()]:
            raise ValueError(
                f"No residuals are left to judge {listing(names)} by, and Lenth's error needs six "
                "or more uncorrelated effects of two-level factors. "
                + (self._lower_order() or "Use more data.")
            )
        return effects

    def answer(
        self, fitted: Fitted, effects: Effects, null: Float[np.ndarray, " kept"], families: Any
    ) -> Findings:
        """Test these of the effects."""
        (case, whole, counts, _, left_out), options = fitted, self.options
        fit, who = _only(whole, effects.kept), (case.outcome, case.subgroup)
        columns, _ = jax.device_get(infer_each(fit, null, np.float64(options.alpha), families))
        arms = self._summary(fitted)
        blocks = np.bincount(self.blocks.codes, counts) * ~marks_leftovers(self.blocks.levels)
        used = int(np.count_nonzero(blocks)) * options.has_blocks
        order = np.arange(len(whole.anova.terms))
        if self.effects.terms is None and (shown := self.effects.shown) is not None:
            order[-len(shown) :] = order[-len(shown) :][shown]  # Each effect is a term.
        sources = sources_of(*who, whole.anova, order)
        tested = self.effects.terms if self.effects.terms and not null.any() else ()
        terms = [
            TermTest(*who, row.name, int(row.df), row.df * row.statistic, row.p_value, None)
            for row in sources
            if row.name in tested and row.statistic is not None
        ]
        cautions = _cautions.about_losses(case, left_out, options)
        if (fit.std_error <= _ROUNDING * np.abs(case.y[counts]).max()).any():
            cautions.append(_cautions.NO_ERROR)
        if effects.confounded and len(self.arms.labels.levels) < self.effects.contrast.shape[1]:
            lost = listing(effects.confounded)
            cautions.append(f"Empty cells or the blocks hide {lost}. {self._lower_order()}".strip())
        if self._affects_response(fitted):
            cautions.append(_cautions.unequal_response(self.arms, case, arms.response_rates))
        return Findings(
            columns,
            Sample(*who, used, int(counts.sum()), left_out, {}, ""),
            arms,
            joint=[self._joint(case, fit, effects, null)] if options.joint else [],
            terms=terms,
            cautions=cautions,
            anova=sources,
        )

    def _summary(self, fitted: Fitted) -> ArmSummary:
        case, counts, invited = fitted.case, fitted.counts, fitted.invited
        totals, used, answered, asked = (
            np.bincount(self.arms.labels.codes, values)
            for values in (np.where(counts, case.y, 0), counts, invited & ~case.absent, invited)
        )
        means = np.where(used > 0, (totals / used.clip(1)).astype(object), np.array(None))
        rates = np.where(asked > 0, answered / asked.clip(1), 1)
        columns = (tuple(values.tolist()) for values in (means, used.astype(int), rates))
        return ArmSummary(case.outcome, case.subgroup, *columns)

    def _lower_order(self) -> str:
        if not self.is_model or not any(":" in name for name in self.effects.names):
            return ""
        return "Pass a lower order=, which counts the higher interactions as error."

    def _joint(
        self, case: Case, fit: Estimate, effects: Effects, null: Float[np.ndarray, " kept"]
    ) -> JointResult:
        tested, names = joint_effects(effects.names, self.options)
        if fit.covariance is None:
            raise ValueError("There are too many effects for a joint test. Pass a lower order=.")
        test = jax.device_get(infer_together(fit, np.eye(len(null))[tested], null[tested]))
        if test.status != Status.OK:
            raise ValueError(
                f"No joint test of {listing(names)}: their covariance is singular. Name only "
                "effects that do not follow from the others, and check that the outcome varies."
            )
        found = float(test.statistic), float(test.p_value)
        return JointResult(case.outcome, case.subgroup, names, *found, None)

    def _affects_response(self, fitted: Fitted) -> bool:
        """Whether some effect shows clearly, with response as the outcome."""
        if not (silent := np.isnan(fitted.case.y))[fitted.invited].any():
            return False
        fit = self._estimate(1.0 - silent, fitted.invited)
        kept = np.flatnonzero(fit.is_estimable & (fit.df > 0) & (abs(fit.estimate) > _ROUNDING))
        return bool(len(kept)) and _cautions.shows_clearly(_only(fit, kept))

    def _estimate(self, y: Float[np.ndarray, " rows"], counts: Bool[np.ndarray, " rows"]) -> Any:
        arms, adjust, contrast = self.arms, self.inputs.adjust, self.effects.contrast
        arm, plots = arms.labels.codes, None
        if contrast.shape[1] > len(arms.labels.levels):  # Some of its cells are empty.
            cell = arms.labels.levels[arm]
            arm = cell if arms.fraction is None else arms.fraction.run_of(cell)
        if self.clusters is not None:
            plots = WholePlots(self.clusters.codes, len(self.clusters.levels))
        model = contrast if self.is_model else None
        estimator = Pooled(model=model, adjust=adjust.sources if adjust else False)
        columns = np.where(counts, y, 0), counts, arm, self.blocks.codes, adjust and adjust.values
        return jax.device_get(_fit(estimator, contrast, columns, len(self.blocks.levels), plots))


@jit_with(ONCE)
def _fit(
    estimator: Pooled, contrast: Contrast, columns: Any, blocks: int, plots: WholePlots | None
) -> Estimate:
    y, counts, arm, block, x = columns
    arms = contrast.shape[1]
    assignment = Assignment(arm, arms=arms, stratum=block, strata=blocks, whole_plots=plots)
    return estimator(y, assignment, contrast, covariates=x, weights=counts)


def _only(fit: Estimate, kept: Int[np.ndarray, " kept"] | None) -> Estimate:
    """These of the estimates, which are known to be usable."""
    kept = np.arange(len(fit.estimate)) if kept is None else kept

    def part(leaf: np.ndarray) -> np.ndarray:
        return leaf[np.ix_(*[kept] * leaf.ndim)]

    fields = fit.estimate, fit.std_error, fit.df, fit.covariance
    scatter = jax.tree.map(part, fit.scatter)
    return Estimate(*jax.tree.map(part, fields), scatter=scatter)
