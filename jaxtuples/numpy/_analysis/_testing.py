"""Testing: intervals and p-values from an estimate, and randomization tests from the data."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxtuples import contrasts, inference
from jaxtuples._compiling import ONCE, jit_with
from jaxtuples.estimators import ComplierEstimate, Estimate
from jaxtuples.numpy._analysis._options import Options
from jaxtuples.numpy._analysis._rows import Observed
from jaxtuples.numpy._settings import key_of


@jit_with(ONCE)
def infer_each(
    fit: Estimate,
    null: Float[ArrayLike, " effects"],
    alpha: Float[ArrayLike, ""],
    families: int | None = None,
) -> tuple[dict[str, Any], inference.AndersonRubin | None]:
    """The columns of the table. With `families`, intervals are simultaneous and share `alpha`."""
    p_value, robust = inference.p_value(fit, null=null), None
    columns = {"estimate": fit.estimate, "std_error": fit.std_error, "df": fit.df}
    if families is None:
        low, high = inference.interval(fit, alpha=alpha)
    else:
        low, high = inference.simultaneous_interval(fit, alpha=alpha / families)
        centred = dataclasses.replace(fit, estimate=fit.estimate - null)
        columns["p_adjusted"] = (families * inference.simultaneous_p_value(centred)).clip(max=1)
    if isinstance(fit, ComplierEstimate):
        robust = inference.anderson_rubin(fit, alpha=alpha, null=null)
        low = jnp.where(robust.is_weak, jnp.where(robust.is_split, -jnp.inf, robust.low), low)
        high = jnp.where(robust.is_weak, jnp.where(robust.is_split, jnp.inf, robust.high), high)
        p_value = jnp.where(robust.is_weak, robust.p_value, p_value)
    return columns | {"p_value": p_value, "ci_low": low, "ci_high": high}, robust


@jit_with(ONCE)
def infer_together(
    fit: Estimate, hypothesis: Float[ArrayLike, "tested effects"], null: Float[ArrayLike, " tested"]
) -> inference.JointTest:
    """The Wald test."""
    return inference.wald(fit, hypothesis, null=null)


def less_null(
    data: Observed, null: Float[np.ndarray, " effects"]
) -> tuple[Observed, Float[np.ndarray, " effects"]]:
    """Data and a null for the effects of assignment, which is how compliers are tested exactly."""
    if data.received is None:
        return data, null
    outcomes = data.outcomes - null[0] * data.received
    return dataclasses.replace(data, outcomes=outcomes, received=None), 0 * null


def shuffled(
    data: Observed,
    contrast: contrasts.Contrast,
    null: Float[np.ndarray, " effects"],
    options: Options,
    together: Sequence[int] | None = None,
) -> Float[Array, "..."]:
    """Randomization p-values of each effect, or one for those tested `together`."""
    data, null = less_null(data, null)
    test, experiment = inference.randomization_p_value, data.experiment()
    if together is not None:
        test, null = inference.joint_randomization_p_value, null[list(together)]
        contrast = contrasts.matrix(np.asarray(contrast)[list(together)])
    assert options.draws is not None
    return test(
        key_of(options.seed),
        experiment.outcomes,
        experiment.assignment,
        contrast,
        draws=int(options.draws),
        estimator=options.of_assignment(),
        covariates=experiment.covariates,
        weights=experiment.weights,
        null=null if null.any() else None,
    )
