"""Randomization tests."""

import functools
import inspect
import warnings
from collections.abc import Callable
from typing import ParamSpec

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from jaxtuples._checks import floating, is_traced, whole_number
from jaxtuples._compiling import HOT, jit_with
from jaxtuples._kernels.indexing import place, take
from jaxtuples._kernels.linear import matmul
from jaxtuples._kernels.shuffling import permutation, shuffle_rows
from jaxtuples._kernels.sorting import argsort
from jaxtuples._kernels.threefry import fold_in
from jaxtuples._status import Status
from jaxtuples.contrasts import Contrast, ContrastLike
from jaxtuples.designs import UNDECLARED, Assignment
from jaxtuples.estimators import Estimator, as_estimator, default_estimator, on_runs
from jaxtuples.inference._marginal import studentize
from jaxtuples.inference._wald import wald

Parameters = ParamSpec("Parameters")

_UNITS_AT_ONCE = 2**16


class UncheckedShufflesWarning(UserWarning):
    """An assignment that was built by hand does not say whether its shuffles are draws."""


def _only_of_draws(test: Callable[Parameters, Array]) -> Callable[Parameters, Array]:
    """`test`, for assignments whose shuffles are draws. Outside `jit`, so every call is checked."""

    @functools.wraps(test)
    def checked(*arguments: Parameters.args, **keywords: Parameters.kwargs) -> Array:
        assignment = inspect.signature(test).bind(*arguments, **keywords).arguments["assignment"]
        shuffles, is_bare = assignment._shuffles, assignment.members is assignment.stratum is None
        # Arms that JAX is computing come from some rule, and no blocks say what that rule was.
        if shuffles.are_draws is None and is_bare and is_traced(assignment.arm):
            shuffles = UNDECLARED
        if shuffles.are_draws is None:
            warnings.warn(shuffles.reason, UncheckedShufflesWarning, stacklevel=2)
        elif not shuffles.are_draws:
            raise ValueError(shuffles.reason)
        return test(*arguments, **keywords)

    return checked


@_only_of_draws
@jit_with(HOT)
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
) -> Float[Array, " contrasts"]:
    """Two-sided p-values of the t statistics, from `draws` shuffles of the arms.

    Arms are shuffled within blocks or strata, or among all units if there are none, so the test is
    exact for the hypothesis that no arm affects any unit. Ties, and shuffles that cannot be
    estimated, count against rejection.
    With `null`, the hypothesis is that every unit has the smallest effects that give those values.

    Shuffles must be draws of the design, so `Rerandomized`, `BalancedTuples` and `FactorPairs` are
    refused. An `Assignment` of your own says that they are with `exchangeable=True`.
    """
    chosen = default_estimator(assignment) if estimator is None else as_estimator(estimator)
    weights = assignment.weights if weights is None else weights
    assignment, contrast = on_runs(assignment, contrast)
    outcomes = _less_effects(outcomes, assignment, contrast, null)

    def statistic(drawn: Assignment) -> Array:
        fit = chosen(outcomes, drawn, contrast, covariates=covariates, weights=weights)
        size = jnp.abs(studentize(fit.estimate, fit.std_error))
        return jnp.where(fit.status == Status.OK, size, jnp.nan)

    return _share_as_extreme(key, statistic, assignment, draws)


@_only_of_draws
@jit_with(HOT)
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
) -> Float[Array, ""]:
    """As `randomization_p_value`, for all the contrasts together.

    The statistic is Wald's. With no more than two replicates for each contrast, their covariance is
    barely estimable, and it is the sum of squares of an analysis of variance instead.
    """
    chosen = default_estimator(assignment) if estimator is None else as_estimator(estimator)
    weights = assignment.weights if weights is None else weights
    assignment, contrast = on_runs(assignment, contrast)
    outcomes = _less_effects(outcomes, assignment, contrast, null)
    blocks = assignment.strata if assignment.members is None else len(assignment.members)
    if blocks == 1 or assignment.confounding is not None:  # Then a block is no replicate.
        blocks = len(assignment.arm) // assignment.arms
    sizes = jnp.bincount(assignment.arm, length=assignment.arms)

    def statistic(drawn: Assignment) -> Array:
        fit = chosen(outcomes, drawn, contrast, covariates=covariates, weights=weights)
        if blocks > 2 * contrast.shape[0]:
            test = wald(fit)
            return jnp.where(test.status == Status.OK, test.statistic, jnp.nan)[None]
        scale = jnp.var(outcomes, where=None if weights is None else weights != 0)
        inverse = jnp.linalg.pinv(contrast.sandwich(scale / sizes))
        squares = matmul(fit.estimate, matmul(inverse, fit.estimate))
        return jnp.where(fit.status == Status.OK, squares, jnp.nan)[None]

    return _share_as_extreme(key, statistic, assignment, draws)[0]


