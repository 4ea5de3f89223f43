import re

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
from jaxtuples.designs import Assignment
from jaxtuples.estimators import Pooled
from jaxtuples.estimators._pooled import _absorbing
from tests.helpers import blocked_experiment

pytestmark = pytest.mark.usefixtures("x64")
FACTORS = {"a": 3, "b": 2, "c": 2}
UNITS, BLOCKS = 60, 9


def layout(seed):
    """Incomplete blocks of any size, a covariate, a category and some missing outcomes."""
    rng = np.random.default_rng(seed)
    arm = rng.permutation(np.arange(UNITS) % 12)
    frame = pd.DataFrame(dict(zip(FACTORS, np.unravel_index(arm, (3, 2, 2)), strict=True)))
    frame = frame.assign(arm=arm, block=rng.integers(BLOCKS, size=UNITS), x=rng.normal(size=UNITS))
    frame["kind"] = rng.integers(3, size=UNITS)
    frame["y"] = 100 + frame.a + frame.block + frame.x + rng.normal(size=UNITS)
    frame.loc[rng.choice(UNITS, 3), "y"] = np.nan
    return frame


@jax.jit
def adjusted(y, arm, block, x):
    contrast = jt.contrasts.factorial(FACTORS, order=2)
    estimator = Pooled(model=contrast, adjust=["x", "kind", "kind", "kind"])
    assignment = Assignment(arm, arms=12, stratum=block, strata=BLOCKS)
    return estimator(y, assignment, contrast, covariates=x, weights=~jnp.isnan(y))


def columns(frame):
    x = np.column_stack([frame.x, np.eye(3)[frame.kind]])
    return frame.y.to_numpy(), frame.arm.to_numpy(), frame.block.to_numpy(), x


@pytest.mark.parametrize("seed", range(6))
def test_random_layouts_agree_with_statsmodels(seed):
    frame = layout(seed)
    fit = adjusted(*columns(frame))
    terms = "(C(a, Sum) + C(b, Sum) + C(c, Sum))**2"
    theirs = ols(f"y ~ C(block) + x + C(kind) + {terms}", frame).fit()
    seen = frame.dropna().assign(row=lambda rows: range(len(rows)))
    of_arms = theirs.model.exog[seen.groupby("arm").row.first()]
    of_arms = of_arms * ["Sum" in name for name in theirs.params.index]
    test = theirs.t_test(np.asarray(jt.contrasts.factorial(FACTORS, order=2)) @ of_arms)
    assert fit.status == jt.Status.OK
    np.testing.assert_allclose(fit.estimate, test.effect, atol=1e-9)
    np.testing.assert_allclose(fit.std_error, test.sd)
    np.testing.assert_allclose(fit.df, theirs.df_resid)
    table = anova_lm(theirs, typ=3).rename(
        index=lambda name: re.sub(r"C\((\w+)[^)]*\)", r"\1", name)
    )
    table = table.loc[list(fit.anova.terms)]
    found = (fit.anova.sum_of_squares, fit.anova.df, fit.anova.statistic, fit.anova.p_value)
    np.testing.assert_allclose(np.column_stack(found), table, rtol=1e-7)
    blocks = anova_lm(ols("y ~ C(block)", frame).fit()).iloc[0]
    np.testing.assert_allclose(
        [fit.anova.block_df, fit.anova.block_sum_of_squares], [blocks.df, blocks.sum_sq]
    )


def test_row_order_and_a_constant_change_nothing():
    frame = layout(0)
    other = frame.assign(y=frame.y + 1e6, block=BLOCKS - 1 - frame.block).iloc[::-1]
    chex.assert_trees_all_close(adjusted(*columns(frame)), adjusted(*columns(other)), atol=1e-7)


def test_tiles_give_the_same(monkeypatch):
    monkeypatch.setattr(_absorbing, "_FEWEST_ROWS", 1)
    monkeypatch.setattr(_absorbing, "_ENTRIES_AT_ONCE", 100)
    y, arm, block, x = columns(layout(1))
    contrast = jt.contrasts.factorial(FACTORS, order=2)
    tiled = Pooled(model=contrast, adjust=True)(
        y,
        Assignment(arm, arms=12, stratum=block, strata=BLOCKS),
        contrast,
        covariates=x,
        weights=y > 0,
    )
    monkeypatch.undo()
    whole = adjusted(y, arm, block, x)
    chex.assert_trees_all_close(tiled.covariance, whole.covariance, atol=1e-10)
    chex.assert_trees_all_close(tiled.estimate, whole.estimate, atol=1e-10)


