import chex
import jax
import numpy as np
import pytest
from scipy import linalg, stats

import jaxtuples as jt
from benchmarks.timings import yardstick
from tests.helpers import blocked_experiment


@pytest.mark.parametrize(("blocks", "counts"), [(10, (1, 1, 1)), (7, (2, 1, 1))])
def test_contrast_pairs_is_its_formula(x64, blocks, counts):
    y, assignment = blocked_experiment(blocks, counts)
    slots, size = y[assignment.members], sum(counts)
    c = slots[:, -1] - slots[:, : counts[0]].mean(1)
    pairs = c[[(j, j + 1) if j + 1 < blocks else (j - 1, j) for j in range(0, blocks, 2)],]
    a1 = (1 - 1 / (2 * size)) * np.mean((pairs[:, 0] - pairs[:, 1]) ** 2 / 2)
    a2 = 2 * pairs.mean(1).var(ddof=1) / (2 * size)
    df = (a1 + a2) ** 2 / (a1**2 / len(pairs) + a2**2 / (len(pairs) - 1))
    fit = jax.jit(lambda y: jt.estimators.ContrastPairs()(y, assignment, [-1, 0, 1]))(y)
    error = np.sqrt((a1 + a2) / blocks)
    np.testing.assert_allclose([fit.std_error[0], fit.df[0]], [error, df], rtol=1e-10)
    expected = 2 * stats.t.sf(abs(c.mean()) / error, df)
    np.testing.assert_allclose(jt.inference.p_value(fit), expected, rtol=1e-8)


@pytest.mark.parametrize("variance", ["tuples", "contrast_pairs"])
@pytest.mark.parametrize(("factors", "replicates"), [(3, 2), (7, 1)])
def test_all_effects_match_the_written_out_contrasts(x64, variance, factors, replicates):
    arms = 2**factors
    y, assignment = blocked_experiment(5, (replicates,) * arms)
    nu = linalg.hadamard(arms)[1:, ::-1] * 2 / arms
    estimator = jt.estimators.Tuples() if variance == "tuples" else jt.estimators.ContrastPairs()
    expected = jax.jit(lambda y: estimator(y, assignment, nu))(y)
    fit = jt.factorial_effects(y[assignment.members].reshape(5, arms, -1), variance=variance)
    for field in ("estimate", "std_error", "df", "covariance"):
        chex.assert_trees_all_close(getattr(fit, field), getattr(expected, field), atol=1e-9)


def test_sixteen_factors_match_numpy_butterflies(x64):
    table = np.random.default_rng(0).normal(size=(4, 2**16))
    fit = jt.factorial_effects(table)
    np.testing.assert_allclose(
        [fit.estimate, fit.std_error], yardstick.factorial_effects(table), atol=1e-12
    )


def test_order_keeps_the_low_effects_and_names_them():
    table = np.random.default_rng(0).normal(size=(4, 8))
    everything = jt.factorial_effects(table, factors=["a", "b", "c"])
    mains = jt.factorial_effects(table, order=1, factors=["a", "b", "c"])
    assert list(mains.names) == ["c", "b", "a"]
    assert everything.names[6] == "a:b:c"
    np.testing.assert_allclose(mains.estimate, everything.estimate[np.array([0, 1, 3])], atol=1e-6)


def test_simulating_ten_factors_builds_nothing_of_size_arms_by_arms():
    dgp = jt.dgps.FromFunction(
        lambda x, arm, noise: x[:, 0] + (arm >> 9) + noise, arms=1024, means=np.arange(1024) >> 9
    )
    design, contrast = jt.designs.MatchedTuples(1024), jt.contrasts.factorial(10)

    def run(key):
        return jt.simulate(key, dgp, design, contrast, units=8192, replications=16, chunk=1)

    program = jax.jit(run).lower(jax.random.key(0)).compile()
    assert program.memory_analysis().temp_size_in_bytes < 1024 * 1024
    study = program(jax.random.key(0))
    assert study.truth[511] == 1
    assert abs(np.std(study.estimate - study.truth) / np.mean(study.std_error) - 1) < 0.1


@pytest.mark.parametrize(
    ("shape", "options", "message"),
    [
        ((4, 6), {}, r"shape \(blocks, 2\*\*K\)"),
        ((1, 4), {}, "Too few blocks"),
        ((3, 4), {"variance": "contrast_pairs"}, "at least 4"),
        ((4, 4), {"factors": ["a"]}, "Give names for all its factors"),
    ],
)
def test_bad_input(shape, options, message):
    with pytest.raises(ValueError, match=message):
        jt.factorial_effects(np.zeros(shape), **options)
