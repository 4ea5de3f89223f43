import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads

import jaxtuples as jt
from jaxtuples import theory, tuning
from jaxtuples.contrasts import as_contrast
from jaxtuples.tuning._embedding import _draws, _fit, _losses

KEY = jax.random.key(0)
FRESH = np.random.default_rng(0).normal(size=(100, 200, 6)).astype(np.float32)


def product(x, arm, noise, strength):
    return strength * x[:, 0] * x[:, 1] + noise / 2


def process(strength=2.0):
    return jt.dgps.FromFunction(product, arms=2, covariates=6, parameters={"strength": strength})


def network(columns=6, features=1):
    return eqx.nn.MLP(columns, features, 16, 1, jnp.tanh, key=jax.random.key(1))


def features(embedding):
    return np.asarray(eqx.filter_jit(jt.matching.embed)(FRESH.reshape(-1, 6), embedding))


def n_mse(score):
    """Of pairs sorted on a score, for the signal `2 x1 x2` and noise that alone gives 1."""
    order = score.reshape(FRESH.shape[:2]).argsort(1)
    signal = np.take_along_axis(2 * FRESH[..., 0] * FRESH[..., 1], order, 1)
    return 1 + 2 * np.mean((signal[:, ::2] - signal[:, 1::2]) ** 2)


def fit(dgp, units=200, **options):
    return tuning.fit_embedding(KEY, dgp, [-1, 1], units=units, **options)


@pytest.mark.optimised
def test_a_network_learns_a_product_and_says_when_there_is_nothing_to_learn():
    learnt = fit(process(), start=network())
    assert type(learnt) is eqx.nn.MLP
    assert n_mse(features(learnt)) < 1.5
    with pytest.warns(tuning.TuningWarning, match="no better than Mahalanobis") as caught:
        fit(process(0.0), start=network())
    assert caught[0].filename == __file__


@pytest.mark.optimised
def test_the_default_is_weights():
    weights = fit(process())
    assert weights.shape == (6,)
    assert weights[:2].min() > 5 * weights[2:].max() >= 0


@pytest.mark.optimised
def test_a_pilot_gives_a_score_only_if_it_predicts_rows_left_out():
    rng = np.random.default_rng(1)
    x, noise = rng.normal(size=(200, 6)), rng.normal(size=200) / 2
    found = features(fit(jt.dgps.FromPilot(x, 2 * x[:, 0] * x[:, 1] + noise, effects=[0, 0])))
    assert n_mse(found[:, 0]) < 3  # Mahalanobis distance gives 7.6.
    assert found[:, 0].std() > 10 * found[:, 1:].std()

    with pytest.warns(tuning.TuningWarning, match="pilot shows too little"):
        misled = fit(jt.dgps.FromPilot(x, noise, effects=[0, 0]))
    # Its distances are then Mahalanobis's, by the pilot's covariance.
    white = np.asarray(jax.vmap(misled)(x))
    np.testing.assert_allclose(np.cov(white.T, ddof=0), np.diag([0] + [1] * 6), atol=0.03)


def line(x, arm, noise, slopes):
    return x @ slopes + noise / 10


def test_several_processes_get_the_least_worst_ratio_under_jit():
    slopes = np.array([[3.0, 0], [0, 0.3]])
    dgps = {
        i: jt.dgps.FromFunction(line, arms=2, covariates=2, parameters={"slopes": each})
        for i, each in enumerate(slopes)
    }
    weights = jax.jit(lambda start: fit(dgps, 20, start=start))(np.array([0.1, 1.0]))
    x = FRESH[:40, :, :2].reshape(-1, 20, 2)
    pair = jax.jit(jax.vmap(lambda points: jt.matching.blocks(points, 2, metric="euclidean")))

    def variances(weights):
        pairs = np.asarray(pair(x * np.float32(weights)))
        signals = (x @ slopes.T)[np.arange(len(x))[:, None, None], pairs]
        return 0.01 + signals.var(2, ddof=1).mean((0, 1))

    # Only the ratio of two weights matters, so all of them can be tried.
    tried = np.array([variances([1, ratio]) for ratio in [1e-3, *np.geomspace(0.1, 3, 15), 1e3]])
    own = tried.min(0)
    assert (variances(weights) / own).max() < 1.1 * (tried / own).max(1).min()


def uneven(x, arm, noise):
    return jnp.sin(x[:, 0]) * (1 + arm) + (arm == 1) * x[:, 1] + noise * (1 + arm) / 4


def test_the_check_is_the_theorys_variance_for_unequal_arms(monkeypatch):
    monkeypatch.setattr(_draws, "_FITTED", 1)
    monkeypatch.setattr(_draws, "_HELD_OUT", 1)
    dgp, contrast = jt.dgps.FromFunction(uneven, arms=3, covariates=2), [[-1, 1, 0], [-1, 0, 1]]
    allocation = jt.designs.Allocation.of((2, 1, 1), 1)

    @jax.jit
    def both_ways(key):
        """The gain from sorting on one covariate in place of the other."""
        draws = _draws.draw(key, [dgp], as_contrast(contrast), allocation, 42)[1]
        x = draws.x[0, 0]

        def by_theory(column):
            blocks = jnp.argsort(column).reshape(-1, 4)
            options = {"covariates": x, "arms": (2, 1, 1)}
            return jnp.trace(theory.variance_given_blocks(dgp, blocks, contrast, **options))

        points = jnp.moveaxis(draws.x, -1, 0)[..., None]
        return jnp.diff(draws.variances(points)[:, 0, 0]), jnp.diff(jax.vmap(by_theory)(x.T))

    np.testing.assert_allclose(*both_ways(KEY), rtol=1e-4)


@pytest.mark.parametrize("kind", [_losses.Regression, _losses.Relaxation])
def test_the_losses_gradients_match_finite_differences(x64, kind):
    rng = np.random.default_rng(2)
    draws = _draws.Draws(*map(jnp.asarray, rng.normal(size=(2, 2, 3, 8, 2))), jnp.ones(2), 2)
    arrays, fixed = eqx.partition(network(2, 3), eqx.is_inexact_array)
    loss = kind(draws, fixed, jnp.array([0.3, 0.7]), jnp.array([1.0, 2.0]))
    point = (arrays, loss.heads(3)) if kind is _losses.Regression else arrays
    check_grads(jax.jit(lambda point: loss(point, KEY)), (point,), 1, ["rev"], eps=1e-6)


def test_standardising_is_folded_into_a_networks_first_layer():
    x, shift, scale = FRESH[0], np.arange(6.0), 2.0 ** np.arange(-3, 3)
    moved = _fit._after(network(), shift, scale)
    expected = jax.vmap(network())(shift + scale * x)
    np.testing.assert_allclose(jax.vmap(moved)(x), expected, atol=1e-5)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"dgp": (FRESH[0], FRESH[0, :, 0])}, TypeError, "For a pilot, pass"),
        ({"dgp": {}}, TypeError, "mapping from names"),
        ({"dgp": {0: process(), 1: jt.dgps.TwoFactor(1)}}, ValueError, "same number of arms"),
        ({"start": np.full(6, np.nan)}, ValueError, "start must be finite"),
        ({"units": 2}, ValueError, "at least 3"),
        ({"start": np.ones(5)}, ValueError, r"must have shape \(6,\)"),
        ({"start": jnp.sum}, ValueError, "no arrays to tune"),
        ({"arms": 3}, ValueError, "the process has 2"),
    ],
)
def test_bad_input(change, error, message):
    with pytest.raises(error, match=message):
        fit(**{"dgp": process()} | change)
