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
    """A randomization test of each contrast, which is exact if no arm affects any unit.

    The outcomes are kept, and $R$ other assignments are drawn (Fisher, 1935). If $E$ of them give
    an absolute t statistic at least as large as the real one, the p-value is $(1 + E) / (1 + R)$.

    Ties, and draws that cannot be estimated, count against rejection. So the test has little power
    where the design has few distinct draws, as a balanced design of eight pairs has.

    Args:
        key: The JAX random key that fixes the draws, such as `jax.random.key(0)`.
        outcomes: One for each unit, in the order of the assignment's units.
        assignment: The real assignment.
        contrast: What is tested, each row on its own.
        draws: How many other assignments are drawn.
        estimator: The estimator that gives the t statistic, or its name. By default it is the one
            that suits the design. If it gives no standard error, its estimate is the statistic.
        covariates: Those that the design was given. The estimator gets them too.
        weights: One for each unit, such as 0 for a missing outcome or a cluster's size.
        null: Values of the contrasts. The hypothesis is then that every unit has the smallest
            effects that give these values. A ratio or an odds ratio takes only 0.
        design: The one that drew the assignment, which is drawn again on `covariates`; a matched
            design is matched once. Without it, the arms are shuffled within blocks or strata, or
            among all units if there are none. That is refused unless such shuffles are draws of
            the design, which an `Assignment` of your own says with `exchangeable=True`.
        received: How much treatment each unit took. `null` is then the effect of taking it.
        per: Each unit's denominator in a ratio metric.

    Returns:
        One p-value for each contrast.

    Raises:
        ValueError: If the design makes other blocks than the assignment's, or none of its draws
            succeeds. Under `jit` or `vmap`, the p-values are then NaN.

    Example:
        ```python
        import jax
        import numpy as np
        import jaxtuples as jt

        pairs = np.arange(20).reshape(10, 2)  # In each row, the control unit is first.
        drawn = jt.designs.Assignment.from_blocks(pairs, arms=2, exchangeable=True)
        y = np.random.default_rng(0).normal(size=20) + 2 * np.asarray(drawn.arm)
        print(jt.inference.randomization_p_value(jax.random.key(0), y, drawn, [-1, 1], draws=199))
        ```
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
    """One randomization test of all the contrasts together.

    It is `randomization_p_value` with Wald's statistic. With no more than two replicates for each
    contrast, their covariance can barely be estimated, and the statistic is instead the sum of
    squares of an analysis of variance. The same holds for an estimator that gives no covariance.

    Args:
        key: The JAX random key that fixes the draws.
        outcomes: One for each unit, in the order of the assignment's units.
        assignment: The real assignment.
        contrast: What is tested.
        draws: How many other assignments are drawn.
        estimator: An estimator or its name. By default it is the one that suits the design.
        covariates: Those that the design was given. The estimator gets them too.
        weights: One for each unit, such as 0 for a missing outcome or a cluster's size.
        null: The values of the contrasts under the hypothesis. By default no arm has any effect.
        design: The one that drew the assignment. `randomization_p_value` says when it is needed.
        received: How much treatment each unit took. The effects are then those of taking it.
        per: Each unit's denominator in a ratio metric.

    Returns:
        One p-value.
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
