"""Shares that follow the covariates: how they are learnt, rounded and assigned."""

import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from scipy import optimize, stats

import jaxtuples as jt
from jaxtuples.designs import VaryingShares, rounded_counts
from jaxtuples.tuning import fit_shares
from jaxtuples.tuning._shares import FittedShares, _Network, _Problem
from tests.helpers import keys

KEY = jax.random.key(0)
GRID = stats.norm.ppf((np.arange(4000) + 0.5) / 4000)[:, None]
SDS = np.exp(0.7 * GRID * [-1, 1])
DGP = jt.dgps.FromFunction(lambda x, arm, e: jnp.exp(0.7 * (2 * arm - 1) * x[:, 0]) * e, arms=2)


@eqx.filter_jit
def in_blocks(shares):
    return rounded_counts(shares(GRID), 8) / 8


def variance(chances):
    return (SDS**2 / np.asarray(chances)).sum(1).mean()


def test_rounding_finds_the_best_counts_and_leaves_out_no_arm():
    shares = np.vstack([np.random.default_rng(0).dirichlet([0.5] * 3, 200), np.eye(3)[:1]])
    every = np.array([c for c in itertools.product(range(1, 6), repeat=3) if sum(c) == 7])
    best = every[(shares**2 @ (1 / every.T)).argmin(1)]
    np.testing.assert_array_equal(jax.jit(rounded_counts, static_argnums=1)(shares, 7), best)


def test_blocks_follow_the_shares_and_blocked_has_no_bias():
    x = np.random.default_rng(0).permutation(np.linspace(-2, 2, 48, dtype=np.float32))
    outcomes = np.array([x, x**2, np.exp(x)])

    @jax.jit
    def run(x):
        design = VaryingShares(lambda x: jnp.exp(x * jnp.array([-2, 0, 2])), size=6)

        def once(key):
            drawn = design(key, x)
            y = jnp.asarray(outcomes)[drawn.arm, np.arange(48)]
            return drawn, jt.estimators.default_estimator(drawn).means(
                jt.estimators.Experiment(y, drawn)
            )

        return jax.vmap(once)(keys(2000))

    drawn, means = jax.device_get(run(x))
    block, is_in = drawn.stratum[0], drawn.arm[..., None] == np.arange(3)
    counts = np.eye(8)[block].T @ is_in
    assert (drawn.stratum == block).all()
    assert (counts == counts[0]).all()
    assert counts.min() == 1
    assert (counts.sum(2) == 6).all()
    np.testing.assert_array_equal(
        counts[0, block[[x.argmin(), x.argmax()]]], [[4, 1, 1], [1, 1, 4]]
    )
    np.testing.assert_allclose(is_in.mean(0), counts[0, block] / 6, atol=4.5 * 0.5 / 2000**0.5)
    assert (abs(means.mean(0) - outcomes.mean(1)) < 4 * stats.sem(means)).all()
    assert (run(np.where(x > 1, np.nan, x))[0].status == jt.Status.NOT_FINITE).all()
    assert (run(100 * x)[0].status == jt.Status.INVALID_SHARES).all()


def test_fitted_shares_come_near_the_best_that_blocks_allow():
    shares = fit_shares(KEY, DGP, [-1, 1])
    counts = np.column_stack([np.arange(1, 8), np.arange(7, 0, -1)])
    best = (SDS**2 @ (8 / counts.T)).min(1).mean()
    assert variance(in_blocks(shares)) < min(1.01 * best, 0.72 * variance([0.5, 0.5]))
    assert shares(np.array([[-1e3], [1e3]])).min() >= 1 / 8
    with pytest.raises(ValueError, match="fitted to 1 covariates"):
        shares(np.ones(2))


def test_a_budget_is_met_and_well_spent_under_jit_and_vmap():
    costs, budgets = np.array([1.0, 5.0]), np.array([2.0, 2.5, 9.0])
    fit = jax.vmap(lambda budget: fit_shares(KEY, DGP, [-1, 1], costs=costs, budget=budget))
    fitted = jax.jit(fit)(budgets)
    options = np.column_stack([np.arange(1, 8), np.arange(7, 0, -1)]) / 8
    for number, budget in enumerate(budgets):
        shares = jax.tree.map(lambda leaf, number=number: np.asarray(leaf)[number], fitted)
        chances = np.asarray(in_blocks(shares))
        spent = (chances @ costs).mean()

        def dual(price, spent=spent):
            return (
                price * spent - (SDS**2 @ (1 / options.T) + price * options @ costs).min(1).mean()
            )

        assert spent < 1.01 * budget
        assert spent > 0.99 * min(budget, 2.9)
        assert variance(chances) < -1.02 * optimize.minimize_scalar(dual, bounds=(0, 99)).fun
    with pytest.raises(ValueError, match="Pass size=8"):
        VaryingShares(shares, size=16)


@pytest.mark.parametrize("budget", [None, 2.0])
def test_the_gradient_is_that_of_finite_differences(budget, x64):
    rng = np.random.default_rng(0)
    network = _Network(rng.normal(size=(2, 3)), rng.normal(size=(5, 2)) / 3)
    start = FittedShares(network, np.zeros(1), np.ones(1), np.zeros(2), 8)
    problem = _Problem(start, GRID, SDS**2, np.array(0.3), np.array([1.0, 5.0]), budget)
    flat, unravel = ravel_pytree(network)
    loss = jax.jit(jax.value_and_grad(lambda flat: problem(unravel(flat), KEY)))
    steps = 1e-3 * np.eye(len(flat))
    slopes = [(loss(flat + step)[0] - loss(flat - step)[0]) / 2e-3 for step in steps]
    np.testing.assert_allclose(loss(flat)[1], slopes, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"budget": 2}, "needs costs"),
        ({"costs": [1, -1]}, "none negative"),
        ({"costs": [1, 2, 3]}, "2 numbers"),
        ({"costs": [1, 9], "budget": 1.5}, "at least 2 a unit"),
        ({"size": 2}, "no room"),
    ],
)
def test_bad_settings_are_explained(options, message):
    with pytest.raises(ValueError, match=message):
        fit_shares(KEY, DGP, [-1, 1], **options)


def test_bad_shares_are_explained():
    with pytest.raises(TypeError, match="MatchedTuples"):
        VaryingShares([0.3, 0.7])
    with pytest.raises(ValueError, match="1 - p, p"):
        VaryingShares(lambda x: x[0])(KEY, np.ones(8))
    with pytest.raises(ValueError, match="cannot hold each of 9 arms"):
        VaryingShares(lambda x: np.ones(9))(KEY, np.ones(8))


def test_without_a_budget_variance_times_cost_is_least():
    costs = np.array([1.0, 4.0])
    found = np.asarray(fit_shares(KEY, DGP, [-1, 1], costs=costs)(GRID))

    def loss(chances):
        return variance(chances) * (chances @ costs).mean()

    def at(price):  # For some price of money, each unit's best chance has the least Lagrangian.
        options = np.column_stack([grid := np.linspace(1 / 8, 7 / 8, 61), 1 - grid])
        return loss(options[(SDS**2 @ (1 / options.T) + price * options @ costs).argmin(1)])

    assert loss(found) < 1.01 * min(map(at, np.linspace(1, 8, 15)))


def test_a_ratio_metric_is_not_taken_for_its_numerator():
    dgp = jt.dgps.FromFunction(lambda x, arm, e: e, arms=2, per=lambda x, arm, e: 3 + e)
    with pytest.raises(ValueError, match="ratio metrics"):
        jt.tuning.fit_shares(jax.random.key(0), dgp, [-1, 1])
