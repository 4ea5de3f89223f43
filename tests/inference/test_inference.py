import jax
import numpy as np
import pytest
import statsmodels.api as sm

import jaxtuples as jt
from tests.helpers import blocked_experiment


@pytest.fixture
def fits(x64):
    y, assignment = blocked_experiment(12, (1, 1, 1, 1))
    regressors = sm.add_constant(np.eye(4)[assignment.arm, 1:], prepend=False)
    ours = jax.jit(jt.estimators.Robust())(y, assignment, jt.contrasts.against_control(4))
    return ours, sm.OLS(y, regressors).fit(cov_type="HC0")


def test_intervals_and_p_values_match_statsmodels(fits):
    ours, theirs = fits
    interval = jt.inference.interval(ours, alpha=0.1)
    np.testing.assert_allclose(np.transpose(interval), theirs.conf_int(0.1)[:3], rtol=1e-10)
    np.testing.assert_allclose(jt.inference.p_value(ours), theirs.pvalues[:3], rtol=1e-10)


def test_wald_matches_statsmodels(fits):
    ours, theirs = fits
    psi, null = np.array([[1, -1, 0], [0, 2, 1]]), np.array([0.5, 7])
    expected = theirs.wald_test((np.pad(psi, ((0, 0), (0, 1))), null), scalar=True)
    test = jax.jit(lambda fit: jt.inference.wald(fit, psi, null=null))(ours)
    np.testing.assert_allclose(test.statistic, expected.statistic, rtol=1e-10)
    np.testing.assert_allclose(test.p_value, expected.pvalue, rtol=1e-10)


def test_a_rank_deficient_hypothesis_is_named(fits):
    with pytest.raises(ValueError, match="rank deficient: 2 restrictions have rank 1"):
        jt.inference.wald(fits[0], [[1, 1, 0], [2, 2, 0]])
    with pytest.raises(ValueError, match=r"shape \(restrictions, 3\)"):
        jt.inference.wald(fits[0], [1, 1])


def test_redundant_contrasts_are_reported():
    y, assignment = blocked_experiment(12, (1, 1, 1))
    fit = jax.jit(jt.estimators.Tuples())(y, assignment, jt.contrasts.all_pairs(3))
    assert jt.inference.wald(fit).status == jt.Status.SINGULAR


def test_constant_outcomes_give_no_nan():
    y, assignment = blocked_experiment(4, (1, 1))
    fit = jax.jit(lambda y: jt.estimators.Tuples()(y, assignment, [-1, 1]))(0 * y + 3)
    assert jt.inference.p_value(fit) == 1
