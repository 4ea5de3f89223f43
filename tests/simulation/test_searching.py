"""Searches for a sample size or an effect, against tests whose power is known."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import jaxtuples as jt
from jaxtuples._messages.status import Status
from jaxtuples.simulation import SearchWarning, detectable_effect, required_units
from jaxtuples.simulation._planning import Rows
from jaxtuples.simulation._searching._steering import Axis, Steering

KEY, NU, COINS = jax.random.key(0), [-1, 1], jt.designs.Bernoulli(2)
SHIFT = stats.norm.isf(0.025) + stats.norm.ppf(0.8)


class Known(jt.estimators.Estimator):
    """The z test of outcomes of variance one, whatever the arms' sizes."""

    def estimate(self, experiment, contrast):
        kept = jnp.ones_like(experiment.outcomes)
        kept = kept if experiment.weights is None else experiment.weights
        arms = jnp.stack([1 - experiment.assignment.arm, experiment.assignment.arm]) * kept
        means, sizes = arms @ experiment.outcomes / arms.sum(1), arms.sum(1)
        return jt.estimators.Estimate(contrast(means), jnp.sqrt((1 / sizes).sum())[None])


def outcome(x, arm, noise, effect):
    return jnp.where(effect < 50, noise + effect * arm, jnp.nan)


def shifted(effect):
    return jt.dgps.FromFunction(outcome, arms=2, parameters={"effect": effect})


class HalfAnswer(jt.dgps.FromFunction):
    def weights(self, sample, arm):
        return 1.0 * (sample.covariates[:, 0] > 0)


@pytest.fixture
def compilations():
    """The studies that XLA compiles, and any true values."""
    names = []

    def note(event, _seconds, fun_name="", **_):
        if "backend_compile" in event and ("launch" in fun_name or "truth" in fun_name):
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(note)
    yield names
    jax.monitoring.unregister_event_duration_listener(note)


def test_the_units_make_up_for_attrition_in_five_compilations(compilations):
    dgp = HalfAnswer(outcome, arms=2, parameters={"effect": 0.4})
    found = required_units(KEY, dgp, COINS, NU, estimator=Known())
    low, high = found.interval
    assert low <= 2 * 4 * (SHIFT / 0.4) ** 2 <= high
    assert found.converged
    assert 0.95 * found.value <= low <= found.value <= high <= 1.05 * found.value
    assert found.value % 2 == 0
    assert 1 <= len(compilations) == len(found.tried) <= 5
    assert f"interval from {low} to {high}" in repr(found)


def test_an_effect_on_any_scale_takes_one_compilation(compilations):
    def search(dgp_of_effect, **options):
        options = {"units": 200, "estimator": Known()} | options
        return detectable_effect(KEY, dgp_of_effect, COINS, NU, **options)

    answer = SHIFT * (4 / 199) ** 0.5  # The arms' sizes vary, which costs about one unit.
    for scale in (1, 1e-4, 1e4):  # The last overshoots to where the process breaks down.
        low, high = search(lambda effect, scale=scale: shifted(effect * scale)).interval
        assert low <= answer / scale <= high <= 1.11 * low
    assert len(compilations) == 1
    with pytest.raises(ValueError, match=r"cannot be reached with up to an effect of 0\.2, where"):
        search(shifted, most=0.2)
    with pytest.raises(ValueError, match="Make 0 mean no effect"):
        search(lambda effect: shifted(effect + 1))
    with pytest.warns(SearchWarning, match="With an effect of 0 the test rejects"):
        search(lambda effect: shifted(effect + 0.15))


def test_a_python_estimator_is_searched_on_the_same_draws():
    def known(experiment, contrast):
        arm, y = experiment.assignment.arm, experiment.outcomes
        sizes = np.bincount(arm)
        return contrast @ (np.bincount(arm, y) / sizes), np.sqrt([(1 / sizes).sum()])

    first, second = (
        detectable_effect(KEY, shifted, COINS, NU, units=200, estimator=estimator)
        for estimator in (Known(), jt.estimators.OnHost(known))
    )
    assert second.interval == pytest.approx(first.interval, rel=1e-3)


