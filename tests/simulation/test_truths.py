"""Each estimator is judged by its own estimand."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, special, stats

import jaxtuples as jt
from jaxtuples.dgps import FromFunction
from jaxtuples.estimators import (
    Estimate,
    Estimator,
    LeeBound,
    LogOdds,
    LogRatio,
    Potential,
    Quantile,
)
from jaxtuples.simulation import Scenario, load, merge, save
from jaxtuples.simulation._planning import Plan, _memory
from jaxtuples.simulation._planning._selection import selected
from jaxtuples.simulation._planning._truth import truths

KEY, NU, COINS = jax.random.key(0), np.array([[-1.0, 1]]), jt.designs.Bernoulli(2)
SETTINGS = {"shift": 1.0}


def skewed(x, arm, noise):
    """Lognormal, with a log variance of 1/2 in arm 0 and 5/4 in arm 1."""
    return jnp.exp(0.3 * arm + 0.5 * x[:, 0] + 0.5 * (1 + arm) * noise)


def visits(x, arm, noise):
    return 2 + arm + jnp.tanh(x[:, 0])


class Spread(Estimator):
    """Variances, with no standard error."""

    def estimand(self, outcomes):
        return outcomes.var()

    def estimate(self, experiment, contrast):
        arms = experiment.assignment.arm == jnp.arange(2)[:, None]
        return Estimate(contrast(jnp.var(experiment.outcomes + 0 * arms, 1, where=arms, ddof=1)))


class Leaving(jt.dgps.Process):
    """Units respond by their covariate, which the outcome ignores."""

    arms, source = 2, jt.dgps.Gaussian(1)

    def outcomes(self, sample, arm):
        return arm + sample.noise

    def weights(self, sample, arm):
        return 1.0 * (sample.covariates[:, 0] < arm)


def found(pairs, units=100):
    return truths(Plan([Scenario(dgp, COINS, NU, estimator) for dgp, estimator in pairs], units))


@pytest.fixture(scope="module")
def run():
    estimators = {"mean": None, "lift": LogRatio(), "median": Quantile(0.5)}
    dgp = FromFunction(skewed, arms=2, per=visits)
    options = {"units": 200, "replications": 512, "estimator": estimators, "target": "sample"}
    return lambda **more: jt.simulate(KEY, dgp, COINS, NU, **options | more)


def test_one_study_scores_each_estimator_by_its_own_truth(run):
    studies, metric = run(), np.exp([0.25, 0.3 + 0.625]) / [2, 3]
    expected = {"mean": np.diff(metric), "lift": np.diff(np.log(metric)), "median": np.expm1([0.3])}
    for name, result in studies.diagnose(target="population").items():
        np.testing.assert_allclose(studies[name].truth, expected[name], atol=5e-4)
        assert (studies[name].truth_se is None) == (name != "median")
        assert abs(result.bias.value[0]) < 4 * result.bias.mc_se[0]
    assert 0 < studies["median"].truth_se[0] < result.bias.mc_se[0] / 20


def test_a_samples_own_truths_are_those_of_its_potential_outcomes(run):
    studies, arms = run(), np.arange(2)[:, None] * np.ones(200, int)
    sample = jt.dgps.Gaussian(1)(jax.random.split(jax.random.fold_in(KEY, 7))[0], 200)
    y, per = (np.asarray(f(sample.covariates, arms, sample.noise)) for f in (skewed, visits))
    metric = y.mean(1) / per.mean(1)
    for name, each in {"mean": metric, "lift": np.log(metric), "median": np.median(y, 1)}.items():
        np.testing.assert_allclose(studies[name].sample_truth[7], np.diff(each), atol=1e-5)


def test_a_truth_that_is_too_rough_says_so(run, tmp_path):
    study = run()["median"]
    rough = dataclasses.replace(study, truth_se=study.diagnose(target="population").bias.mc_se)
    save(tmp_path / "rough.npz", rough)
    with pytest.warns(RuntimeWarning, match="1 times the Monte.* truth_units=33_554_432"):
        result = load(tmp_path / "rough.npz").diagnose(target="population")
    np.testing.assert_allclose(result.bias.mc_se, 2**0.5 * rough.truth_se, rtol=1e-2)
    assert rough.diagnose().bias.mc_se < rough.truth_se  # A sample's own truth is exact.


def test_a_simulated_truth_is_the_same_for_any_range(run):
    whole, parts = run(), merge([run(replications=256), run(start=256, replications=256)])
    for name in ("truth", "truth_se", "estimate"):
        np.testing.assert_array_equal(*(getattr(each["median"], name) for each in (whole, parts)))


def test_truths_against_their_formulas():
    def event(x, arm, noise):
        return 1.0 * (x[:, 0] + arm > noise + 2)

    def standardized(x, arm, noise):  # It looks at other units, so whole samples are drawn.
        return (1 + arm) * noise / noise.std()

    table = FromFunction(
        lambda x, arm, noise: arm * x[:, 0] + noise, arms=2, covariates=[0.0, 3, 3]
    )
    finite = jt.dgps.FinitePopulation(FromFunction(skewed, arms=2), KEY, units=100)
    y = skewed(finite.source.sample.covariates, np.arange(2)[:, None], finite.source.sample.noise)
    kept, norm = 0.5 / stats.norm.cdf(1), stats.norm
    mixed = optimize.brentq(lambda q: norm.cdf(q) / 3 + 2 * norm.cdf(q - 3) / 3 - 0.9, 0, 9)
    cases = [
        (FromFunction(event, arms=2), LogOdds(), special.logit(norm.cdf([-(2**0.5), -(0.5**0.5)]))),
        (Leaving(), LeeBound("lower"), [0, 1 - norm.pdf(norm.ppf(kept)) / kept]),
        (table, Quantile(0.9), [norm.ppf(0.9), mixed]),
        (FromFunction(standardized, arms=2), Spread(), np.array([1, 4]) * (1 + 1 / 97)),
        (finite, Spread(), np.var(y, 1)),
    ]
    for truth, (*_, arms) in zip(found([case[:2] for case in cases]), cases, strict=True):
        error = 0 if truth.error is None else truth.error[0, 0]
        assert error < 3e-3
        np.testing.assert_allclose(truth.values[0], np.diff(arms), atol=1e-4 + 4 * error)


def test_a_selected_quantile_is_numpys():
    rng = np.random.default_rng(0)
    y = np.stack([rng.normal(size=101), -rng.exponential(size=101), rng.integers(-2, 3, 101)])
    y, weights = y.astype(np.float32), rng.integers(0, 4, y.shape).astype(np.float32)
    for level in 0.03, 0.37, 0.91:
        expected = np.quantile(y, level, 1, method="inverted_cdf", weights=weights)
        np.testing.assert_array_equal(jax.jit(selected)(Potential(y, weights), level), expected)


def test_estimands_that_cannot_serve_are_refused():
    class Several(Spread):
        def estimand(self, outcomes):
            return outcomes[:2]

    with pytest.raises(TypeError, match=r"has weights, which the estimand Spread\.estimand would"):
        found([(Leaving(), Spread())])
    with pytest.raises(ValueError, match="must return one number"):
        found([(FromFunction(skewed, arms=2), Several())])
    negative = FromFunction(skewed, arms=2, means=[-1, 1])
    options = {"units": 8, "replications": 8, "estimator": LogRatio(), "tests": ["holm"]}
    with pytest.raises(ValueError, match="estimand of LogRatio is not finite"):
        jt.simulate(KEY, negative, COINS, NU, **options)
    with pytest.raises(ValueError, match="does not cover a process with per"):
        jt.theory.required_units(FromFunction(skewed, arms=2, per=visits), COINS, NU)


def test_a_truth_is_found_again_only_when_a_value_has_changed(monkeypatch):
    def outcome(x, arm, noise, scale):
        return scale * SETTINGS["shift"] * arm + noise

    def truth(scale):
        dgp = FromFunction(outcome, arms=2, parameters={"scale": scale})
        plan = Plan([Scenario(dgp, COINS, NU)], 8)
        return round(_memory.find_truths(plan, _memory.Edition(plan), None)[0].values.item(), 4)

    calls = []
    monkeypatch.setattr(_memory, "truths", lambda *given: calls.append(1) or truths(*given))
    assert ([truth(1), truth(2), truth(1)], len(calls)) == ([1, 2, 1], 2)
    monkeypatch.setitem(SETTINGS, "shift", 5.0)
    assert truth(1) == 5


def test_an_estimator_with_no_standard_error_has_a_bias_and_gradients():
    def mse(scale):
        def outcome(x, arm, noise, scale):
            return (1 + scale * arm) * noise

        dgp = FromFunction(outcome, arms=2, parameters={"scale": scale})
        study = jt.simulate(KEY, dgp, COINS, NU, estimator=Spread(), units=40, replications=512)
        result = study.diagnose()
        assert study.std_error is result.coverage is result.se_ratio is None
        return result.mse.value[0], (study.truth[0], result.bias)

    (value, (truth, bias)), slope = jax.jit(jax.value_and_grad(mse, has_aux=True))(1.0)
    np.testing.assert_allclose(truth, 3, atol=2e-3)
    assert abs(bias.value[0]) < 3 * bias.mc_se[0]
    # The MSE is about 2 (1 + (1 + scale)**4) / 19.
    np.testing.assert_allclose([value, slope], [34 / 19, 64 / 19], rtol=0.2)
