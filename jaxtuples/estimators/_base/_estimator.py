"""What an estimator is, what it is given and what it returns."""

import abc
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxtuples._checking.shapes import covariate_matrix, floating, one_per_unit
from jaxtuples._compiling import lenient
from jaxtuples._messages.status import Status, first_failure, flag
from jaxtuples.contrasts import Contrast, ContrastLike, as_contrast
from jaxtuples.designs import Assignment


class Experiment(eqx.Module):
    """Everything observed. `weights` are 0 for non-response, or the sizes of clusters.

    `received` is how much of the treatment each unit took, where that is not what it was assigned.
    `per` is each unit's denominator in a ratio metric, such as its clicks.
    """

    outcomes: Float[Array, " units"]
    assignment: Assignment
    covariates: Float[Array, "units covariates"] | None = None
    weights: Float[Array, " units"] | None = None
    received: Float[Array, " units"] | None = None
    per: Float[Array, " units"] | None = None

    def of(self, outcomes: Float[Array, " units"]) -> "Experiment":
        """The same experiment with other outcomes."""
        others = self.covariates, self.weights, self.received, self.per
        return Experiment(outcomes, self.assignment, *others)


class Potential(NamedTuple):
    """What each unit of a population would show in every arm. The fields are `Experiment`'s."""

    outcomes: Float[Array, "arms units"]
    weights: Float[Array, "arms units"] | None = None
    received: Float[Array, "arms units"] | None = None
    per: Float[Array, "arms units"] | None = None


class Scatter(NamedTuple):
    """The covariance for a joint test, and its estimated parts with their degrees of freedom.

    A `free` part varies as a sample covariance does, a `shaped` one mostly in scale, and each
    column of `loadings` is one arm's own variance.
    """

    covariance: Float[Array, "contrasts contrasts"]
    free: tuple[tuple[Float[Array, "contrasts contrasts"], Float[Array, ""]], ...]
    shaped: tuple[tuple[Float[Array, "contrasts contrasts"], Float[Array, ""]], ...]
    loadings: tuple[tuple[Float[Array, "contrasts arms"], Float[Array, " arms"]], ...]


class Estimate(eqx.Module):
    """Estimates of the contrasts, usable where `status` is `Status.OK`.

    `df` holds Student t degrees of freedom, or None for a normal reference. The built-in
    estimators give a `covariance` for up to 256 contrasts, and with `df` a `scatter` for `wald`.
    An estimator that has no standard error leaves it out.
    """

    estimate: Float[Array, " contrasts"]
    std_error: Float[Array, " contrasts"] = eqx.field(default=None)
    df: Float[Array, " contrasts"] | None = None
    covariance: Float[Array, "contrasts contrasts"] | None = None
    status: Int[Array, ""] = eqx.field(default=Status.OK, converter=jnp.int32)
    scatter: Scatter | None = None

    def __post_init__(self) -> None:
        if self.df is not None:
            self.df = spread_like(self.df, self.estimate)


def spread_like(df: Any, estimate: Any) -> Any:
    """Degrees of freedom of any type, or one for all, as a float for each estimate."""
    if np.shape(df) == np.shape(estimate) and eqx.is_inexact_array(df):
        return df
    return jnp.broadcast_to(jnp.asarray(df, floating(estimate).dtype), np.shape(estimate))


