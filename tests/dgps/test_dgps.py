import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm

import jaxtuples as jt

KEY = jax.random.key(0)


@pytest.mark.parametrize("settings", ["published", "text"])
@pytest.mark.parametrize("model", range(1, 7))
def test_models_follow_the_papers_formulas(x64, model, settings):
    dgp = jt.dgps.TwoFactor(model, 0.2, settings=settings)
    population, arm = dgp(KEY, 40), np.arange(40) % 4
    x, noise = np.asarray(population.covariates[:, 0]), np.asarray(population.sample.noise)
    gamma = np.array([-2 if settings == "published" else -1, 1, 0.5, 2])[arm]
    square = (x**2 - 1) / 3
    trends = [x, x + square, gamma * x + square, np.sin(gamma * x)]
    trends += [np.sin(gamma * x) + gamma * x / 10 + square, gamma * x + square]
    scale = 1
    if model == 6 and settings == "published":
        scale = np.array([1, 4, 4, 9])[arm] * np.sqrt(abs(x))
    elif model == 6:
        scale = (1 + (2 * (arm // 2) - 1) + (2 * (arm % 2) - 1)) * x**2
    expected = np.array([0, 0.1, 0.2, 0.4])[arm] + trends[model - 1] + scale * noise
    np.testing.assert_allclose(population.outcomes(arm), expected, atol=1e-12)
    np.testing.assert_allclose(jt.dgps.Process.means(dgp), dgp.means(), atol=1e-9)


@pytest.mark.parametrize(("settings", "low"), [("published", 0), ("text", -1)])
@pytest.mark.parametrize("factors", [1, 3])
def test_calibrated_process_follows_section_4_3(x64, factors, settings, low):
    rng = np.random.default_rng(0)
    x = rng.lognormal(size=(50, 3))
    y = x @ [1, 2, 3] + rng.normal(size=50)
    dgp = jt.dgps.Calibrated(
        x, y, factors=factors, tau=0.3, observed=2, noise_variance=0.1, settings=settings
    )
    x, y = (x - x.mean(0)) / x.std(0), (y - y.mean()) / y.std()
    population, arm = dgp(KEY, 64), np.arange(64) % 2**factors
    rows = abs(x[:, 0] - np.asarray(population.covariates[:, :1])).argmin(1)
    levels = np.where(arm[:, None] >> np.arange(factors)[::-1] & 1, 1, low)
    effect = 0.3 * (levels[:, 0] + levels[:, 1:].sum(1) / max(factors - 1, 1))
    gamma = 1 if factors == 1 else np.where(levels[:, 1] == 1, 1, -1)
    expected = effect + gamma * (x @ sm.OLS(y, -x).fit().params)[rows]
    expected += 0.1**0.5 * population.sample.noise
    np.testing.assert_allclose(population.covariates, x[rows, :2], atol=1e-12)
    np.testing.assert_allclose(population.outcomes(arm), expected, atol=1e-12)
    np.testing.assert_allclose(dgp.means(), effect[: 2**factors], atol=1e-12)


def test_calibration_ignores_constant_and_collinear_columns():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(60, 2)), rng.normal(size=60)
    padded = np.column_stack([x, x.sum(1), np.full(60, 0.1)])
    fits = [jt.dgps.Calibrated(table, y, factors=1) for table in (x, padded)]
    np.testing.assert_allclose(fits[0].noise_variance, fits[1].noise_variance, rtol=1e-5)


@pytest.mark.parametrize(("covariates", "tolerance"), [(1, 1e-5), (3, 2e-3)])
def test_a_functions_means_are_integrated(covariates, tolerance):
    dgp = jt.dgps.FromFunction(
        lambda x, arm, noise, tau: tau * arm * jnp.abs(x[:, -1]) + noise**2,
        arms=2,
        covariates=covariates,
        parameters={"tau": 2},
    )
    np.testing.assert_allclose(dgp.means(), [1, 1 + 2 * (2 / np.pi) ** 0.5], rtol=tolerance)


def test_finite_population_is_fixed_and_knows_its_own_means():
    dgp = jt.dgps.FinitePopulation(jt.dgps.TwoFactor(3), KEY, units=12)
    first, second = dgp(jax.random.key(1), 12), dgp(jax.random.key(2), 12)
    np.testing.assert_array_equal(first.covariates, second.covariates)
    means = [first.outcomes(np.full(12, arm)).mean() for arm in range(4)]
    np.testing.assert_allclose(dgp.means(), means, atol=1e-6)
    with pytest.raises(ValueError, match="has 12 units"):
        dgp(KEY, 16)


def test_populations_pass_through_jit_and_vmap():
    dgp = jt.dgps.TwoFactor(1)
    populations = jax.jit(jax.vmap(lambda key: dgp(key, 8)))(jax.random.split(KEY, 3))
    one = dgp(jax.random.split(KEY, 3)[1], 8)
    np.testing.assert_allclose(populations.covariates[1], one.covariates, rtol=1e-6)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: jt.dgps.TwoFactor(7), "model must be one of"),
        (lambda: jt.dgps.TwoFactor(1, [0.1, 0.2]), "one number"),
        (lambda: jt.dgps.Calibrated([1, 2, np.nan], [1, 2, 3], factors=1), "first in row 2"),
        (lambda: jt.dgps.Calibrated([1, 2, 3], [1, 2], factors=1), r"shape \(3,\)"),
        (
            lambda: jt.dgps.FromFunction(lambda x, arm, noise: x + noise, arms=2)(KEY, 4).outcomes(
                np.zeros(4, int)
            ),
            r"not \(4, 4\)",
        ),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.parametrize("covariates", [1, 3, np.arange(3.0)])
def test_the_means_of_a_binary_outcome_are_integrated(covariates):
    def binary(x, arm, noise):
        return noise < jax.scipy.special.ndtri(0.5 + 0.05 * arm)

    dgp = jt.dgps.FromFunction(binary, arms=3, covariates=covariates)
    np.testing.assert_allclose(jax.jit(lambda: dgp.means())(), [0.5, 0.55, 0.6], atol=3e-4)
