import chex
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.formula.api import ols
from statsmodels.stats.anova import anova_lm

import jaxtuples as jt
from jaxtuples.designs import SplitPlot
from jaxtuples.estimators import Blocked, Pooled
from tests.helpers import keys

FACTORS = {"unit": 2, "whole": 3}


def test_chances_are_equal_and_both_levels_are_matched():
    cluster = np.repeat(np.arange(7), [3, 4, 2, 5, 4, 1, 4])
    x = 10.0 * cluster + np.random.default_rng(0).uniform(size=len(cluster))
    design = SplitPlot(FACTORS, cluster_factors="whole", cluster=cluster, method="sort")
    drawn = jax.jit(jax.vmap(lambda key: design(key, x)))(keys(3000))
    unit, whole = np.divmod(np.asarray(drawn.arm), 3)
    first = np.searchsorted(cluster, np.arange(7))
    assert not drawn.status.any()
    assert (whole == whole[:, first][:, cluster]).all()
    counts = (np.asarray(drawn.arm)[:, :, None] == np.arange(6)).sum(0)
    assert stats.chisquare(counts, axis=1).pvalue.min() > 1e-4
    assert (np.abs(np.add.reduceat(2 * unit - 1, first, 1)) == np.bincount(cluster) % 2).all()
    in_order = first[1] + np.argsort(x[cluster == 1])
    assert (unit[:, in_order].reshape(-1, 2).sum(1) == 1).all()
    for block, arm in zip(np.asarray(drawn.stratum)[:20, first], whole[:20, first], strict=True):
        assert block[block < 2].tolist() == [0, 0, 0, 1, 1, 1]
        assert sorted(arm[block == 0]) == sorted(arm[block == 1]) == [0, 1, 2]


def test_each_effect_has_the_error_of_its_level(x64):
    rng, contrast = np.random.default_rng(0), jt.contrasts.factorial(FACTORS)
    x, cluster = rng.normal(size=48), np.arange(48) // 4
    y = rng.normal(size=48) + 3 * rng.normal(size=12)[cluster]

    @jax.jit
    def run(y):
        drawn = SplitPlot(FACTORS, cluster_factors=2, cluster=4)(jax.random.key(0), x)
        metric = Blocked()(2 * y, drawn, contrast, per=jnp.full(48, 2.0))
        return drawn, Pooled()(y, drawn, contrast), Blocked()(y, drawn, contrast), metric

    drawn, pooled, default, metric = run(y)
    unit, whole = np.divmod(np.asarray(drawn.arm), 3)
    frame = pd.DataFrame({"y": y, "unit": unit, "whole": whole, "cluster": cluster})
    frame["block"] = drawn.stratum
    upper = anova_lm(ols("y ~ C(block) + C(whole)", frame.groupby("cluster").mean()).fit())
    signed = frame.assign(sign=2 * unit - 1)
    lower = anova_lm(ols("y ~ C(cluster) + sign + sign:C(whole, Sum)", signed).fit())
    assert pooled.anova.terms == ("unit", "whole", "unit:whole")
    np.testing.assert_allclose(
        pooled.anova.statistic, [lower.F.iloc[1], upper.F.iloc[1], lower.F.iloc[2]]
    )
    np.testing.assert_allclose(pooled.anova.error_df, [lower.df.iloc[-1], upper.df.iloc[-1]])
    np.testing.assert_allclose(pooled.anova.sum_of_squares[1], 4 * upper.sum_sq.iloc[1])

    table = frame.groupby(["block", "unit", "whole"]).y.mean().to_numpy().reshape(4, 2, 3)
    by_block = table.reshape(4, 6) @ np.asarray(contrast).T
    errors, common = stats.sem(by_block), contrast.names.index("unit")
    errors[common] = np.linalg.norm(stats.sem(table[:, 1] - table[:, 0])) / 3
    np.testing.assert_allclose([default.estimate, pooled.estimate], [by_block.mean(0)] * 2)
    np.testing.assert_allclose(default.std_error, errors)
    np.testing.assert_allclose(np.diag(default.covariance), errors**2)
    np.testing.assert_allclose(default.df, np.where(np.arange(5) == common, 9, 3))
    chex.assert_trees_all_close(metric, default, atol=1e-12)
    chex.assert_trees_all_close(run(y + 1e6)[1:3], (pooled, default), atol=1e-6)


def test_level_with_eight_clusters():
    def outcomes(x, arm, noise):
        return x[:, 0] + noise[:, 0] + jnp.repeat(noise[::4, 1], 4)

    dgp = jt.dgps.FromFunction(outcomes, arms=4, noises=2, means=np.zeros(4))
    design, contrast = SplitPlot(2, cluster_factors=1, cluster=4), jt.contrasts.factorial(2)
    study = jt.simulate(jax.random.key(0), dgp, design, contrast, units=32, replications=4000)
    missed = np.abs(study.estimate) > stats.t.isf(0.025, np.asarray(study.df)) * study.std_error
    assert 0.03 < missed.mean(0).min() <= missed.mean(0).max() < 0.065


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cluster_factors": [1, 2]}, "but not all"),
        ({"cluster": np.arange(12) // 4}, "these 3 do not fill"),
        ({"cluster": np.arange(12)}, "no cluster has that many"),
        ({"strata": np.arange(16) % 2}, "one stratum"),
    ],
)
def test_bad_designs_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        SplitPlot(2, **{"cluster_factors": 1, "cluster": 4} | options)


@pytest.mark.parametrize(
    "estimator", [jt.estimators.Robust(), jt.estimators.Stratified(), Blocked("robust")]
)
def test_estimators_that_ignore_the_clusters_are_refused(estimator):
    def run(x):
        drawn = SplitPlot(2, cluster_factors=1, cluster=4)(jax.random.key(0), x)
        return estimator(x, drawn, jt.contrasts.factorial(2))

    with pytest.raises(ValueError, match="split plot"):
        jax.eval_shape(run, np.zeros(16))
