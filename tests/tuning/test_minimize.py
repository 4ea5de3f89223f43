import functools
import io

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads
from scipy import stats
from tqdm import tqdm

from jaxtuples import designs, tuning
from jaxtuples.tuning import _gradients, _minimize

KEY = jax.random.key(0)


class Bowl(eqx.Module):
    centre: np.ndarray
    noise: np.ndarray

    def __call__(self, point, key):
        return ((point - self.centre - self.noise * jax.random.normal(key, (2,))) ** 2).sum()


def bowl(centre=(1, -2), noise=0.5):
    return Bowl(np.array(centre, float), np.array(noise, float))


def test_a_noisy_loss_is_minimised_on_fresh_draws():
    found = tuning.minimize(KEY, bowl(), np.zeros(2))
    np.testing.assert_allclose(found.parameters, [1, -2], atol=0.15)
    assert found.converged
    # At the centre the loss is a quarter of a chi-squared on two degrees, drawn anew each time.
    assert stats.kstest(4 * found.history[-100:], stats.chi2(2).cdf).pvalue > 1e-3


@pytest.mark.parametrize("noise", [0, 0.5])
def test_a_search_that_cannot_get_there_has_not_converged(noise):
    assert tuning.minimize(KEY, bowl(noise=noise), np.zeros(2)).converged
    far = bowl((1, 12), noise)
    assert not tuning.minimize(KEY, far, np.zeros(2)).converged
    assert tuning.minimize(KEY, far, np.zeros(2), rate=0.3).converged


def test_the_steps_are_adams(x64):
    steps, point, mean, square, losses = 47, np.zeros(2), 0, 0, []  # The last launch is short.
    for number in range(1, steps + 1):
        last, gradient, done = point, 2 * (point - [1, -2]), (number - 0.5) / steps
        losses.append(gradient @ gradient / 4)
        mean, square = 0.9 * mean + 0.1 * gradient, 0.99 * square + 0.01 * gradient**2
        rate = 0.05 * min(done / 0.05, 1) * np.cos(np.pi * done / 2) ** 2
        point = point - rate * mean / (1 - 0.9**number) / np.sqrt(square / (1 - 0.99**number))
    found = tuning.minimize(KEY, bowl(noise=0), np.zeros(2), steps=steps)
    np.testing.assert_allclose(found.history, losses, rtol=1e-4)
    np.testing.assert_allclose(found.parameters, last, rtol=1e-4)
    assert found.parameters.dtype == np.float64


def test_any_pytree_keeps_its_form_and_whatever_is_not_a_float():
    start = {"line": eqx.nn.Linear(1, 1, key=KEY), "level": 0.0, "power": 2, "name": "kept"}

    def loss(parts, key):
        x = jax.random.normal(key, (16, 1))
        misfit = (jax.vmap(parts["line"])(x) - 2 * x) ** parts["power"]
        return misfit.mean() + (parts["level"] - 1) ** 2

    found = tuning.minimize(KEY, loss, start, draws=2).parameters
    assert (found["power"], found["name"]) == (2, "kept")
    np.testing.assert_allclose([found["line"].weight.item(), found["level"]], [2, 1], atol=0.01)


def misses(point, key):
    return jnp.abs(point - 1 - jax.random.normal(key)) > 1


def test_smoothing_sees_through_a_threshold_and_the_exact_gradient_says_that_it_cannot():
    with pytest.warns(tuning.TuningWarning, match="pass smoothing=") as caught:
        stuck = tuning.minimize(KEY, misses, 0.0)
    assert caught[0].filename == __file__
    assert (stuck.parameters, stuck.converged) == (0, False)
    found = tuning.minimize(KEY, misses, 0.0, smoothing=0.3)
    assert abs(found.parameters - 1) < 0.15
    assert found.converged


@pytest.mark.optimised
@pytest.mark.parametrize(
    "design",
    [designs.MatchedTuples(2), designs.Rerandomized(2, acceptance=0.1)],
    ids=["pairs", "redrawn"],
)
def test_smoothing_finds_the_direction_to_balance_for_an_outcome_of_0_or_1(design):
    def squared_error(angle, key):
        covariate_key, design_key = jax.random.split(key)
        x = jax.random.normal(covariate_key, (16, 2))
        arm = design(design_key, x @ jnp.array([jnp.cos(angle), jnp.sin(angle)])).arm
        return jnp.mean((x[:, 0] + x[:, 1] > 0) * (2 * arm - 1)) ** 2

    found = tuning.minimize(KEY, squared_error, 0.0, smoothing=0.2, draws=32)
    assert abs(found.parameters - np.pi / 4) < 0.15


