"""Many contrasts at once, and randomization tests."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from statsmodels.stats.multitest import multipletests

import jaxtuples as jt
from jaxtuples import inference


@pytest.mark.parametrize(("ours", "theirs"), [("holm", "holm"), ("benjamini_hochberg", "fdr_bh")])
def test_adjusted_p_values_match_statsmodels(ours, theirs):
    p = np.array([0.04, 0.001, 0.9, 0.04, 0.3, 0.012])
    np.testing.assert_allclose(
        getattr(inference, ours)(p), multipletests(p, method=theirs)[1], 1e-6
    )


@pytest.mark.parametrize("correlation", [0.0, 0.7, 1.0])
def test_max_t_intervals_cover_together(x64, correlation):
    covariance = correlation + (1 - correlation) * np.eye(4)
    fit = jt.estimators.Estimate(jnp.zeros(4), jnp.ones(4), covariance=jnp.asarray(covariance))
    _, high = jax.jit(inference.simultaneous_interval)(fit)
    draws = np.random.default_rng(0).multivariate_normal(np.zeros(4), covariance, 400_000)
    assert (abs(draws) <= high).all(1).mean() == pytest.approx(0.95, abs=0.002)
    at_edge = jt.estimators.Estimate(high, fit.std_error, covariance=fit.covariance)
    np.testing.assert_allclose(jax.jit(inference.simultaneous_p_value)(at_edge), 0.05, atol=0.001)


@pytest.mark.parametrize("blocked", [True, False])
def test_randomization_p_value_is_the_enumerated_one_with_ties(x64, blocked):
    y = np.array([0.1, 0.3, 0.1, 0.3, 0.2, 0.2, 0.4, 0.7, 0.3, 0.1, 0.1, 0.3])
    stratum, arm = np.arange(12) // (2 if blocked else 4), np.arange(12) % 2
    if blocked:
        assignment = jt.designs.Assignment.from_blocks(
            np.arange(12).reshape(6, 2), arms=2, exchangeable=True
        )
    else:
        assignment = jt.designs.Assignment(
            arm, arms=2, stratum=stratum, strata=3, exchangeable=True
        )
    options = [set(itertools.permutations(arm[stratum == s])) for s in np.unique(stratum)]
    everything = np.array([np.concatenate(choice) for choice in itertools.product(*options)])
    sizes = [abs(stats.ttest_ind(y[a == 1], y[a == 0]).statistic) for a in [arm, *everything]]
    exact = np.mean(np.array(sizes[1:]) >= sizes[0] - 1e-9)
    p = inference.randomization_p_value(
        jax.random.key(0), y, assignment, np.array([-1, 1]), draws=20_000, estimator="robust"
    )
    assert p[0] == pytest.approx(exact, abs=4 * (0.25 / 20_000) ** 0.5)
