"""The estimator of the analysis of variance."""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxtuples._compiling import HOT, jit_with
from jaxtuples._kernels.linear import matmul, rank_tolerance, safe_divide, safe_sqrt
from jaxtuples._messages.status import Status, first_failure, flag
from jaxtuples.contrasts import Contrast, ContrastLike, as_contrast
from jaxtuples.estimators._base import (
    MOST_CONTRASTS_WITH_COVARIANCE,
    Estimate,
    Estimator,
    Experiment,
    Scatter,
)
from jaxtuples.estimators._pooled._anova import Anova
from jaxtuples.estimators._pooled._fit import Fit
from jaxtuples.estimators._pooled._lenth import with_lenth
from jaxtuples.estimators._pooled._model import Model


class PooledEstimate(Estimate):
    """The `Estimate` that `Pooled` gives, with its analysis of variance.

    Attributes:
        estimate: One for each contrast.
        std_error: Their standard errors.
        df: Their degrees of freedom, which are 0 where no error is left to judge an estimate by.
        covariance: Their covariance matrix, or None for over 256 contrasts.
        status: The code of a `Status`. It is `INESTIMABLE` if any contrast cannot be estimated.
        scatter: The parts of the covariance, for `inference.wald`.
        is_estimable: Whether the layout can estimate each contrast at all.
        anova: The table of sums of squares and F tests.
    """

    is_estimable: Bool[Array, " contrasts"] = eqx.field(kw_only=True)
    anova: Anova = eqx.field(kw_only=True)


class Pooled(Estimator):
    r"""Least squares on blocks and arms, with one error variance for all: the analysis of variance.

    It assumes that an arm has the same effect in every block, and every unit the same variance. In
    return, blocks may lack arms, and all the residuals serve each effect. With $X$ the regressors
    less their blocks' means, the covariance is $s^2 (X^\top X)^{-1}$, where $s^2$ is the residuals'
    mean square (Cochran and Cox, 1957). Where none are left in a two-level factorial, $s$ comes
    from Lenth's (1989) pseudo standard error. The result is a `PooledEstimate`.

    In a split plot, effects within clusters come from the units less their clusters' means. The
    others come from those means, which count equally and have an error of their own.

    Args:
        model: The only effects that the arms have, such as `contrasts.factorial(4, order=2)`. All
            others count as error. By default, every arm has its own mean.
        adjust: Whether the covariates are regressors too. It may instead name each of their
            columns, and those of one name, such as the indicators of a category, are then tested
            together.

    Example:
        ```python
        import numpy as np
        import jaxtuples as jt

        main = jt.contrasts.factorial(3, order=1)
        drawn = jt.designs.Assignment(np.arange(8), arms=8)
        fit = jt.estimators.Pooled(model=main)(np.sqrt(np.arange(8)), drawn, main)
        assert fit.anova.error_df.tolist() == [4]
        ```
    """

    model: Contrast | None
    adjust: bool | tuple[str, ...] = eqx.field(static=True)

    def __init__(self, *, model: ContrastLike | None = None, adjust: bool | Sequence[str] = False):
        if isinstance(adjust, str) or not isinstance(adjust, bool | Sequence):
            raise TypeError(f"adjust must be True, False or a list of names, not {adjust!r}.")
        self.model = None if model is None else as_contrast(model)
        self.adjust = adjust if isinstance(adjust, bool) else tuple(map(str, adjust))

    def estimate(self, experiment: Experiment, contrast: Contrast) -> PooledEstimate:
        x = experiment.covariates if self.adjust else None
        if self.adjust and x is None:
            raise ValueError("Adjustment needs covariates. Pass them with covariates=.")
        count = 0 if x is None else x.shape[1]
        names = ("covariates",) * count if isinstance(self.adjust, bool) else self.adjust
        if len(names) != count:
            raise ValueError(f"adjust names {len(names)} columns, and there are {count}.")
        seen = Experiment(experiment.outcomes, experiment.assignment, x, experiment.weights)
        return _estimate(seen, contrast, self.model, names)


@jit_with(HOT)
def _estimate(
    experiment: Experiment,
    contrast: Contrast,
    effects: Contrast | None,
    covariates: tuple[str, ...],
) -> PooledEstimate:
    model, dtype = Model.of(effects, contrast), experiment.outcomes.dtype
    fit = Fit.of(experiment, model)
    if model.is_two_level and _may_leave_no_error(experiment, len(fit.scale)):
        fit = with_lenth(fit, model.size)
    own, tolerance = slice(model.size), rank_tolerance(fit.scale)
    weights = model.weights(contrast, dtype) / fit.scale[own]
    lengths = (weights**2).sum(1)
    is_estimable = (matmul(weights, fit.lost[own]) ** 2).sum(1) < tolerance * lengths
    weights *= is_estimable[:, None]
    loadings = jnp.stack([matmul(weights, level.root[own]) for level in fit.levels])
    parts = (loadings**2).sum(2)
    is_needed = parts > tolerance * parts.sum(0)
    columns = {name: [] for name in covariates}
    for column, name in enumerate(covariates, model.size):
        columns[name].append(column)
    anova = Anova._of(fit, [*columns.items(), *model.terms.items()])
    variances, degrees = anova.error_variance[:, None], anova.error_df[:, None]
    variance = (is_needed * parts * variances).sum(0)
    shares = is_needed * jnp.where(variance > 0, parts * variances, parts)
    df = safe_divide(1, safe_divide(safe_divide(shares, shares.sum(0)) ** 2, degrees).sum(0))
    has_no_error = (is_needed & (degrees == 0)).any(0)
    covariance = scatter = None
    if len(weights) <= MOST_CONTRASTS_WITH_COVARIANCE:
        loadings *= is_needed[:, :, None]
        pieces = matmul(loadings, loadings.swapaxes(1, 2)) * variances[:, None]
        shaped = tuple(zip(pieces, jnp.maximum(anova.error_df, 1), strict=True))
        scatter = Scatter(covariance := pieces.sum(0), (), shaped, ())
    status = first_failure(
        flag(_is_uneven(experiment), Status.UNEQUAL_WEIGHTS),
        flag(~jnp.isfinite(fit.coefficients).all(), Status.NOT_FINITE),
        flag((contrast.totals() != 0).any(), Status.NOT_A_DIFFERENCE),
        flag(~is_estimable.all(), Status.INESTIMABLE),
        flag(has_no_error.any(), Status.NO_ERROR_LEFT),
    )
    return PooledEstimate(
        matmul(weights, fit.coefficients[own]),
        safe_sqrt(variance),
        jnp.where(has_no_error, 0, df),
        covariance,
        status,
        scatter,
        is_estimable=is_estimable,
        anova=anova,
    )


def _may_leave_no_error(experiment: Experiment, coefficients: int) -> bool:
    """False where the shapes alone show that some is left."""
    assignment, units = experiment.assignment, len(experiment.outcomes)
    if experiment.weights is not None or assignment.whole_plots is not None:
        return True
    blocks = assignment.strata if assignment.members is None else len(assignment.members)
    return units <= blocks + coefficients


def _is_uneven(experiment: Experiment) -> Bool[Array, ""] | bool:
    weights = experiment.weights
    return weights is not None and ((weights > 0) & (weights != weights.max())).any()
