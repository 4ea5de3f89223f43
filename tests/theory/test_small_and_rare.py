import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import ndtr
from scipy import optimize, stats

import jaxtuples as jt
from jaxtuples import designs, estimators, theory
from jaxtuples._kernels.distributions import rejection_rate, smooth_critical_value

KEY, NU = jax.random.key(0), [-1, 1]
PAIRS, COMPLETE = designs.MatchedTuples(2), designs.Complete(2)


def shifted(x, arm, noise, effect):
    return effect * arm + noise


def event(x, arm, noise, rate, effect):
    return 1.0 * (ndtr(noise) < rate + effect * arm)


def process(function, **parameters):
    return jt.dgps.FromFunction(function, arms=2, parameters=parameters)


@pytest.mark.parametrize("df", [1, 2.5, 7, 300, 1e9])
def test_the_rejection_rate_is_the_noncentral_t(df):
    shift, critical = np.array([0, 0.5, 2, 5]), stats.t.isf(0.025, df)
    expected = stats.ncf.sf(critical**2, 1, min(df, 1e6), shift**2 + 1e-12)
    np.testing.assert_allclose(rejection_rate(shift, critical, df), expected, atol=2e-5)
    np.testing.assert_allclose(
        jax.jit(rejection_rate)(shift, critical, 1.0 * df), expected, atol=2e-4
    )
    for alpha in (0.5, 0.05, 1e-5):
        found = jax.jit(smooth_critical_value)(alpha, 1.0 * df)
        assert float(found) == pytest.approx(stats.t.isf(alpha / 2, df), rel=1e-3)


def test_power_follows_the_estimators_reference():
    dgp, paired = process(shifted, effect=2), estimators.FixedEffects(small_sample=True)
    assert theory.power(dgp, COMPLETE, NU, units=8) == pytest.approx(0.8074, abs=1e-4)
    exact = stats.ncf.sf(stats.f.isf(0.05, 1, 3), 1, 3, 8)
    assert theory.power(dgp, PAIRS, NU, paired, units=8) == pytest.approx(exact, abs=1e-4)
    control, treated = np.random.default_rng(0).normal(size=(2, 4, 100_000))
    welch = (stats.ttest_ind(treated + 2, control, equal_var=False).pvalue < 0.05).mean()
    assert theory.power(dgp, COMPLETE, NU, "auto", units=8) == pytest.approx(welch, abs=0.01)
    assert 10 < theory.required_units(dgp, COMPLETE, NU, "auto") <= 12


def test_small_matched_experiments_have_the_power_that_simulation_finds():
    dgp = process(shifted, effect=1.6)
    names = {name: name for name in ("auto", "contrast_pairs")}
    studies = jt.simulate(KEY, dgp, PAIRS, NU, estimator=names, units=16, replications=8000)
    for name, result in studies.diagnose().items():
        expected = theory.power(dgp, PAIRS, NU, name, units=16).item()
        assert result.rejection_rate.value == pytest.approx(expected, abs=0.02), name


def test_required_units_under_a_t_invert_power_and_have_a_gradient(x64):
    def units(effect):
        return theory.required_units(process(shifted, effect=effect), PAIRS, NU, "auto")[0]

    arguments = (process(shifted, effect=1.5), PAIRS, NU, "auto")
    assert theory.power(*arguments, units=units(1.5)) == pytest.approx(0.8)
    assert theory.minimum_detectable_effect(*arguments, units=units(1.5)) == pytest.approx(1.5)
    assert jax.grad(units)(1.5) == pytest.approx(
        float(units(1.501) - units(1.499)) / 0.002, rel=1e-4
    )
    assert units(100.0) == pytest.approx(4)


@pytest.mark.parametrize(
    ("rate", "effect", "sign"), [(0.01, 0, 1), (0.01, 0.3, 1), (0.3, -0.01, -1)]
)
def test_a_detectable_effect_moves_an_events_variance(rate, effect, sign):
    def gap(size):
        other = rate + sign * size
        return size - 2.8016 * ((rate * (1 - rate) + other * (1 - other)) / 100) ** 0.5

    dgp = process(event, rate=rate, effect=effect)
    found = theory.minimum_detectable_effect(dgp, COMPLETE, NU, units=200)
    assert found == pytest.approx(optimize.brentq(gap, 0, 0.29), abs=3e-4)


def test_what_cannot_be_detected_or_is_held_fixed_is_told():
    with pytest.warns(RuntimeWarning, match="No possible change"):
        found = theory.minimum_detectable_effect(
            process(event, rate=0.01, effect=-0.005), COMPLETE, NU, units=200
        )
    assert found == np.inf
    count = process(lambda x, arm, noise: jnp.floor(jnp.exp(noise - 1)))
    with pytest.warns(RuntimeWarning, match="variance is held fixed"):
        theory.minimum_detectable_effect(count, COMPLETE, NU, units=200)
    assert theory.minimum_detectable_effect(count, COMPLETE, NU, units=200_000) < 0.01
