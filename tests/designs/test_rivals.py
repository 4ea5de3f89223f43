"""The Gram-Schmidt walk and minimization."""

import itertools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxtuples as jt
from jaxtuples.designs import GramSchmidtWalk, Minimization
from jaxtuples.designs._minimization import _quantiles
from jaxtuples.designs._walk import walk
from tests.helpers import keys


def test_the_walk_has_the_covariances_that_enumeration_gives():
    rows, rng = np.float32([(1, 0), (0.8, 0.6), (0, 1), (-0.6, 0.8)]), np.random.default_rng(0)
    orders, coins = rng.random((20_000, 4)).argsort(1), rng.random((20_000, 4), np.float32)
    ends = jax.jit(jax.vmap(lambda x, coins: walk(x.T, jnp.ones(2), 0, coins)))(rows[orders], coins)
    z = np.take_along_axis(np.asarray(ends), orders.argsort(1), 1)
    np.testing.assert_allclose(np.abs(z), 1, atol=1e-5)
    np.testing.assert_allclose(z[:, 0] @ z / len(z), [1, -0.4, 0, 0.3], atol=4 / len(z) ** 0.5)


def test_each_step_of_the_walk_solves_its_constrained_least_squares(x64):
    units, ridge, rng = 141, 0.25, np.random.default_rng(1)
    x, coins = rng.normal(size=(units, 3)) / 4, rng.random(units - 1)
    z = np.full(units, -1 / 3)
    for coin in coins:
        if not len(alive := np.flatnonzero(np.abs(z) < 1 - 1e-9)):
            break
        pivot, rest, u = alive[0], alive[1:], np.zeros(units)
        gram, ones = ridge * np.eye(len(rest)) + x[rest] @ x[rest].T, np.ones((len(rest), 1))
        system = np.block([[gram, ones], [ones.T, 0]])
        u[pivot], u[rest] = 1, np.linalg.solve(system, np.r_[-x[rest] @ x[pivot], -1])[:-1]
        a, b = (np.min((np.sign(way[alive]) - z[alive]) / way[alive]) for way in (u, -u))
        z += u * (a if coin < b / (a + b) else -b)
    columns, ridges = np.vstack([x.T, np.ones(units)]), np.r_[[ridge] * 3, 0]
    np.testing.assert_allclose(jax.jit(walk)(columns, ridges, -1 / 3, coins), z, atol=1e-6)
    assert (z > 0).sum() == units // 3


def test_the_walk_gives_equal_arms_exact_chances_and_balance():
    x = np.random.default_rng(0).normal(size=(30, 2)).astype(np.float32)
    draw = jax.jit(
        jax.vmap(lambda key, x, phi: GramSchmidtWalk(3, robustness=phi)(key, x), (0, None, None))
    )

    def imbalance(x, robustness):
        drawn = draw(keys(1500), x, robustness)
        is_in = np.asarray(drawn.arm)[..., None] == np.arange(3)
        assert not drawn.status.any()
        assert (is_in.sum(1) == 10).all()
        assert stats.chisquare(is_in.sum(0), axis=1).pvalue.min() > 1e-5
        gaps = np.einsum("rua,u->ra", is_in, x[:, 0]) @ [[1, 1, 0], [-1, 0, 1], [0, -1, -1]]
        return gaps.var(0) / (20 * x[:, 0].var(ddof=1))  # Complete randomization gives 1.

    np.testing.assert_allclose(imbalance(x, 0.999), 1, atol=0.15)
    assert (imbalance(x, 0.001) < imbalance(x, 0.5)).all()
    assert (imbalance(x, 0.5) < 0.45).all()
    assert (imbalance(x[:, [0, 0]], 0.5) < 0.45).all()
    imbalance(np.where(np.arange(30)[:, None] == 4, np.float32(1e4), x), 0.001)
    assert (draw(keys(1500), 0 * x, 0.5).arm.sum(1) == 30).all()
    assert (draw(keys(1500), x * np.float32([1, np.nan]), 0.5).status == jt.Status.NOT_FINITE).all()


