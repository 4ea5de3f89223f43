"""Every case's findings, gathered into one result."""

import jax
import numpy as np

from jaxtuples import inference
from jaxtuples._fractions import generators_of
from jaxtuples.numpy._analysis._answers import Answers, Request
from jaxtuples.numpy._analysis._errors import Errors
from jaxtuples.numpy._analysis._estimand import Estimand, from_logs
from jaxtuples.numpy._analysis._method import Method
from jaxtuples.numpy._analysis._result import Analysis
from jaxtuples.numpy._inputs import Covariates


def gathered(
    request: Request, answers: Answers, estimand: Estimand, cluster_factors: tuple[str, ...]
) -> Analysis:
    """Effects are put back on their own scale, and p-values adjusted over all the cases."""
    options, effects, findings = request.options, answers.effects, answers.findings
    columns = {
        field: np.concatenate([found.columns[field] for found in findings])
        for field in findings[0].columns
    }
    if options.multiplicity in ("holm", "benjamini_hochberg"):
        adjust_all = jax.jit(getattr(inference, options.multiplicity))
        columns["p_adjusted"] = np.asarray(adjust_all(columns["p_value"]))
    factors, anova = answers.arms.factors, tuple(row for found in findings for row in found.anova)
    is_cut = options.is_pooled and factors and (request.order or np.inf) < len(factors.names)
    is_lenth = any(source.sum_of_squares is None for source in anova)
    return Analysis(
        names=effects.names if len(findings) == 1 else tuple(effects.names) * len(findings),
        **(from_logs(columns) if options.is_ratio else columns),
        samples=tuple(found.sample for found in findings),
        arms=tuple(found.arms for found in findings),
        first_stage=tuple(stage for found in findings for stage in found.first_stage),
        joint=tuple(test for found in findings for test in found.joint),
        terms=tuple(test for found in findings for test in found.terms),
        events=request.inputs.events,
        gaps=request.inputs.gaps,
        shown=effects.shown,
        aliases=effects.aliases and effects.aliases * len(findings),
        estimand=estimand,
        errors=Errors(cluster_factors, int(request.order or 0) if is_cut else None, is_lenth),
        anova=anova,
        arm_values=estimand._arm_values([found.arm_values for found in findings]),
        method=_method(request, answers),
    )


def _method(request: Request, answers: Answers) -> Method:
    inputs, options, arms, effects = request.inputs, request.options, answers.arms, answers.effects
    factors, fraction = arms.factors, arms.fraction
    counts = {found.counts for found in answers.findings}
    null = np.exp(answers.null) if options.is_ratio else answers.null
    by_name = dict(zip(effects.names, null.tolist(), strict=True)) if np.ptp(null) else None
    return Method(
        # The arms.
        arms=tuple(arms.labels.levels.tolist()),
        factors=factors.as_dict() if factors else {},
        guessed=arms.guessed if request.contrast is None else (),
        generators=generators_of(fraction, factors.names) if factors and fraction else (),
        resolution=fraction and fraction.resolution,
        # The blocks.
        blocked=options.has_blocks,
        clustered=options.has_clusters,
        counts=counts.pop() if len(counts) == 1 else None,
        blocks_hold_fractions=answers.blocks_hold_fractions,
        confounded=effects.confounded,
        partly_confounded=effects.partly_confounded,
        # The estimates and their variance.
        population=options.population,
        weighted=inputs.weights is not None,
        compliers=options.has_compliers,
        adjusted_for=_titles(inputs.adjust),
        adjustment=options.adjustment,
        variance=_variance(request, answers),
        uses_neighbours=any(found.uses_neighbours for found in answers.findings),
        neighbours=_titles(inputs.neighbours),
        # The tests.
        alpha=float(options.alpha),
        null=by_name or float(null[0]),
        multiplicity=options.multiplicity,
        draws=options.draws and int(options.draws),
        seed=None if options.draws is None else int(options.seed or 0),
        redrawn=answers.redrawn,
    )


def _variance(request: Request, answers: Answers) -> str:
    """The name of the one that ran, which is more than `auto` if it was the same throughout."""
    options = request.options
    if not options.has_blocks and not options.is_pooled:
        is_plain = not (options.has_clusters or options.adjusts) and request.inputs.weights is None
        return "HC2" if is_plain else "within arms"
    ran = {name for found in answers.findings for name in found.sample.formulas}
    is_named = ran in ({"tuples"}, {"contrast_pairs"}) and not options.is_split
    return ran.pop() if is_named and options.variance == "auto" else options.variance


def _titles(covariates: Covariates | None) -> tuple[str, ...]:
    return tuple(dict.fromkeys(covariates.sources)) if covariates else ()
