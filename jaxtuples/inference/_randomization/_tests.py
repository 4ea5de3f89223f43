"""Randomization p-values."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from jaxtuples._compiling import ONE_CORE, jit_with
from jaxtuples._kernels.linear import matmul
from jaxtuples._messages.status import Status
from jaxtuples.contrasts import ContrastLike
from jaxtuples.designs import Assignment, Design
from jaxtuples.estimators import Estimator
from jaxtuples.inference._randomization._draws import check_source
from jaxtuples.inference._randomization._faults import unless_faulty
from jaxtuples.inference._randomization._trial import Null, Test, Trial, size_of
from jaxtuples.inference._wald import wald


def randomization_p_value(
    key: PRNGKeyArray,
    outcomes: Float[ArrayLike, " units"],
    assignment: Assignment,
    contrast: ContrastLike,
    *,
    draws: int,
    estimator: Estimator | str | None = None,
    covariates: Float[ArrayLike, "units ..."] | None = None,
    weights: Float[ArrayLike, " units"] | None = None,
    null: Float[ArrayLike, "#contrasts"] | None = None,
    design: Design | None = None,
    received: Float[ArrayLike, " units"] | None = None,
    per: Float[ArrayLike, " units"] | None = None,
) -> Float[Array, " contrasts"]:
    """Two-sided p-values of the t statistics, exact if no arm affects any unit (Fisher, 1935).

        p = (1 + draws whose |t| reaches the real one) / (1 + draws)

    Ties, and draws that cannot be estimated, count against rejection.

    Args:
        key: Fixes the draws.
        outcomes: In the order of the assignment's units.
        assignment: The real one.
        contrast: What is tested, each row on its own.
        draws: How many other assignments are drawn.
        estimator: Gives the t statistic. By default it is the one that suits the design.
            If it gives no standard error, its estimate is the statistic.
        covariates: Those that the design was given. The estimator gets them too.
        weights: 0 for a missing outcome, or the sizes of clusters.
        null: Test instead that every unit has the smallest effects that give these values.
            A ratio or an odds ratio takes only 0.
        design: The one that drew the assignment, which is drawn again on `covariates`; a matched
            design is matched once. Without it, the arms are shuffled within blocks or strata, or
            among all units if there are none. That is refused unless such shuffles are draws of
            the design, which an `Assignment` of your own says with `exchangeable=True`.
        received: How much treatment each unit took. `null` is then the effect of taking it.
        per: The denominators of a ratio metric.

    Raises:
        ValueError: If the design makes other blocks than the assignment's, or none of its draws
            succeeds. Under `jit` or `vmap`, the p-values are then NaN.
    """
    check_source(assignment, design)
    data = covariates, weights, received, per
    trial = Trial(key, outcomes, assignment, contrast, draws, estimator, *data, design)
    return unless_faulty(*_test_each(trial, null))


def joint_randomization_p_value(
    key: PRNGKeyArray,
    outcomes: Float[ArrayLike, " units"],
    assignment: Assignment,
    contrast: ContrastLike,
    *,
    draws: int,
    estimator: Estimator | str | None = None,
    covariates: Float[ArrayLike, "units ..."] | None = None,
    weights: Float[ArrayLike, " units"] | None = None,
    null: Float[ArrayLike, "#contrasts"] | None = None,
    design: Design | None = None,
    received: Float[ArrayLike, " units"] | None = None,
    per: Float[ArrayLike, " units"] | None = None,
) -> Float[Array, ""]:
    """As `randomization_p_value`, for all the contrasts together.

    The statistic is Wald's. With no more than two replicates for each contrast, their covariance is
    barely estimable, and it is the sum of squares of an analysis of variance instead. So it is for
    an estimator that gives no covariance.
    """
    check_source(assignment, design)
    data = covariates, weights, received, per
    trial = Trial(key, outcomes, assignment, contrast, draws, estimator, *data, design)
    return unless_faulty(*_test_together(trial, null))


def p_values(test: Test, null: Null) -> tuple[Float[Array, " contrasts"], Int[Array, ""]]:
    """Those of each contrast, and any fault."""
    outcomes = test.under(null)
    return test.share_as_extreme(lambda drawn: size_of(test.fit(outcomes, drawn)), null)


@jit_with(ONE_CORE)
def _test_each(trial: Trial, null: Null) -> tuple[Float[Array, " contrasts"], Int[Array, ""]]:
    return p_values(trial.prepared(), null)


@jit_with(ONE_CORE)
def _test_together(trial: Trial, null: Null) -> tuple[Float[Array, ""], Int[Array, ""]]:
    test = trial.prepared()
    outcomes, real, contrast = test.under(null), test.draws.real, test.contrast
    blocks = real.strata if real.members is None else len(real.members)
    if blocks == 1 or real.confounding is not None:  # Then a block is no replicate.
        blocks = len(real.arm) // real.arms

    def statistic(drawn: Assignment) -> Array:
        fit = test.fit(outcomes, drawn)
        if blocks > 2 * contrast.shape[0] and fit.covariance is not None:
            joint = wald(fit)
            return jnp.where(joint.status == Status.OK, joint.statistic, jnp.nan)[None]
        # A design may vary the arms' sizes, and the real ones must then have no special part.
        sizes = jnp.bincount((real if trial.design is None else drawn).arm, length=real.arms)
        inverse = jnp.linalg.pinv(
            contrast.sandwich(test.variance(outcomes) / jnp.maximum(sizes, 1))
        )
        squares = matmul(fit.estimate, matmul(inverse, fit.estimate))
        return jnp.where(fit.status == Status.OK, squares, jnp.nan)[None]

    p_value, fault = test.share_as_extreme(statistic, null)
    return p_value[0], fault
