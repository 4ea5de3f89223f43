"""The constant effects that a randomization test does not reject."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from jaxtuples._checking.shapes import probability
from jaxtuples._compiling import ONE_CORE, jit_with
from jaxtuples._messages.status import Status, first_failure, flag
from jaxtuples.contrasts import ContrastLike, matrix
from jaxtuples.designs import Assignment, Design
from jaxtuples.estimators import Compliers, Estimate, Estimator
from jaxtuples.inference._marginal import margin
from jaxtuples.inference._randomization._curves import Curves
from jaxtuples.inference._randomization._draws import check_source
from jaxtuples.inference._randomization._faults import OTHER_SCALE, unless_faulty
from jaxtuples.inference._randomization._tests import p_values
from jaxtuples.inference._randomization._trial import Null, Test, Trial

Ends = Float[Array, "2 contrasts"]

_MOST_DRAWS = 99_999  # Each keeps six numbers a contrast, and more would not move an end.
_MOST_CONTRASTS = 64
_MOST_PASSES, _STRIDE, _UNBOUNDED = 8, 8, 500
_NEAR = 0.05  # An end is settled within this share of a null at which the estimator ran.


def randomization_interval(
    key: PRNGKeyArray,
    outcomes: Float[ArrayLike, " units"],
    assignment: Assignment,
    contrast: ContrastLike,
    *,
    draws: int,
    alpha: Float[ArrayLike, ""] = 0.05,
    estimator: Estimator | str | None = None,
    covariates: Float[ArrayLike, "units ..."] | None = None,
    weights: Float[ArrayLike, " units"] | None = None,
    design: Design | None = None,
    received: Float[ArrayLike, " units"] | None = None,
    per: Float[ArrayLike, " units"] | None = None,
) -> tuple[Float[Array, " contrasts"], Float[Array, " contrasts"]]:
    """The least and greatest value of each contrast that a randomization test does not reject.

    The test and its draws are those of `randomization_p_value`. With two arms the interval is exact
    for an effect that is the same in every unit. With several contrasts, the other effects are held
    at their estimates. That, and effects that vary, rest on the t statistic in large samples (Wu
    and Ding, 2021). An end is infinite where the draws or the blocks are too few to reject
    anything.

    Args:
        key: The JAX random key that fixes the draws.
        outcomes: One for each unit, in the order of the assignment's units.
        assignment: The real assignment.
        contrast: Up to 64 contrasts, each with weights that sum to zero.
        draws: How many other assignments are drawn.
        alpha: The chance that an interval misses, so 0.05 gives 95% intervals.
        estimator: An estimator or its name. By default it is the one that suits the design.
        covariates: Those that the design was given. The estimator gets them too.
        weights: One for each unit, such as 0 for a missing outcome or a cluster's size.
        design: The one that drew the assignment. `randomization_p_value` says when it is needed.
        received: How much treatment each unit took. The effects are then those of taking it.
        per: Each unit's denominator in a ratio metric.

    Returns:
        The lower ends and the upper ends, each with one entry for each contrast.

    Raises:
        ValueError: Where `randomization_p_value` does, and if the real experiment cannot be
            estimated or a contrast is no difference. Under `jit` or `vmap`, the ends are then NaN.
            Ratios and odds ratios are always refused.
    """
    check_source(assignment, design)
    data = covariates, weights, received, per
    trial = Trial(key, outcomes, assignment, contrast, draws, estimator, *data, design)
    return p_value_and_interval(trial, None, alpha)[1:]


def p_value_and_interval(
    trial: Trial, null: Null, alpha: Float[ArrayLike, ""], fit: Estimate | None = None
) -> tuple[Float[Array, " contrasts"], Float[Array, " contrasts"], Float[Array, " contrasts"]]:
    """Both from the same draws. The real experiment's `fit`, if it is at hand, saves compiling."""
    probability("alpha", alpha)
    return unless_faulty(*_test_and_invert(trial, null, alpha, fit))


