"""Testing: intervals and p-values from an estimate, and randomization tests from the data."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float

from jaxtuples import contrasts, inference
from jaxtuples._compiling import ONCE, jit_with
from jaxtuples.designs import Design
from jaxtuples.estimators import ComplierEstimate, Estimate
from jaxtuples.numpy._analysis._options import Options
from jaxtuples.numpy._analysis._rows import Observed
from jaxtuples.numpy._settings import key_of

_COLUMNS = ("p_randomization", "randomization_low", "randomization_high")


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
def infer_bounds(
    lower: Estimate,
    upper: Estimate,
    null: Float[ArrayLike, " effects"],
    alpha: Float[ArrayLike, ""],
) -> dict[str, Any]:
    """The columns of the table, for effects that lie between two bounds."""
    found = inference.imbens_manski(lower, upper, alpha=alpha, null=null)
    assert lower.df is not None
    assert upper.df is not None
    return {
        "estimate": (lower.estimate + upper.estimate) / 2,
        "std_error": jnp.maximum(lower.std_error, upper.std_error),
        "df": jnp.minimum(lower.df, upper.df),
        "bounds": jnp.sort(jnp.stack([lower.estimate, upper.estimate], 1)),
        "p_value": found.p_value,
        "ci_low": found.low,
        "ci_high": found.high,
    }


@jit_with(ONCE)
def infer_together(
    fit: Estimate, hypothesis: Float[ArrayLike, "tested effects"], null: Float[ArrayLike, " tested"]
) -> inference.JointTest:
    """The Wald test."""
    return inference.wald(fit, hypothesis, null=null)


@dataclasses.dataclass(frozen=True)
class Randomization:
    """The randomization tests of one case: by shuffles, or by draws of a `design`."""

    data: Observed
    contrast: contrasts.Contrast
    null: Float[np.ndarray, " effects"]
    options: Options
    design: Design | None

    def each(self, fit: Estimate) -> dict[str, np.ndarray]:
        """The columns of the table."""
        given, null = self._arguments(self.contrast), self._null(self.null)
        if not self.options.invert:
            return {_COLUMNS[0]: np.array(inference.randomization_p_value(**given, null=null))}
        known = Estimate(fit.estimate, fit.std_error, fit.df)
        alpha = np.float64(self.options.alpha)
        found = inference.p_value_and_interval(inference.Trial(**given), null, alpha, known)
        return dict(zip(_COLUMNS, map(np.array, found), strict=True))

    def together(self, tested: list[int]) -> float:
        """One p-value for these effects."""
        given = self._arguments(contrasts.matrix(np.asarray(self.contrast)[tested]))
        null = self._null(self.null[tested])
        return float(inference.joint_randomization_p_value(**given, null=null))

    def _null(self, null: Float[np.ndarray, " effects"]) -> Float[np.ndarray, " _"] | None:
        return (null[:1] if self.options.has_compliers else null) if null.any() else None

    def _arguments(self, contrast: contrasts.Contrast) -> dict[str, Any]:
        experiment, options = self.data.experiment(), self.options
        covariates = experiment.covariates
        if covariates is None and self.design is not None:  # It holds its own.
            covariates = np.zeros(len(experiment.outcomes))
        return {
            "key": key_of(options.seed),
            "outcomes": experiment.outcomes,
            "assignment": experiment.assignment,
            "contrast": contrast,
            "draws": int(options.draws or 0),
            "estimator": self.data.given_to(options.of_assignment()),
            "covariates": covariates,
            "weights": experiment.weights,
            "received": experiment.received,
            "per": experiment.per,
            "design": self.design,
        }