def test_the_smoothed_gradient_is_the_finite_difference_of_the_smoothed_loss():
    def loss(point, key):
        return 1.0 * (point[0] - 2 * point[1] > jax.random.normal(key))

    def expected(point):
        return stats.norm.cdf((point[0] - 2 * point[1]) / np.sqrt(1 + 5 * 0.3**2))

    point = np.array([0.9, 0.2])
    estimate = jax.vmap(lambda key: _gradients.smoothed(loss, jnp.array(point), key, 500, 0.3))
    values, gradients = jax.jit(estimate)(jax.random.split(KEY, 200))
    differences = [(expected(point + h) - expected(point - h)) / 2e-4 for h in 1e-4 * np.eye(2)]
    assert abs(values.mean() - expected(point)) < 4 * stats.sem(values)
    assert (abs(gradients.mean(0) - np.array(differences)) < 4 * stats.sem(gradients)).all()


def test_exact_gradients_and_those_of_the_whole_search_match_finite_differences(x64):
    estimate = jax.jit(lambda point: _gradients.exact(bowl(), point, KEY, 3))
    point = np.array([0.3, 0.4])
    differences = [
        (estimate(point + h)[0] - estimate(point - h)[0]) / 2e-5 for h in 1e-5 * np.eye(2)
    ]
    np.testing.assert_allclose(estimate(point)[1], differences, rtol=1e-6)

    @jax.jit
    def end(centre):
        return tuning.minimize(KEY, Bowl(centre, np.array(0.5)), np.zeros(2), steps=20).parameters

    check_grads(end, (point,), order=1, modes=["rev"], eps=1e-6)


@pytest.mark.parametrize("smoothing", [None, 0.1])
def test_under_jit_and_vmap_it_is_one_program_with_the_same_answer(smoothing):
    def search(key):
        return tuning.minimize(key, bowl(), np.zeros(2), smoothing)

    keys = jax.random.split(KEY, 2)
    batch = jax.jit(jax.vmap(search))(keys)
    second = jax.tree.map(lambda leaf: leaf[1], batch)
    chex.assert_trees_all_close(second, search(keys[1]), rtol=1e-3, atol=1e-4)
    program = jax.jit(search).trace(KEY).lower(lowering_platforms=("cuda",)).as_text()
    assert "callback" not in program
    with pytest.raises(ValueError, match="batch of searches"):
        batch.plot()


def test_it_backs_away_from_where_the_loss_is_not_finite():
    def loss(point, _):
        return 50 * point - jnp.log(point)

    with pytest.warns(tuning.TuningWarning, match="not finite in"):
        found = tuning.minimize(KEY, loss, 1.0)
    assert found.parameters == pytest.approx(1 / 50, rel=0.01)
    assert np.isfinite(found.plot().axes[0].lines[1].get_ydata()).all()
    with pytest.raises(ValueError, match="not finite at the start"):
        tuning.minimize(KEY, loss, -1.0)


def test_the_bar_and_the_plot_show_the_history(monkeypatch):
    screen = io.StringIO()
    screen.isatty = lambda: True
    monkeypatch.setattr(_minimize, "tqdm", functools.partial(tqdm, file=screen, mininterval=0))
    monkeypatch.setattr(_minimize, "_QUIET_SECONDS", 0)
    tuning.minimize(KEY, bowl(), np.zeros(2), progress=False)
    assert not screen.getvalue()
    found = tuning.minimize(KEY, bowl(), np.zeros(2))
    assert "150/300" in screen.getvalue()
    assert f"loss={found.history[149]:.4g}" in screen.getvalue()
    axes = found.plot().axes[0]
    np.testing.assert_array_equal(axes.lines[0].get_ydata(), found.history)
    assert axes.get_title() == "Converged"


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"start": 1}, "write 1.0"),
        ({"start": np.array([0, np.nan])}, "start must be finite"),
        ({"start": np.ones(2, complex)}, "must be real"),
        ({"smoothing": 0}, "smoothing must be positive"),
        ({"rate": -1}, "rate must be positive"),
        ({"steps": 0}, "steps must be"),
        ({"draws": 0.5}, "draws must be"),
        ({"loss": lambda point, key: point}, r"one number, not shape \(2,\)"),
        ({"loss": lambda point, key: (point[0], point)}, "one number, not tuple"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(ValueError, match=message):
        tuning.minimize(KEY, **{"loss": bowl(), "start": np.zeros(2)} | change)