def test_minimization_draws_each_sequence_as_often_as_the_published_rule():
    x, chance = np.array([[0, 0], [0, 1], [1, 1], [0, 1]]), 0.7

    def chances(earlier):
        same = x[: len(earlier)] == x[len(earlier)]
        counts = np.eye(3)[list(earlier)].T @ same
        imbalance = [(counts + np.eye(3)[:, [arm]]).var(0).sum() for arm in range(3)]
        is_best = np.isclose(imbalance, min(imbalance))
        first = is_best / is_best.sum()
        return first * chance + (1 - first) * (1 - chance) / 2

    paths = np.array(list(itertools.product(range(3), repeat=4)))
    exact = np.array([np.prod([chances(p[:i])[p[i]] for i in range(4)]) for p in paths])
    np.testing.assert_allclose(np.einsum("p,pua->ua", exact, np.eye(3)[paths]), 1 / 3)
    design = Minimization(3, chance=chance, cuts=0.5)
    arms = jax.jit(jax.vmap(lambda key: design(key, x).arm))(keys(20_000))
    seen = np.bincount(np.asarray(arms) @ [27, 9, 3, 1], minlength=81)
    assert stats.chisquare(seen, 20_000 * exact).pvalue > 1e-4


def test_later_arrivals_change_no_earlier_arm():
    x, key = np.random.default_rng(0).normal(size=(40, 2)), jax.random.key(3)
    design = Minimization(2, chance=1, cuts=[[-1, 1], [0, np.inf]])
    draw = jax.jit(lambda x: design(key, x))
    whole, first, missing = draw(x), design(key, x[:1]), draw(x * [1, np.nan])
    chex.assert_trees_all_equal(first.arm, whole.arm[:1])
    chex.assert_trees_all_equal(design(key, x[:19]).arm, whole.arm[:19])
    levels = np.column_stack([abs(x[:, 0]) < 1, x[:, 0] >= 1, x[:, 1] >= 0, np.zeros(40)])
    np.testing.assert_array_equal(whole.balanced, levels)
    assert np.abs((2 * np.asarray(whole.arm) - 1) @ levels).max() <= 2
    assert missing.status == jt.Status.NOT_FINITE


def test_levels_are_quantiles_and_keep_a_rare_category():
    columns = [np.arange(12), [0] * 11 + [1], [0] + [1] * 11, [0] * 10 + [1, 2], [5] * 12]
    cuts = jax.jit(jax.vmap(lambda column: _quantiles(column, 3)))(np.float32(columns))
    np.testing.assert_array_equal(cuts, [[4, 8], [1, np.inf], [1, np.inf], [1, 2], [np.inf] * 2])


def test_shuffles_are_refused_and_the_advice_gives_a_test():
    x, design = np.random.default_rng(0).normal(size=(40, 2)), Minimization(2)
    drawn = design(jax.random.key(0), x)
    arguments = jax.random.key(1), x.sum(1) + x[:, 0] ** 2 + 9 * drawn.arm, drawn, [-1, 1]
    with pytest.raises(ValueError, match=r"not draws of Minimization.*design="):
        jt.inference.randomization_p_value(*arguments, draws=19)
    p = jt.inference.randomization_p_value(*arguments, draws=19, design=design, covariates=x)
    np.testing.assert_allclose(p, 0.05)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: GramSchmidtWalk((2, 1)), "equal size.*BalancedTuples"),
        (lambda: GramSchmidtWalk(2, robustness=1), "below 1"),
        (lambda: GramSchmidtWalk(2, features="cubic"), "quadratic"),
        (lambda: GramSchmidtWalk(2)(jax.random.key(0), np.zeros(5)), "5"),
        (lambda: Minimization((2, 1)), "equal size"),
        (lambda: Minimization(3, chance=0.3), "between 1/3 and 1"),
        (lambda: Minimization(2, cuts=[0], quantiles=2), "not both"),
        (lambda: Minimization(2, cuts=[[0, 1], [0]]), "padded with inf"),
        (lambda: Minimization(2, cuts=[np.nan]), "padded with inf"),
        (lambda: Minimization(2, cuts=[[0], [1]])(jax.random.key(0), np.eye(3)), "2 rows"),
    ],
)
def test_bad_settings_are_explained(build, message):
    with pytest.raises(ValueError, match=message):
        build()