@jit_with(ONE_CORE)
def _test_and_invert(
    trial: Trial, null: Null, alpha: Float[ArrayLike, ""], fit: Estimate | None
) -> tuple[tuple[Array, Array, Array], Int[Array, ""]]:
    test = trial.prepared()
    if not test.estimator._follows_shifts:
        raise ValueError(
            "A ratio or an odds ratio does not say what each unit would have shown in the other "
            "arms, so its randomization test gives no interval. Use the ordinary interval, or "
            "invert the test of a difference."
        )
    if test.contrast.shape[0] > _MOST_CONTRASTS:
        raise ValueError(
            f"A randomization test is inverted for at most {_MOST_CONTRASTS} effects at once, and "
            f"there are {test.contrast.shape[0]}. Choose fewer with contrast=."
        )
    test = test._replace(outcomes=lax.stop_gradient(test.outcomes))
    fit = _real_fit(test) if fit is None else fit
    p_value, fault = p_values(test, null)
    centre = fit.estimate
    if trial.received is None:  # The same, unless the estimates contradict one another.
        centre = test.contrast(test.effects(centre))
    # With no standard error to speak of, the search starts from a step that the outcomes can show.
    least = 1000 * jnp.finfo(centre.dtype).eps * jnp.nanmax(abs(test.outcomes))
    start = jnp.maximum(margin(fit, alpha), jnp.where(least > 0, least, 1))
    reach, is_shifted = _search(test, centre, start, alpha)
    low, high = centre - reach[0], centre + reach[1]
    # Ties, as among rare events, can save the null alone and none of the values around it.
    tested = jnp.asarray(0 if null is None else null, low.dtype)
    low = jnp.where(p_value > alpha, jnp.minimum(low, tested), low)
    high = jnp.where(p_value > alpha, jnp.maximum(high, tested), high)
    fault = first_failure(
        fault,
        fit.status,
        flag((test.contrast.totals() != 0).any(), Status.NOT_A_DIFFERENCE),
        jnp.where(is_shifted | (trial.received is not None), Status.OK, OTHER_SCALE),
    )
    return (p_value, low, high), fault


def _real_fit(test: Test) -> Estimate:
    if (received := test.given.received) is None:
        return test.fit(test.outcomes, test.draws.real)
    given = {"covariates": test.given.covariates, "weights": test.weights, "received": received}
    return Compliers(test.estimator)(test.outcomes, test.draws.real, test.contrast, **given)


class _Pass(NamedTuple):
    """How far from the centre the estimator is to run, and how far the ends seem to be."""

    number: Int[Array, ""]
    nodes: Ends
    reach: Ends
    is_settled: Bool[Array, "2 contrasts"]
    is_shifted: Bool[Array, ""]


def _search(
    test: Test,
    centre: Float[Array, " contrasts"],
    start: Float[Array, " contrasts"],
    alpha: Float[ArrayLike, ""],
) -> tuple[Ends, Bool[Array, ""]]:
    """Run every draw at the centre and at two trial ends, and move those until they stay."""

    def improve(state: _Pass) -> _Pass:
        curves = _curves(test, centre, state.nodes)
        ratio, is_beyond = curves.last_accepted(alpha)
        is_unbounded = is_beyond & (state.nodes > _UNBOUNDED * start)
        if test.given.received is not None:  # With weak take-up, far effects are accepted again.
            is_unbounded |= curves.accepts(jnp.full_like(ratio, _UNBOUNDED), alpha)
        is_settled = is_unbounded | (abs(ratio - 1) < _NEAR) | (ratio < 1 / _UNBOUNDED)
        reach = jnp.where(is_unbounded, jnp.inf, state.nodes * ratio)
        nodes = jnp.where(is_beyond, state.nodes * _STRIDE, reach)
        # An end that never settles keeps the wider of its last two values.
        unsettled = jnp.where(is_beyond, jnp.inf, jnp.maximum(reach, state.nodes))
        reach = jnp.where(is_settled, reach, unsettled)
        return _Pass(
            state.number + 1,
            jnp.where(is_settled | state.is_settled, state.nodes, nodes),
            jnp.where(state.is_settled, state.reach, reach),
            is_settled | state.is_settled,
            jnp.where(state.number == 0, curves.is_shifted(), state.is_shifted),
        )

    nodes = jnp.stack([start, start])
    first = _Pass(jnp.int32(0), nodes, nodes, jnp.zeros(nodes.shape, bool), jnp.array(True))
    last = lax.while_loop(
        lambda state: (state.number < _MOST_PASSES) & ~state.is_settled.all(), improve, first
    )
    return last.reach, last.is_shifted


def _curves(test: Test, centre: Float[Array, " contrasts"], nodes: Ends) -> Curves:
    nu = test.contrast.matrix.astype(centre.dtype)
    steps = jnp.stack([-nodes[0], 0 * centre, nodes[1]])
    if test.given.received is None:
        effects = test.effects(centre) + steps[..., None] * nu / (nu**2).sum(1, keepdims=True)
    else:
        effects = centre + steps
    outcomes = jax.vmap(jax.vmap(test.without))(effects)
    count = min(test.number, _MOST_DRAWS)

    def of_draw(number: Int[Array, ""]) -> tuple[Array, Array, Array]:
        drawn = test.draws.at(number)

        def one(outcomes: Array, weights: Array) -> tuple[Array, Array]:
            fit = test.fit(outcomes, drawn, matrix(weights))
            return jnp.where(fit.status == Status.OK, fit.estimate[0], jnp.nan), fit.std_error[0]

        estimates, errors = jax.vmap(jax.vmap(one), (0, None))(outcomes, nu)
        return estimates, errors, test.draws.counts(number, drawn, count)

    found = lax.map(jax.vmap(of_draw), test.draws.batches(count, steps.size))
    estimates, errors, counts = (jnp.moveaxis(lax.collapse(each, 0, 2), 0, -1) for each in found)
    return Curves(nodes, estimates, errors**2, counts)