class Estimator(eqx.Module):
    """A subclass defines `estimate`; calling it adds the checks on shapes and failures.

    One that reads `experiment.per` sets `uses_per = True`. Any other is refused a denominator.
    """

    uses_per: ClassVar[bool] = False
    # Whether a constant that is added to an arm's outcomes is added to its estimand.
    _follows_shifts: ClassVar[bool] = True

    @abc.abstractmethod
    def estimate(self, experiment: Experiment, contrast: Contrast) -> Estimate:
        """Estimate `contrast` from checked data."""

    def estimand(
        self,
        outcomes: Float[Array, " units"],
        *,
        weights: Float[Array, " units"] | None = None,
        per: Float[Array, " units"] | None = None,
    ) -> Float[Array, ""]:
        """The quantity that is contrasted, of one arm's outcomes in a large population.

        By default it is their mean. An override needs only the keywords that its processes give.
        """
        mean = jnp.average(outcomes, weights=weights)
        return mean if per is None else mean / jnp.average(per, weights=weights)

    def _true_effects(self, arms: Potential, contrast: Contrast) -> Float[Array, " contrasts"]:
        """What is estimated. An estimand that joins several arms overrides this."""
        given = {name: getattr(arms, name) for name in ("weights", "per")}
        given = {name: values for name, values in given.items() if values is not None}
        return contrast(jax.vmap(self.estimand)(arms.outcomes, **given))

    def _mass(self, experiment: Experiment) -> Float[Array, " units"] | None:
        """Each unit's weight in its arm's mean, up to a factor for each arm. None means equal."""
        return experiment.weights

    def _refuse_unused(self, experiment: Experiment) -> None:
        if experiment.per is None or self.uses_per:
            return
        is_ours = type(self).__module__.startswith("jaxtuples.")
        raise ValueError(
            f"{type(self).__name__} takes no denominator, and would ignore per. Leave that out, or "
            + ("use an estimator of means." if is_ours else "read it and set uses_per = True.")
        )

    def settled(self, experiment: Experiment) -> "Estimator":
        """This estimator, with any choice that depends on the outcomes made once and for all."""
        return self

    @lenient
    def __call__(
        self,
        outcomes: Float[ArrayLike, " units"],
        assignment: Assignment,
        contrast: ContrastLike,
        *,
        covariates: Float[ArrayLike, "units ..."] | None = None,
        weights: Float[ArrayLike, " units"] | None = None,
        received: Float[ArrayLike, " units"] | None = None,
        per: Float[ArrayLike, " units"] | None = None,
    ) -> Estimate:
        """Estimate `contrast` from outcomes in the order of the assignment's units.

        With `per`, each arm's mean becomes the ratio metric `mean(outcomes) / mean(per)`.
        """
        outcomes, units = floating(outcomes), len(assignment.arm)
        one_per_unit("outcomes", outcomes, units)
        if covariates is not None:
            covariates = covariate_matrix(covariates)
            one_per_unit("Each covariate", covariates[:, 0], units)
        if received is not None:
            received = jnp.asarray(received, outcomes.dtype)
            one_per_unit("received", received, units)
        if per is not None:
            per = jnp.asarray(per, outcomes.dtype)
            one_per_unit("per", per, units)
        weights = assignment.weights if weights is None else weights
        if weights is not None:
            weights = jnp.asarray(weights, outcomes.dtype)
            one_per_unit("weights", weights, units)
            outcomes = jnp.where(weights == 0, 0, outcomes)  # A missing outcome may be NaN.
            received = None if received is None else jnp.where(weights == 0, 0, received)
            per = None if per is None else jnp.where(weights == 0, 0, per)
        assignment, contrast = on_runs(assignment, contrast)
        experiment = Experiment(
            outcomes, assignment.carrying(weights), covariates, weights, received, per
        )
        self._refuse_unused(experiment)
        fit = self.estimate(experiment, contrast)
        if not isinstance(fit, Estimate):
            raise TypeError(f"{type(self).__name__}.estimate must return an Estimate, not {fit!r}.")
        error = fit.estimate if fit.std_error is None else fit.std_error
        if not np.shape(fit.estimate) == np.shape(error) == contrast.shape[:1]:
            raise ValueError(
                f"{type(self).__name__} must return an estimate and a standard error of shape "
                f"{contrast.shape[:1]}, not {np.shape(fit.estimate)} and {np.shape(fit.std_error)}."
            )
        return with_status(fit, assignment.status)


def on_runs(assignment: Assignment, contrast: ContrastLike) -> tuple[Assignment, Contrast]:
    """Both, checked. A fraction's runs are then the arms, and the contrast may be of either."""
    contrast, runs = as_contrast(contrast), assignment.on_runs()
    if assignment.fraction is None or contrast.shape[1] == runs.arms:
        return runs, as_contrast(contrast, runs.arms)
    contrast, is_lost = as_contrast(contrast, assignment.arms).on(assignment.fraction)
    status = first_failure(runs.status, flag(is_lost, Status.CONFOUNDED))
    return eqx.tree_at(lambda drawn: drawn.status, runs, status), contrast


def with_status(fit: Estimate, earlier: Int[ArrayLike, ""] = Status.OK) -> Estimate:
    """`fit` with any earlier failure in its status, and no NaN left unexplained."""
    is_finite = jnp.isfinite(fit.estimate + (0 if fit.std_error is None else fit.std_error)).all()
    if fit.df is not None:
        is_finite &= (fit.df > 0).all()
    status = first_failure(earlier, fit.status, flag(~is_finite, Status.NOT_FINITE))
    return eqx.tree_at(lambda result: result.status, fit, status)
