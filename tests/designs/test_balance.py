"""Balanced tuples and cross-fitting."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads
from scipy import stats

import jaxtuples as jt
import jaxtuples.numpy as jtn
from jaxtuples.designs import BalancedTuples
from jaxtuples.estimators import ContrastPairs, CrossFitted
from tests.helpers import blocked_experiment, keys

RNG, NU = np.random.default_rng(0), np.array([[-1.0, 1]])


def test_chances_are_exact_and_the_totals_agree():
    x = RNG.lognormal(size=(40, 2))
    design = BalancedTuples((2, 2, 1), embedding=lambda row: row[0])
    arms = np.asarray(jax.jit(jax.vmap(lambda key: design(key, x).arm))(keys(2000)))
    for unit in arms.T:
        assert stats.chisquare(np.bincount(unit), [800, 800, 400]).pvalue > 1e-4
    plain = jt.designs.MatchedTuples((2, 2, 1), embedding=lambda row: row[0])
    shuffled = np.asarray(jax.jit(jax.vmap(lambda key: plain(key, x).arm))(keys(2000)))
    gaps = [((drawn == 0) * 1.0 - (drawn == 1)) @ x[:, 1] for drawn in (arms, shuffled)]
    assert gaps[0].var() < gaps[1].var() / 3


def test_cross_fitting_is_the_regression_on_the_other_folds(x64):
    y, assignment = blocked_experiment(22, (1, 1))
    x = np.random.default_rng(1).normal(size=(44, 2))
    y = y + 3 * x[:, 0] + 6 * x[:, 1] * np.asarray(assignment.arm)
    arm, block = np.asarray(assignment.arm), np.asarray(assignment.block)
    centred, sign = x - x.mean(0), 1 - 2 * arm
    z = centred @ np.linalg.inv(np.linalg.cholesky(np.cov(x.T, ddof=0))).T
    columns, fits = np.hstack([z, z * sign[:, None]]), np.zeros((44, 2))
    within = columns - (np.eye(22)[block].T @ columns / 2)[block]
    for fold in range(5):
        train = block // 2 % 5 != fold
        dummies = np.hstack([np.eye(22)[block], np.eye(2)[arm]])[train]
        rest = np.eye(train.sum()) - dummies @ np.linalg.pinv(dummies)
        left = rest @ columns[train]
        gram, slopes = left.T @ left, np.linalg.lstsq(left, rest @ y[train])[0]
        squares = (rest @ y[train] - left @ slopes) ** 2 * train.sum() / (np.trace(rest) - 4)
        for term, own in enumerate([slice(0, 2), slice(2, 4)]):
            noise = np.average(squares, weights=(within[train, own] ** 2).sum(1))
            noise *= np.trace(gram[own, own] @ np.linalg.inv(gram)[own, own])
            kept = max(0, 1 - 1.5 * noise / (slopes[own] @ gram[own, own] @ slopes[own]))
            fits[~train, term] = z[~train] @ slopes[own] * kept
    plain = jax.jit(lambda y: ContrastPairs()(y, assignment, NU))(
        y - fits[:, 0] - sign * fits[:, 1]
    )
    effects = -2 * fits[:, 1]
    estimate = jax.jit(lambda y, x: CrossFitted()(y, assignment, NU, covariates=x))
    fit = estimate(y, x)
    np.testing.assert_allclose(fit.estimate, plain.estimate + effects.mean(), rtol=1e-6)
    np.testing.assert_allclose(fit.std_error**2, plain.std_error**2 + effects.var() / 44, rtol=1e-6)
    moved = estimate(y + 1e3, x @ [[2, 1], [0, -3]] + 7)
    chex.assert_trees_all_close(moved, fit, rtol=1e-6)
    check_grads(lambda y: estimate(y, x).std_error, (y,), order=1, modes=["rev"])
    redundant = estimate(y, np.column_stack([x, x.sum(1), 0 * y]))
    chex.assert_trees_all_close(redundant, fit, rtol=1e-6)


def test_balancing_reaches_the_floor_and_keeps_its_level():
    def outcome(x, arm, noise):
        return x.sum(1) + x[:, 1] ** 2 + (arm & 1) * x[:, 2] + noise / 2

    dgp = jt.dgps.FromFunction(outcome, arms=8, covariates=3, means=np.ones(8))
    design = BalancedTuples(8, embedding=lambda row: row[0], features="quadratic")
    study = jt.simulate(
        keys(1)[0], dgp, design, jt.contrasts.factorial(3, order=1), units=320, replications=1000
    )
    result = study.diagnose()
    assert (abs(result.coverage.value - 0.95) < 4 * result.coverage.mc_se).all()
    assert (abs(result.bias.value) < 4 * result.bias.mc_se).all()
    assert (result.mse.value < 1.25 * np.array([2, 1, 1]) / 320).all()


def test_what_is_refused():
    key, x = keys(1)[0], jnp.arange(16.0)
    with pytest.raises(ValueError, match="Balancing needs 4 blocks"):
        BalancedTuples(8)(key, x)
    with pytest.raises(ValueError, match="not draws of a balanced design"):
        jt.inference.randomization_p_value(key, x, BalancedTuples(2)(key, x), NU, draws=9)
    dgp, design, main = jt.dgps.TwoFactor(3), BalancedTuples(4), jt.contrasts.effect(2, 1)
    limit = jt.theory.variance_limit(dgp, design, main, "cross_fitted")
    assert limit == jt.theory.variance(dgp, jt.designs.MatchedTuples(4), main)
    with pytest.raises(ValueError, match="no theory for Tuples under BalancedTuples"):
        jt.theory.size(dgp, design, main, "tuples")


def test_a_real_experiment_from_design_to_analysis():
    x = RNG.normal(size=(162, 3))
    plan = jtn.design(x, 4, seed=1, balance=True, weights=[1, 1, 1])
    y = np.where(np.arange(162) == 5, np.nan, 3 * x.sum(1) + plan.arm + RNG.normal(size=162) / 4)
    columns, options = (y, plan.arm, plan.block), {"adjust": x, "missing": "available"}
    fit = jtn.analyze(*columns, adjustment="cross_fit", **options)
    assert plan.balance.gaps.max() < 0.1
    assert (abs(fit.estimate - [1, 2, 3]) < 4 * fit.std_error).all()
    assert fit.std_error.max() < 0.1
    with pytest.raises(ValueError, match="must redraw from the design"):
        jtn.analyze(*columns, adjustment="cross_fit", draws=9, seed=0, **options)