def test_equal_blocks_are_the_two_way_analysis_under_vmap_and_grad():
    y, assignment = blocked_experiment(5, (2, 1, 1))
    contrast = jt.contrasts.against_control(3)

    def summary(y):
        fit = Pooled()(y, assignment, contrast)
        return jnp.array([*fit.estimate, *fit.std_error, jt.inference.wald(fit).p_value])

    def both(y):
        return summary(y), jax.grad(lambda y: summary(y)[2])(y)

    found, slopes = jax.jit(jax.vmap(both))(np.stack([y, y + 1e-6 * np.eye(20)[3]]))
    frame = pd.DataFrame({"y": y, "arm": assignment.arm, "block": assignment.block})
    theirs = ols("y ~ C(block) + C(arm)", frame).fit()
    expected = [*theirs.params[-2:], *theirs.bse[-2:], anova_lm(theirs).iloc[1, -1]]
    np.testing.assert_allclose(found[0], expected)
    np.testing.assert_allclose(slopes[0, 3], (found[1, 2] - found[0, 2]) / 1e-6, rtol=1e-4)


def test_only_connected_arms_are_compared():
    arm, block = np.array([0, 1, 1, 2, 0, 2, 3, 4, 3, 4]), np.arange(10) // 2
    y = np.random.default_rng(0).normal(size=10)
    assignment = Assignment(arm, arms=5, stratum=block, strata=5)
    fit = Pooled()(y, assignment, pairs := jt.contrasts.all_pairs(5))
    kept = [name for name, is_kept in zip(pairs.names, fit.is_estimable, strict=True) if is_kept]
    assert kept == ["arm_1 - arm_0", "arm_2 - arm_0", "arm_2 - arm_1", "arm_4 - arm_3"]
    assert fit.status == jt.Status.INESTIMABLE
    blocks, both = np.eye(5)[block], np.column_stack([np.eye(5)[block], np.eye(5)[arm]])
    left = [((y - x @ np.linalg.lstsq(x, y)[0]) ** 2).sum() for x in (blocks, both)]
    assert (fit.anova.df.tolist(), fit.anova.error_df.tolist()) == ([3], [2])
    np.testing.assert_allclose(fit.anova.sum_of_squares, left[0] - left[1])


def test_lenths_error_is_the_formula_on_the_effects_that_blocks_keep():
    blocks, arm, every = 2, np.arange(16), jt.contrasts.factorial(4)
    y = np.random.default_rng(blocks).normal(size=16) + 5 * (arm & 1)
    assignment = Assignment(arm, arms=16, stratum=np.bitwise_count(arm) % blocks, strata=2)
    fit = Pooled()(y, assignment, jt.contrasts.factorial(4, order=1))
    sizes = np.abs(np.asarray(every) @ y)[: 16 - blocks]
    error = 1.5 * np.median(sizes[sizes < 2.5 * 1.5 * np.median(sizes)])
    assert fit.status == jt.Status.OK
    assert fit.anova.is_lenth.all()
    np.testing.assert_allclose(fit.std_error, error)
    np.testing.assert_allclose(fit.df, len(sizes) / 3)
    np.testing.assert_allclose(
        fit.anova.p_value[0], 2 * stats.t.sf(sizes[0] / error, len(sizes) / 3)
    )


def test_failures_have_a_status():
    assignment, y = Assignment(np.arange(8), arms=8), np.arange(8.0) ** 2

    def status(y=y, contrast=None, **given):
        contrast = np.eye(8)[1] - np.eye(8)[0] if contrast is None else contrast
        given.setdefault("weights", np.ones(8))
        return Pooled()(y, assignment, contrast, **given).status

    assert status() == jt.Status.NO_ERROR_LEFT
    assert status(weights=np.arange(8) + 1) == jt.Status.UNEQUAL_WEIGHTS
    assert status(weights=np.arange(8) > 0) == jt.Status.INESTIMABLE
    assert status(contrast=np.eye(8)[1]) == jt.Status.NOT_A_DIFFERENCE
    assert status(y=np.where(y > 9, np.nan, y)) == jt.Status.NOT_FINITE
    with pytest.raises(ValueError, match="needs covariates"):
        Pooled(adjust=True)(y, assignment, jt.contrasts.factorial(3))
    with pytest.raises(ValueError, match=r"design\.effects"):
        Pooled(model=jt.contrasts.factorial(4))(y, assignment, jt.contrasts.factorial(3))


def test_main_effects_of_a_billion_cells():
    factors = dict.fromkeys("abcdefghi", 10)
    levels = np.random.default_rng(0).integers(10, size=(9, 200))
    y = levels[0] + 3.0 * (levels[8] == 2)
    assignment = Assignment(np.ravel_multi_index(levels, (10,) * 9), arms=10**9)
    main = jt.contrasts.factorial(factors, order=1)
    effects = dict(zip(main.names, Pooled(model=main)(y, assignment, main).estimate, strict=True))
    found = [effects[name] for name in ("a[7]", "i[2]", "e[1]")]
    np.testing.assert_allclose(found, [7, 3, 0], atol=1e-9)
