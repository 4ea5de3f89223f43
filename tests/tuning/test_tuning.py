import itertools
import json

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads
from scipy import stats

import jaxtuples as jt
import jaxtuples.numpy as jtn
from jaxtuples import theory, tuning
from jaxtuples.dgps import _regression
from jaxtuples.tuning import _forecast, _uncertainty

KEY = jax.random.key(0)
DGP = jt.dgps.FromFunction(
    lambda x, arm, noise: jnp.sin(x[:, 0]) * (1 + arm) + noise / 4, arms=2, covariates=3
)
RNG = np.random.default_rng(0)


@pytest.mark.parametrize("clear_blocks", [True, False])
def test_relaxation_approaches_the_hard_objective_as_it_cools(clear_blocks):
    x = RNG.normal(size=(48, 3))
    x = np.repeat(3 * x[:12], 4, 0) + x / 8 if clear_blocks else x
    blocks = np.arange(48).reshape(12, 4) if clear_blocks else np.argsort(x[:, 0]).reshape(12, 4)
    hard = theory.variance_given_blocks(DGP, blocks, [-1, 1], covariates=x)
    options = {
        "covariates": x,
        "replicates": 2,
        "steps": 200,
        "blocks": None if clear_blocks else blocks,
    }
    relaxed = jax.jit(
        lambda heat: tuning.relaxed_variance(DGP, [-1, 1], temperature=heat, **options)
    )
    gaps = [abs(relaxed(heat) / hard - 1).item() for heat in (100.0, 10.0, 0.01)]
    assert gaps[0] > gaps[1] > gaps[2]
    assert gaps[2] < 1e-3


def test_soft_blocks_are_mutual_full_and_free_of_scale():
    x = RNG.normal(size=(48, 3))
    sharing = tuning.soft_blocks(x, 4, steps=200)
    np.testing.assert_allclose(sharing, sharing.T, atol=1e-4)
    np.testing.assert_allclose(sharing.sum(1), 3, rtol=0.01)
    np.testing.assert_allclose(tuning.soft_blocks(1e3 * x + 7, 4, steps=200), sharing, atol=1e-3)


@pytest.mark.parametrize("kind", ["weights", "matrix", "module"])
def test_gradients_match_finite_differences_with_duplicate_rows(x64, kind):
    x = np.repeat(RNG.normal(size=(6, 3)), [1, 2, 3, 1, 1, 2], 0)
    x[:, 2] = x[:, 2].round()
    network = eqx.nn.MLP(3, 2, 4, 1, jnp.tanh, key=KEY)
    start = {
        "weights": jnp.array([1, 0.5, 2]),
        "matrix": jnp.eye(3)[:, :2] + 0.1,
        "module": network,
    }
    arrays, rest = eqx.partition(start[kind], eqx.is_array)

    @jax.jit
    def loss(arrays, x=x):
        embedding = eqx.combine(arrays, rest)
        return tuning.relaxed_variance(DGP, [-1, 1], covariates=x, embedding=embedding)[0, 0]

    check_grads(loss, (arrays,), order=1, modes=["rev"], eps=1e-6)
    chex.assert_tree_all_finite(jax.grad(loss)(arrays, 0 * x))


@pytest.mark.optimised
def test_fit_weights_finds_a_nonlinear_signal_whatever_the_scales():
    x = RNG.normal(size=(200, 5))
    y = np.cos(2 * x[:, 0]) + RNG.normal(size=200) / 3
    weights, scales = tuning.fit_weights(x, y), np.array([1e-4, 1e5, 1, 3, 0])
    assert weights[0] > 3 * weights[1:].max()
    rescaled = tuning.fit_weights(x * scales + 1e-3, 50 * y) * scales
    assert rescaled[4] == 0
    assert rescaled[0] > 3 * rescaled[1:].max()


@pytest.mark.optimised
def test_a_pilot_of_noise_leaves_the_weights_about_equal():
    for _ in range(10):
        x = RNG.normal(size=(200, 5))
        relative = tuning.fit_weights(x, RNG.standard_t(4, size=200)) * x.std(0)
        assert relative.max() / relative.min() < 1.5


