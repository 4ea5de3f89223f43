"""How often programs are compiled, with which options, and where they are kept."""

import contextlib
import functools
import stat
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.compilation_cache import compilation_cache
from scipy import stats

import jaxtuples as jt
import jaxtuples.numpy as jtn
from jaxtuples import _compiling
from jaxtuples.simulation import Scenario
from jaxtuples.simulation._planning._plan import Plan
from jaxtuples.simulation._planning._replication import replicate
from jaxtuples.simulation._planning._truth import truths

KEY, NU, PAIRS = jax.random.key(0), [-1, 1], jt.designs.MatchedTuples(2)


@contextlib.contextmanager
def compiles_at_most(count):
    def listen(event, seconds, **details):
        if event.endswith("backend_compile_duration"):
            names.append(details.get("fun_name"))

    names = []
    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert len(names) <= count, names


class Shifted(jt.dgps.Process):
    effect: float
    arms = 2
    source = jt.dgps.Gaussian()

    def outcomes(self, sample, arm):
        return self.effect * arm + sample.noise


def shifted(x, arm, noise, effect):
    return effect * arm + noise


@pytest.mark.parametrize(
    "process",
    [Shifted, lambda effect: jt.dgps.FromFunction(shifted, arms=2, parameters={"effect": effect})],
)
def test_a_study_compiles_once_for_any_effect_and_replications(process):
    first, second = process(0.2), process(0)
    with compiles_at_most(8) as names:
        jt.simulate(KEY, first, PAIRS, [-1, 1], units=20, replications=500).diagnose()
    assert names
    with compiles_at_most(0):
        study = jt.simulate(KEY, second, PAIRS, [-1, 1], units=20, replications=600)
        str(study.diagnose())
    assert np.asarray(study.truth) == pytest.approx(0, abs=1e-6)


def test_theory_compiles_once_for_any_float_field():
    jt.theory.power(Shifted(0.2), PAIRS, [-1, 1], units=100)
    with compiles_at_most(0):
        powers = [jt.theory.power(Shifted(e), PAIRS, [-1, 1], units=100) for e in (0.3, 0)]
    assert powers[0] > powers[1] == pytest.approx(0.05, abs=1e-5)


def test_blocks_of_many_sizes_are_one_program():
    rng, sizes = np.random.default_rng(0), np.arange(2, 30)
    block = np.repeat(sizes, sizes)
    with compiles_at_most(10):
        jtn.analyze(rng.normal(size=len(block)), np.arange(len(block)) % 2, block)


def test_an_option_that_xla_does_not_know_is_left_out():
    options = {"xla_backend_optimization_level": 0, "xla_option_of_another_version": True}
    assert _compiling.supported(options) == {"xla_backend_optimization_level": 0}
    assert _compiling.supported(options, "gpu") == {}
    double = _compiling.jit_with(options)(lambda x: 2 * x)
    assert double(np.ones(1)) == jax.jit(lambda: double(np.ones(1)))() == 2


@pytest.fixture
def no_cache_yet():
    names = "jax_compilation_cache_dir", "jax_persistent_cache_min_compile_time_secs"
    before = {name: jax.config.values[name] for name in names}
    jax.config.update(names[0], None)
    yield
    for name, value in before.items():
        jax.config.update(name, value)
    compilation_cache.reset_cache()


def test_the_cache_is_private_and_keeps_the_users_settings(no_cache_yet, tmp_path):
    (tmp_path / "open").mkdir()
    (tmp_path / "open").chmod(0o777)
    with pytest.raises(PermissionError, match="Others can write"):
        jt.enable_cache(tmp_path / "open")
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    folder = jt.enable_cache(tmp_path / "own")
    assert stat.S_IMODE(folder.stat().st_mode) == 0o700
    jax.jit(lambda x: x + 1)(1)
    assert list(folder.iterdir())
    with pytest.warns(UserWarning, match="already keeps its cache"):
        assert jt.enable_cache(tmp_path / "other") == folder


