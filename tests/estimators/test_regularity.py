import itertools

import chex
import jax
import numpy as np
import pytest
from scipy import stats

import jaxtuples as jt
from jaxtuples.estimators import Experiment, regularity
from jaxtuples.estimators._blocked import _regularity

BLOCK, ARM = np.repeat([0, 1], [5, 6]), np.array([0, 0, 0, 1, 2, 0, 0, 1, 1, 1, 2])
Y = np.random.default_rng(0).lognormal(size=11) + 5 * BLOCK
NU = jt.contrasts.all_pairs(3)


def of(y):
    return regularity(
        Experiment(y, jt.designs.Assignment(ARM, arms=3, stratum=BLOCK, strata=2)), NU
    )


def test_skewness_is_that_of_the_estimate_over_all_shuffles(x64):
    orders = [set(itertools.permutations(ARM[block == BLOCK])) for block in (0, 1)]
    arms = np.array([np.concatenate(choice) for choice in itertools.product(*orders)])
    counts = np.array([[3, 1, 1], [2, 3, 1]])
    pull = counts.sum(1)[BLOCK] / counts[BLOCK, arms] / 11
    means = np.stack([((arms == arm) * pull) @ Y for arm in range(3)], 1)
    found = jax.jit(jax.vmap(of))(np.stack([Y, 7 - 3 * Y]))
    exact = stats.skew(means @ np.asarray(NU).T)
    chex.assert_trees_all_close(found.skewness, np.stack([exact, -exact]), rtol=1e-9)
    chex.assert_tree_all_finite(jax.jit(jax.grad(lambda y: of(y).skewness.sum()))(Y))


def test_joint_skewness_is_mardias(x64):
    variances, thirds = np.array([1.0, 2, 5, 3]), np.array([0.3, -1, 4, 2])
    nu = np.asarray(jt.contrasts.against_control(4))
    whitened = np.linalg.solve(np.linalg.cholesky(nu * variances @ nu.T), nu)
    moments = np.einsum("ad,bd,cd,d->abc", whitened, whitened, whitened, thirds)
    found = jax.jit(_regularity._joint_skewness)(variances, thirds)
    assert found == pytest.approx(np.sqrt((moments**2).sum() / 3))


@pytest.mark.parametrize("factors", [3, {"a": 2, "b": 3}])
def test_large_contrasts_need_no_matrix(x64, monkeypatch, factors):
    monkeypatch.setattr(_regularity, "_MOST_WEIGHTS", 0)
    contrast = jt.contrasts.factorial(factors)
    values, cubes = Y[None, : contrast.shape[1]], np.asarray(contrast).T ** 3
    found = jax.jit(lambda v: _regularity._cubed(contrast, v))(values)
    chex.assert_trees_all_close(found, (values @ cubes, values @ abs(cubes)), rtol=1e-9)