@pytest.mark.parametrize("seed", range(5))
def test_best_counts_match_brute_force(seed):
    variances, costs = np.random.default_rng(seed).lognormal(size=(2, 3))
    contrast = jt.contrasts.against_control(3)

    def loss(counts):
        return (np.array([2, 1, 1]) * variances / counts).sum() * (costs * counts).sum()

    options = [counts for counts in itertools.product(range(1, 11), repeat=3) if sum(counts) <= 12]
    assert loss(tuning.best_counts(contrast, variances, costs)) == pytest.approx(
        min(map(loss, options))
    )
    assert loss(np.asarray(tuning.best_shares(contrast, variances, costs))) <= min(
        map(loss, options)
    )
    fixed = tuning.best_counts(contrast, variances, costs, size=7)
    assert fixed == min((counts for counts in options if sum(counts) == 7), key=loss)


def test_the_square_root_rule_and_the_smallest_equal_block():
    assert tuning.best_counts(jt.contrasts.against_control(5)) == (2, 1, 1, 1, 1)
    assert tuning.best_counts(jt.contrasts.factorial(2)) == (1, 1, 1, 1)


@pytest.mark.parametrize("share", [0.1, 0.8])
def test_the_forecasts_interval_covers_the_variance_that_is_left(share):
    rng, pilots, rows = np.random.default_rng(0), 300, 20
    unmatched = np.array([[1.0], [0.0]])  # No matching, and perfect matching.
    true, ends = 1 - share + share * unmatched, []
    for x, noise in rng.normal(size=(pilots, 2, rows)):
        y = share**0.5 * x + (1 - share) ** 0.5 * noise
        _, fit = _regression.regression(stats.zscore(x)[:, None], stats.zscore(y), np.ones(1))
        point = y.var(ddof=1) * (1 - fit.explained + fit.explained * unmatched)
        ends.append(point * _uncertainty.variance_factors(fit, unmatched))
    low, high = np.swapaxes(ends, 0, 1)
    for covered in ((low <= true) & (true <= high)).sum(0).ravel():
        assert stats.binomtest(covered, pilots, _uncertainty.LEVEL).pvalue > 1e-4
    # Not much longer than the exact interval for a normal variance.
    exact = stats.chi2.ppf(0.975, rows - 1) / stats.chi2.ppf(0.025, rows - 1)
    assert np.median(high / low) < 1.5 * exact


def test_the_power_table_shows_intervals_that_agree_with_each_other(monkeypatch):
    monkeypatch.setattr(_forecast, "_DRAWN", 16)  # Two sizes to compile, not nine.
    x, noise = np.random.default_rng(0).normal(size=(2, 20))
    sizes = np.arange(8, 2000, 2)
    table = jtn.power(x, 2 * x + noise, arms=2, effect=-0.7, units=sizes.tolist(), seed=0)
    summary, fields = table.summary(), json.loads(table.to_json())
    bars = table.plot().axes[1].collections
    for (name, (fewest, most)), bar in zip(
        table.required_units_interval.items(), bars, strict=True
    ):
        low, high = table.power_interval[name].T
        assert fewest < table.required_units[name] < most
        assert ((low <= table.power[name]) & (table.power[name] <= high)).all()
        whole = sizes % (4 if name == "replicates" else 2) == 0
        assert [sizes[whole & (end >= 0.8)][0] for end in (high, low)] == [fewest, most]
        assert f"{fewest:,} to {most:,}" in summary
        assert fields["required_units_interval"][name] == [fewest, most]
        assert bar.get_segments()[0][:, 0].tolist() == [fewest, most]


def test_bad_input():
    x = RNG.normal(size=(30, 2))
    with pytest.raises(ValueError, match="too small"):
        tuning.fit_weights(x[:5], x[:5, 0])
    with pytest.raises(ValueError, match="outcome has no variation"):
        tuning.fit_weights(x, np.ones(30))
    with pytest.raises(ValueError, match="temperature must be positive"):
        tuning.soft_blocks(x, 2, temperature=0)
    with pytest.raises(ValueError, match="costs must be"):
        tuning.best_counts([-1, 1], costs=[1, 0])