def test_the_cache_keeps_traces_of_our_own_parts_only(no_cache_yet, tmp_path, monkeypatch):
    def run(dgp, hc=0):
        jax.clear_caches()
        design = jt.designs.Bernoulli(dgp.arms)
        options = {"units": 40, "replications": 2, "estimator": jt.estimators.Robust(hc=hc)}
        return jt.simulate(KEY, dgp, design, np.eye(dgp.arms), **options).std_error

    expected = run(jt.dgps.TwoFactor(1, 0.5))
    folder = jt.enable_cache(tmp_path / "cache")
    run(Shifted(0.2))
    assert not list(folder.glob("*-traced"))
    run(jt.dgps.TwoFactor(1, 0))
    stored = max(folder.glob("*-traced"), key=lambda path: path.stat().st_size)
    with monkeypatch.context() as patch:
        patch.delattr(jax.export, "export")
        np.testing.assert_array_equal(run(jt.dgps.TwoFactor(1, 0.5)), expected)
    stored.write_bytes(stored.read_bytes()[:-9])
    np.testing.assert_array_equal(run(jt.dgps.TwoFactor(1, 0.5)), expected)
    assert (run(jt.dgps.TwoFactor(2, 0.5)) != expected).any()
    with warnings.catch_warnings(action="ignore"):  # Equinox's, of a NumPy scalar as a setting.
        first, second = (run(jt.dgps.TwoFactor(1, 0.5), hc) for hc in np.arange(2))
    assert (second > first).all()


def test_the_cache_keeps_the_traces_of_an_analysis(no_cache_yet, tmp_path, monkeypatch):
    def analyze():
        jax.clear_caches()
        return jtn.analyze(np.cos(np.arange(24)), np.arange(24) % 2, np.arange(24) // 2).to_json()

    jt.enable_cache(tmp_path / "cache")
    expected = analyze()
    monkeypatch.delattr(jt.estimators.Estimator, "__call__")
    assert analyze() == expected


def test_processes_that_differ_in_parameters_are_traced_as_often_as_one():
    def traces(effects):
        def outcome(x, arm, noise, effect):
            calls.append(arm)
            return effect * arm + x[:, 0] * noise

        calls = []
        dgps = {e: jt.dgps.FromFunction(outcome, arms=2, parameters={"effect": e}) for e in effects}
        designs = {"pairs": PAIRS, "coins": jt.designs.Bernoulli(2)}

        def run():
            return jt.simulate(KEY, dgps, designs, [-1, 1], units=20, replications=64)

        jax.eval_shape(run)
        return len(calls)

    assert traces([0.1]) == traces(np.linspace(0, 1, 18).tolist())


def test_a_familys_truths_are_each_its_own():
    def outcome(x, arm, noise, shift):
        return 1.0 * (x.sum(1) + shift * arm > noise)

    shifts, process = [0.0, 0.5, 2.0], functools.partial(jt.dgps.FromFunction, arms=2, covariates=3)
    dgps = [process(outcome, parameters={"shift": shift}) for shift in shifts]
    dgps.insert(1, process(shifted, parameters={"effect": 7}))
    (found,) = truths(Plan([Scenario(dgp, PAIRS, NU) for dgp in dgps], 20))
    expected = np.insert(stats.norm.cdf(np.array(shifts) / 2) - 0.5, 1, 7)
    np.testing.assert_allclose(found.values[:, 0], expected, atol=2e-4)


@pytest.mark.parametrize("neighbour", [0, 1])
def test_units_move_to_their_slots_only_where_that_changes_nothing(neighbour):
    def outcome(x, arm, noise):
        return x[:, 0] + noise + (jnp.roll(arm, 1) if neighbour else arm)

    def by_hand(key):
        draw_key, design_key = jax.random.split(key)
        drawn = PAIRS(design_key, (units := dgp(draw_key, 20)).covariates)
        return jt.estimators.Blocked()(units.outcomes(drawn.arm), drawn, NU).std_error

    dgp = jt.dgps.FromFunction(outcome, arms=2, means=[0, 0])
    plan = Plan([Scenario(dgp, PAIRS, NU, "auto")], 20)
    ours = jax.jit(lambda key: replicate(plan, key)[0].std_error[0, 0]).lower(KEY)
    assert ("scatter" in ours.as_text().partition("func.func private")[0]) == neighbour
    np.testing.assert_allclose(ours.compile()(KEY), jax.jit(by_hand)(KEY), 1e-5)


def test_a_randomization_test_traces_its_estimator_once():
    class Counted(jt.estimators.Estimator):
        def estimate(self, experiment, contrast):
            calls.append(contrast)
            return jt.estimators.Tuples().estimate(experiment, contrast)

    calls, y = [], np.arange(20.0)
    test = functools.partial(jt.inference.randomization_p_value, draws=99, estimator=Counted())
    jax.eval_shape(lambda: test(KEY, y, PAIRS(KEY, y), NU))
    assert len(calls) == 1
