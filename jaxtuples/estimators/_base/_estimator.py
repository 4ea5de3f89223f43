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
    """Everything that was observed, as an estimator's `estimate` method is given it.

    Attributes:
        outcomes: One for each unit. An outcome whose weight is 0 has been replaced by 0.
        assignment: Each unit's arm, with any blocks or strata.
        covariates: A matrix of shape (units, covariates), or None.
        weights: Each unit's weight, such as 0 for non-response or a cluster's size, or None.
        received: How much of the treatment each unit took, or None if all took what was assigned.
        per: Each unit's denominator in a ratio metric, such as its clicks, or None.
    """

    outcomes: Float[Array, " units"]
    assignment: Assignment
    covariates: Float[Array, "units covariates"] | None = None
    weights: Float[Array, " units"] | None = None
    received: Float[Array, " units"] | None = None
    per: Float[Array, " units"] | None = None

    def of(self, outcomes: Float[Array, " units"]) -> "Experiment":
        """The same experiment with other `outcomes`."""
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
    """Estimates of the contrasts, which can be used where `status` is `Status.OK`.

    The functions of `jaxtuples.inference` turn it into intervals and tests.

    Attributes:
        estimate: One for each contrast.
        std_error: Their standard errors, or None if the estimator has none.
        df: Their degrees of freedom for Student's t, or None for a normal reference. One number may
            be given for all.
        covariance: Their covariance matrix. It is None for over 256 contrasts, and from
            `Compliers`, `LeeBound` and `OnHost`.
        status: The code of a `Status`, which says why the estimates cannot be used.
        scatter: The independent parts of the covariance, from which `inference.wald` finds its
            degrees of freedom. An estimator of your own leaves it out.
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
    """The base class of all estimators. For one of your own, subclass it and define `estimate`.

    Calling an estimator checks the shapes of the data, runs `estimate`, and records any failure in
    the result's `status`. It works under `jax.jit`, `jax.vmap` and `jax.grad`.

    Attributes:
        uses_per: Set it to True in a subclass that reads `experiment.per`. Any other estimator is
            refused a denominator, so that none is silently ignored.
    """

    uses_per: ClassVar[bool] = False
    # Whether a constant that is added to an arm's outcomes is added to its estimand.
    _follows_shifts: ClassVar[bool] = True

    @abc.abstractmethod
    def estimate(self, experiment: Experiment, contrast: Contrast) -> Estimate:
        """Estimate the contrasts from data that have been checked. A subclass defines this.

        Args:
            experiment: The data. In a fraction, the arms are numbered as its runs.
            contrast: Call it on a value for each arm to get a value for each contrast.

        Returns:
            An `Estimate` with one entry for each contrast.
        """

    def estimand(
        self,
        outcomes: Float[Array, " units"],
        *,
        weights: Float[Array, " units"] | None = None,
        per: Float[Array, " units"] | None = None,
    ) -> Float[Array, ""]:
        """The quantity of one arm that is contrasted, from which `simulate` finds the true effects.

        By default it is the mean. An override needs only the keywords that its processes give.

        Args:
            outcomes: That arm's outcomes in a large population.
            weights: The units' weights, if the process has any.
            per: The units' denominators, if the process has any.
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
        """This estimator, with any choice that depends on the outcomes made once and for all.

        `Adjusted` and `Compliers` run their base on several sets of outcomes, and call this first
        so that every run uses the same formula.

        Args:
            experiment: The data on which the choice is made.
        """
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
        """Estimate the contrasts.

        Args:
            outcomes: One for each unit, in the order of the assignment's units.
            assignment: Each unit's arm, as a design draws it.
            contrast: A `Contrast`, or weights of shape (arms,) or (contrasts, arms).
            covariates: Of shape (units,) or (units, covariates), for estimators that adjust.
            weights: One for each unit, such as a cluster's size. A weight of 0 marks a missing
                outcome, which may then be NaN.
            received: How much of the treatment each unit took, for `Compliers`.
            per: Each unit's denominator. Each arm's mean then becomes the ratio metric
                `mean(outcomes) / mean(per)`.

        Returns:
            The estimates. Check their `status`, since compiled code cannot raise an error that
            depends on the data's values.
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