def steered(seed, shift, fails=lambda _: 0):
    """A search among z statistics with these means."""
    rng = np.random.default_rng(seed)

    def prepare(units, _start):
        def replicate(done, count):
            z = np.atleast_1d(shift(units)) + rng.normal(size=(count - done, np.size(shift(1))))
            status = (rng.random(len(z)) < fails(units)) * Status.NO_EVENT
            return Rows(z, np.ones_like(z), None, status)

        return replicate, units

    steering = Steering(prepare, Axis(8, 100_000, 2), 0.8, 0.05, 0.05)
    steering.add(256)
    return steering.finish()


@pytest.mark.parametrize(
    ("shift", "fails"),
    [
        (lambda n: 0.5 * n**0.5, lambda _: 0),
        (lambda n: np.array([0.02, -0.02, 0.1]) * n**0.5, lambda _: 0),
        (lambda n: 0.15 * n**0.5, lambda n: np.exp(-n / 400)),
    ],
)
def test_the_interval_covers(shift, fails):
    def excess(n):
        return (1 - fails(n)) * stats.norm.cdf(np.min(abs(shift(n))) - 1.96) - 0.8

    answer = 2 * math.ceil(optimize.brentq(excess, 8, 1e5) / 2)
    found = [steered(seed, shift, fails) for seed in range(20)]
    assert sum(each.interval[0] <= answer <= each.interval[1] for each in found) >= 17
    assert all(each.converged and len(each.tried) <= 5 for each in found)


def test_a_jump_is_bracketed_and_the_least_size_may_do():
    found = steered(0, lambda n: n**0.5, lambda n: n < 700)
    assert found.interval[0] <= 700 <= found.interval[1]
    assert (found.converged, len(found.tried)) == (False, 5)
    assert steered(0, lambda n: 10 * n**0.5).interval == (8, 8)


@pytest.mark.parametrize(
    ("shift", "failures", "cause"),
    [
        (0, 0, "centre on zero"),
        (0.006, 0, r"roughly (1[6-9]|2\d)0,000 units"),
        (1, 0.4, "replications fail"),
    ],
)
def test_a_power_out_of_reach_is_said_to_be(shift, failures, cause):
    with pytest.raises(ValueError, match=f"cannot be reached with up to 100,000 units.*{cause}"):
        steered(0, lambda n: shift * n**0.5, lambda _: failures)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"power": 80}, "between 0 and 1"),
        ({"power": 0.04}, "must exceed alpha"),
        ({"least": 101, "most": 101}, "No multiple of 2"),
        ({"step": 2.5}, "whole number"),
    ],
)
def test_refusals(options, cause):
    with pytest.raises(ValueError, match=cause):
        required_units(KEY, shifted(1), COINS, NU, **options)


def test_what_cannot_be_searched_is_refused():
    with pytest.raises(TypeError, match="makes a process from an effect"):
        detectable_effect(KEY, shifted(1), COINS, NU, units=20)
    with pytest.raises(ValueError, match="outside jit"):
        jax.jit(lambda key: required_units(key, shifted(1), COINS, NU))(KEY)
    frozen = jt.dgps.FromFunction(lambda x, arm, _: arm + np.random.normal(size=len(x)), arms=2)
    with pytest.raises(ValueError, match="noise"):
        required_units(KEY, frozen, COINS, NU)


def test_a_split_plot_grows_by_one_block_of_clusters():
    def search(cluster):
        design = jt.designs.SplitPlot({"whole": 2, "part": 4}, cluster_factors=1, cluster=cluster)
        dgp = jt.dgps.FromFunction(outcome, arms=8, parameters={"effect": 1.0})
        return required_units(KEY, dgp, design, np.repeat(NU, 4), most=39)

    with pytest.raises(ValueError, match="No multiple of 10 units lies from 40"):
        search(5)
    with pytest.raises(ValueError, match="Give cluster= the number"):
        search(np.arange(60) // 5)
