"""Covariate adjustment, attrition and clusters."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm

import jaxtuples as jt
from jaxtuples import estimators
from tests.helpers import blocked_experiment

NU = np.array([[-1.0, 1, 0], [-1, 0, 1]])


def test_adjustment_is_the_formula_on_residuals_with_a_slope_for_each_contrast(x64):
    y, assignment = blocked_experiment(20, (1, 1, 1))
    x, members = np.random.default_rng(1).normal(size=(60, 2)), np.asarray(assignment.members)
    y, tables = y + x @ [1, -2], []
    for nu in NU:
        gaps = sm.add_constant(np.einsum("jdp,d->jp", x[members], nu))
        slopes = sm.OLS(y[members] @ nu, gaps).fit().params[1:]
        tables.append((y - (x - x.mean(0)) @ slopes)[members])
    per_block = np.array([table @ nu for table, nu in zip(tables, NU, strict=True)])
    steps = np.array(
        [(table[::2] - table[1::2]) * nu for table, nu in zip(tables, NU, strict=True)]
    )
    noise = np.einsum("apd,bpd->ab", steps, steps) / 20
    expected = (np.cov(per_block, ddof=0) / 3 + 2 / 3 * noise) / 20
    estimate = jax.jit(lambda x: estimators.Adjusted()(y, assignment, NU, covariates=x))
    fit = estimate(x)
    np.testing.assert_allclose(fit.estimate, per_block.mean(1), rtol=1e-10)
    np.testing.assert_allclose(fit.covariance, expected, rtol=1e-9)
    np.testing.assert_allclose(fit.std_error**2, np.diag(expected), rtol=1e-9)
    chex.assert_trees_all_close(estimate(np.column_stack([x, x.sum(1), 0 * y])), fit, atol=1e-9)


def test_a_covariate_that_is_constant_within_blocks_changes_nothing(x64):
    y, assignment = blocked_experiment(20, (3, 1, 1))
    x, nu = np.sqrt(np.asarray(assignment.block) + 0.1), [-1, 1 / 3, 2 / 3]
    adjusted = jax.jit(lambda: estimators.Adjusted()(y, assignment, nu, covariates=x))()
    chex.assert_trees_all_close(adjusted, jax.jit(lambda: estimators.Tuples()(y, assignment, nu))())


@pytest.mark.parametrize(
    ("estimator", "kind"),
    [
        (estimators.Robust(hc=1), "HC1"),
        (estimators.FixedEffects(), "HC1"),
        (estimators.BlockCluster(), "cluster"),
    ],
)
def test_regressions_on_available_units_match_statsmodels(x64, estimator, kind):
    y, assignment = blocked_experiment(15, (2, 1, 1))
    arm, block = np.asarray(assignment.arm), np.asarray(assignment.block)
    seen = (np.random.default_rng(0).uniform(size=60) > 0.25) & (block != 3)
    dummies = np.delete(np.eye(15), 3, 1)[block]
    others = dummies if isinstance(estimator, estimators.FixedEffects) else np.ones(60)
    options = {"groups": block[seen]} if kind == "cluster" else None
    model = sm.OLS(y[seen], np.column_stack([np.eye(3)[arm, 1:], others])[seen])
    expected = model.fit(cov_type=kind, cov_kwds=options)
    fit = jax.jit(lambda y: estimator(y, assignment, NU, weights=seen))(np.where(seen, y, np.nan))
    np.testing.assert_allclose(fit.estimate, expected.params[:2], rtol=1e-10)
    np.testing.assert_allclose(fit.covariance, expected.cov_params()[:2, :2], rtol=1e-10)


class Weighted(jt.dgps.Process):
    """Blocks match the first covariate. The second predicts; the third sets the weights."""

    clustered: bool
    arms = 3
    source = jt.dgps.Gaussian(3)

    def outcomes(self, sample, arm):
        x = sample.covariates
        return x[:, 0] * (1 + arm) + 2 * x[:, 1] + arm * x[:, 2] + sample.noise

    def weights(self, sample, arm):
        hidden = sample.covariates[:, 2]
        return jnp.ceil(5 * jnp.exp(hidden / 2)) if self.clustered else (hidden > -0.5) * 1.0


def test_coverage_under_attrition_clusters_and_adjustment():
    studies = jt.simulate(
        jax.random.key(0),
        {"attrition": Weighted(False), "clusters": Weighted(True)},
        jt.designs.MatchedTuples((2, 1, 1), embedding=lambda row: row[0]),
        NU,
        estimator={"plain": "tuples", "adjusted": estimators.Adjusted()},
        units=1200,
        replications=2000,
    )
    for name, result in studies.diagnose(baseline="plain").items():
        assert (abs(result.coverage.value - 0.95) < 4 * result.coverage.mc_se).all(), name
        assert name[1] == "plain" or (result.mse_ratio.value < 0.6).all()
