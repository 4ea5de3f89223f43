"""Least squares for designs without blocks."""

import jax
import numpy as np
import pytest
import statsmodels.api as sm

import jaxtuples as jt
from jaxtuples.estimators import Regression
from jaxtuples.estimators._adjustment._regression import _columns

UNITS, CONTRAST = 90, np.array([[-1.0, 1, 0], [1, 1, -2]])
pytestmark = pytest.mark.usefixtures("x64")


@jax.jit
def fit(y, arm, x, weights):
    return Regression()(
        y, jt.designs.Assignment(arm, arms=3), CONTRAST, covariates=x, weights=weights
    )


def data(rank):
    """Four columns, of which only `rank` are independent."""
    rng = np.random.default_rng(rank)
    x, arm = rng.lognormal(size=(UNITS, rank)), rng.permutation(UNITS) % 3
    y = x.sum(1) + arm * x[:, 0] + (1 + arm) * rng.normal(size=UNITS)
    return y, arm, x @ rng.normal(size=(rank, 4)), x


@pytest.mark.parametrize("missing", [0, 7])
def test_own_slopes_give_lins_estimate_with_hc2_and_the_spread_of_effects(missing):
    y, arm, columns, x = data(2)
    seen = np.arange(UNITS) >= missing
    found = fit(np.where(seen, y, np.nan), arm, columns, 1.0 * seen)
    rows = sm.add_constant(x[seen] - x[seen].mean(0))
    each = [sm.OLS(y[seen][arm[seen] == d], rows[arm[seen] == d]).fit() for d in range(3)]
    effects = rows @ np.transpose([one.params for one in each]) @ CONTRAST.T
    variance = CONTRAST**2 @ [one.HC2_se[0] ** 2 for one in each] + effects.var(0) / seen.sum()
    np.testing.assert_allclose(found.estimate, effects.mean(0), rtol=1e-6)
    np.testing.assert_allclose(found.std_error**2, variance, rtol=1e-5)


def test_with_few_units_for_each_column_the_arms_share_their_slopes():
    y, arm, columns, x = data(4)
    found, rows = fit(y, arm, columns, np.ones(UNITS)), np.hstack([np.eye(3)[arm], x])
    ols = sm.OLS(y, rows).fit()
    noise = ols.resid**2 / (1 - ols.get_influence().hat_matrix_diag)
    direct = CONTRAST[:, arm] / 30
    through_slopes = CONTRAST @ np.linalg.pinv(rows)[:3] - direct
    np.testing.assert_allclose(found.estimate, CONTRAST @ ols.params[:3], rtol=1e-6)
    np.testing.assert_allclose(found.std_error**2, (direct**2 + through_slopes**2) @ noise, 1e-5)
    assert (found.df <= ols.df_resid).all()


def test_the_order_of_rows_and_the_origins_do_not_matter():
    (y, arm, x, _), order = data(2), np.random.default_rng(0).permutation(UNITS)
    first = fit(y, arm, x, np.ones(UNITS))
    second = fit(y[order] + 1e3, arm[order], 50 * x[order] - 7, np.full(UNITS, 2.0))
    for name in ("estimate", "std_error", "df"):
        np.testing.assert_allclose(getattr(second, name), getattr(first, name), rtol=1e-5)


def test_no_residuals_are_a_failure():
    y, arm, x, _ = data(4)
    seven = np.concatenate([np.flatnonzero(arm == d)[: 2 + (d == 0)] for d in range(3)])
    weights = 1.0 * np.isin(np.arange(UNITS), seven)
    assert fit(y, arm, x, weights).status == jt.Status.TOO_MANY_COVARIATES


def test_the_gradient_is_that_of_finite_differences():
    (y, arm, x, _), rng = data(4), np.random.default_rng(0)
    dy, dx = rng.normal(size=y.shape), rng.normal(size=x.shape)

    def t(step):
        found = fit(y + step * dy, arm, x + step * dx, np.ones(UNITS))
        return found.estimate[0] / found.std_error[0]

    np.testing.assert_allclose(jax.jit(jax.grad(t))(0.0), (t(1e-5) - t(-1e-5)) / 2e-5, rtol=1e-4)


def test_what_was_balanced_joins_the_covariates_only_where_units_allow():
    def width(balanced):
        drawn = jt.designs.Assignment(np.arange(40) % 2, arms=2, balanced=np.ones((40, balanced)))
        experiment = jt.estimators.Experiment(np.ones(40), drawn, np.ones((40, 1)))
        return _columns(experiment).shape[1]

    assert (width(3), width(4)) == (4, 1)


def test_blocks_and_absent_covariates_are_refused():
    pairs = jt.designs.Assignment.from_blocks(np.arange(8).reshape(4, 2), arms=2)
    with pytest.raises(ValueError, match=r"Adjusted\(Blocked"):
        Regression()(np.ones(8), pairs, [-1, 1], covariates=np.ones(8))
    with pytest.raises(ValueError, match="covariates="):
        Regression()(np.ones(8), jt.designs.Assignment(np.arange(8) % 2, arms=2), [-1, 1])