def _less_effects(
    outcomes: Float[ArrayLike, " units"],
    assignment: Assignment,
    contrast: Contrast,
    null: Float[ArrayLike, "#contrasts"] | None,
) -> Float[Array, " units"]:
    outcomes = floating(outcomes)
    if null is None:
        return outcomes
    nu = contrast.matrix.astype(outcomes.dtype)
    effects = jnp.linalg.lstsq(nu, jnp.broadcast_to(jnp.asarray(null, nu.dtype), len(nu)))[0]
    return outcomes - take(effects, assignment.arm)


def _share_as_extreme(
    key: PRNGKeyArray,
    statistic: Callable[[Assignment], Float[Array, " statistics"]],
    assignment: Assignment,
    draws: int,
) -> Float[Array, " statistics"]:
    draws = whole_number("draws", draws)
    batches = -(-(draws + 1) // max(_UNITS_AT_ONCE // len(assignment.arm), 1))

    def of_draw(number: Int[Array, ""]) -> Float[Array, " statistics"]:
        """Number -1 is the real assignment, so that the estimator is compiled only once."""
        drawn = _shuffle(fold_in(key, number.astype(jnp.uint32)), assignment)
        real = assignment._with(_is_tabled=False)
        return statistic(jax.tree.map(functools.partial(_either, number < 0), real, drawn))

    def count(state: tuple[Array, Array], numbers: Array) -> tuple[tuple[Array, Array], None]:
        found = of_batch(numbers)
        observed = jnp.where(numbers[0] < 0, found[0], state[0])
        tolerance = jnp.finfo(found.dtype).eps ** 0.5
        extreme = ~(found < observed * (1 - tolerance) - tolerance) & (numbers < draws)[:, None]
        return (observed, state[1] + extreme.sum(0, dtype=jnp.int32)), None

    numbers = jnp.arange(-1, draws + ~draws % batches, dtype=jnp.int32).reshape(batches, -1)
    of_batch = jax.jit(jax.vmap(of_draw))
    like = of_batch.eval_shape(numbers[0])
    start = jnp.zeros(like.shape[1], like.dtype), jnp.zeros(like.shape[1], jnp.int32)
    (observed, total), _ = jax.lax.scan(count, start, numbers)
    return total.astype(observed.dtype) / (draws + 1)


def _either(is_real: Bool[Array, ""], real: Array, drawn: Array) -> Array:
    return real if real is drawn else jnp.where(is_real, real, drawn)


def _shuffle(key: PRNGKeyArray, assignment: Assignment) -> Assignment:
    if assignment.members is not None:
        members = shuffle_rows(key, assignment.members)
        arm = Assignment.from_partition(members, assignment.allocation).arm
        return assignment._with(arm=arm, members=members, _is_tabled=False)
    order = permutation(key, len(assignment.arm))
    if (stratum := assignment.stratum) is None:
        arm = take(assignment.arm, order)
    else:
        order = take(order, argsort(take(stratum, order)))
        arm = place(take(assignment.arm, order), argsort(stratum))
        if assignment.has_leftovers and assignment.allocation.size > 2:
            arm = jnp.where(_drawn_apart(assignment), assignment.arm, arm)
    return assignment._with(arm=arm)


def _drawn_apart(assignment: Assignment) -> Bool[Array, " units"]:
    """The leftovers, if they are too many to have shared one block's slots.

    Each stratum's then drew from slots of their own, and which those were is not recorded. They
    keep their arms, and the test is conditional on those.
    """
    is_left = jnp.asarray(assignment.stratum) == assignment.strata - 1
    counts = jnp.zeros(assignment.arms, jnp.int32).at[assignment.arm].add(is_left)
    return is_left & (counts > assignment.allocation.per_arm).any()
