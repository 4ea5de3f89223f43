"""From an observed experiment to its fit, its tests and the doubts about them."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import ArrayLike, Bool, Float, Int

from jaxtuples._checking.shapes import is_traced
from jaxtuples._messages.text import counted
from jaxtuples.contrasts import Contrast, matrix
from jaxtuples.estimators import ComplierEstimate
from jaxtuples.inference import AndersonRubin, JointTest
from jaxtuples.numpy._analysis._estimate import Fitted, estimate
from jaxtuples.numpy._analysis._options import Options
from jaxtuples.numpy._analysis._rows import Observed
from jaxtuples.numpy._analysis._testing import infer_bounds, infer_each, infer_together

_FEW_UNITS, _BLOCKS_A_COVARIATE = 5, 10
_Tree = TypeVar("_Tree")


class Doubts(NamedTuple):
    """Reasons why the tests may reject a truth too often, and whether each holds.

    Those `of_setup` are known by their warnings, and the others concern the outcomes. Whatever is
    too skewed for the test of one effect is so for a joint test too.
    """

    of_setup: dict[str, Bool[ArrayLike, ""]]
    has_no_error: Bool[ArrayLike, ""]
    is_sparse: Bool[ArrayLike, ""]
    is_skewed: Bool[ArrayLike, ""]
    is_skewed_jointly: Bool[ArrayLike, ""]

    def of_outcomes(self, *, jointly: bool) -> Any:
        """Whether they keep the test of some effect from its level, or `jointly` of several."""
        is_skewed: Any = self.is_skewed_jointly if jointly else self.is_skewed
        return is_skewed | self.has_no_error | self.is_sparse


class Assessment(NamedTuple):
    """The `columns` of the table, any `robust` tests of compliers, and each set's `joint` test."""

    fitted: Fitted
    columns: dict[str, Any]
    robust: AndersonRubin | None
    joint: dict[tuple[int, ...], JointTest]
    doubts: Doubts


def assess(
    data: Observed,
    contrast: Contrast,
    null: Float[np.ndarray | jax.Array, " effects"],
    options: Options,
    *,
    sets: Iterable[tuple[int, ...]] = (),
    families: int | None = None,
    check: Callable[[Fitted], None] = lambda _: None,
) -> Assessment:
    """Estimate and test, as `analyze` does with every variance but the pooled one.

    This can be traced. If it is not, each stage is a program of its own, which other calls share,
    and the steps between them run in NumPy.

    Args:
        data: One outcome of the units that count.
        contrast: The effects.
        null: The value that each is tested against.
        options: What was asked.
        sets: The positions of the effects in each joint test.
        families: The number of cases over which intervals are simultaneous, if they are.
        check: Sees each fit before it is tested, and may raise.
    """
    sets, alpha = list(sets), np.float64(options.alpha)

    def fit(data: Observed, contrast: Contrast, options: Options) -> Fitted:
        estimators = options.estimator(), options.plain()
        check(fitted := _fetched(estimate(*estimators, data, contrast, bool(sets or families))))
        return fitted

    def together(rows: Int[np.ndarray, " tested"]) -> JointTest:
        if not options.has_compliers and data.confounding is None:
            return infer_together(fitted.fit, np.eye(len(null))[rows], null[rows])
        # In confounded blocks, fewer effects can have more degrees of freedom together.
        weights = contrast.matrix if is_traced(contrast) else np.asarray(contrast)
        (assigned, rest), alone = _less_null(data, null), matrix(weights[rows])
        again = fit(assigned, alone, dataclasses.replace(options, has_compliers=False))
        return infer_together(again.fit, np.eye(len(rows)), rest[rows])

    fitted = fit(data, contrast, options)
    if fitted.upper is None:
        columns, robust = _fetched(infer_each(fitted.fit, null, alpha, families))
    else:
        columns, robust = _fetched(infer_bounds(fitted.fit, fitted.upper, null, alpha)), None
    joint = {tested: _fetched(together(np.array(tested))) for tested in sets}
    return Assessment(fitted, columns, robust, joint, _doubts(data, fitted, options))


def _fetched(tree: _Tree) -> _Tree:
    """As NumPy arrays unless it is traced, since each step on a JAX array would be compiled."""
    return tree if is_traced(tree) else jax.device_get(tree)


def _less_null(data: Observed, null: Any) -> tuple[Observed, Any]:
    """Data and a null for the effects of assignment, which is how compliers are tested jointly."""
    if data.received is None:
        return data, null
    outcomes = data.outcomes - null[0] * data.received
    return dataclasses.replace(data, outcomes=outcomes, received=None), 0 * null


def _doubts(data: Observed, fitted: Fitted, options: Options) -> Doubts:
    fit, found = fitted.fit, fitted.regularity
    scale = abs(fit.first_stage.estimate) if isinstance(fit, ComplierEstimate) else 1
    return Doubts(
        _about_setup(data, fitted, options),
        has_no_error=(fit.std_error * scale <= found.rounding).any(),
        is_sparse=found.is_sparse(),
        is_skewed=found.is_skewed(),
        is_skewed_jointly=found.is_skewed(jointly=len(fit.estimate) > 1),
    )


def _about_setup(data: Observed, fitted: Fitted, options: Options) -> dict[str, Any]:
    assert fitted.fit.df is not None
    is_thin = (data.weights == 0).any() & (fitted.observed.min() < _FEW_UNITS)
    is_linear = options.adjustment == "linear"
    columns = data.covariates.shape[-1] if data.covariates is not None and is_linear else 0
    enough, df = _BLOCKS_A_COVARIATE * columns, fitted.fit.df.min()
    is_uneven = ((data.weights > 0) & (data.weights < data.weights.max())).any()
    blocks = data.blocks - (data.confounding.kinds - 1 if data.confounding else 0)
    few = f"with {data.blocks} blocks " * (data.blocks > 1)
    return {
        "Adjusting with unequal weights, where whole blocks were drawn, can reject 7% of truths. "
        f"Keep {2 * _BLOCKS_A_COVARIATE} blocks for each column.": is_uneven
        & (options.population == "blocks" and blocks < 2 * enough),
        "The fixed_effects variance can be invalid in a matched design: its test can reject too "
        "often. Prefer variance='auto'.": options.variance == "fixed_effects",
        "An arm has only a few observed units, so the standard errors are unreliable.": is_thin,
        f"Adjusting for {counted(columns, 'column')} {few}leaves few degrees of freedom, and the "
        f"test can be off its level. Keep {_BLOCKS_A_COVARIATE} {'blocks' if few else 'units'} for "
        "each column.": (blocks < enough) & (df < enough),
    }
