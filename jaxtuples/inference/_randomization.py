"""Randomization tests."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxtuples._checks import whole_number
from jaxtuples._kernels.indexing import place, take
from jaxtuples._kernels.shuffling import permutation, shuffle_rows
from jaxtuples._kernels.sorting import argsort
from jaxtuples._status import Status
from jaxtuples.contrasts._contrast import ContrastLike
from jaxtuples.designs import Assignment
from jaxtuples.estimators import Estimator
from jaxtuples.estimators._names import as_estimator, default_estimator
from jaxtuples.inference._marginal import studentize

_UNITS_AT_ONCE = 2**18


@eqx.filter_jit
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
) -> Float[Array, " contrasts"]:
    """Two-sided p-values of the t statistics, from `draws` shuffles of the arms.

    Arms are shuffled within blocks or strata, or among all units if there are none, so the test is
    exact for the hypothesis that no arm affects any unit. It does not suit rerandomization or
    factor-specific pairs. Ties, and shuffles that cannot be estimated, count against rejection.
    """
    chosen = default_estimator(assignment) if estimator is None else as_estimator(estimator)

    def statistic(drawn: Assignment) -> Array:
        fit = chosen(outcomes, drawn, contrast, covariates=covariates, weights=weights)
        size = jnp.abs(studentize(fit.estimate, fit.std_error))
        return jnp.where(fit.status == Status.OK, size, jnp.nan)

    observed = statistic(assignment)
    tolerance = jnp.finfo(observed.dtype).eps ** 0.5
    threshold = observed * (1 - tolerance) - tolerance
    draws = whole_number("draws", draws)
    batch = min(max(_UNITS_AT_ONCE // len(assignment.arm), 1), draws)

    def count(total: Array, numbers: Array) -> tuple[Array, None]:
        shuffled = jax.vmap(lambda n: statistic(_shuffle(jax.random.fold_in(key, n), assignment)))
        extreme = ~(shuffled(numbers) < threshold) & (numbers < draws)[:, None]
        return total + extreme.sum(0, dtype=total.dtype), None

    numbers = jnp.arange(draws + -draws % batch, dtype=jnp.uint32).reshape(-1, batch)
    total, _ = jax.lax.scan(count, jnp.ones(observed.shape, jnp.int32), numbers)
    return total.astype(observed.dtype) / (draws + 1)


def _shuffle(key: PRNGKeyArray, assignment: Assignment) -> Assignment:
    if assignment.members is not None:
        members = shuffle_rows(key, assignment.members)
        return Assignment.from_blocks(members, arms=assignment.allocation)
    order = permutation(key, len(assignment.arm))
    if (stratum := assignment.stratum) is None:
        arm = take(assignment.arm, order)
    else:
        order = take(order, argsort(take(stratum, order)))
        arm = place(take(assignment.arm, order), argsort(stratum))
    return eqx.tree_at(lambda drawn: drawn.arm, assignment, arm)
