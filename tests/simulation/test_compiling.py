"""How often programs are compiled, with which options, and where they are kept."""

import contextlib
import stat
import warnings

import jax
import numpy as np
import pytest
from jax.experimental.compilation_cache import compilation_cache

import jaxtuples as jt
import jaxtuples.numpy as jtn
from jaxtuples import _compiling

KEY, PAIRS = jax.random.key(0), jt.designs.MatchedTuples(2)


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
    (stored,) = folder.glob("*-traced")
    with monkeypatch.context() as patch:
        patch.delattr(jax.export, "export")
        np.testing.assert_array_equal(run(jt.dgps.TwoFactor(1, 0.5)), expected)
    stored.write_bytes(stored.read_bytes()[:-9])
    np.testing.assert_array_equal(run(jt.dgps.TwoFactor(1, 0.5)), expected)
    assert (run(jt.dgps.TwoFactor(2, 0.5)) != expected).any()
    with warnings.catch_warnings(action="ignore"):  # Equinox's, of a NumPy scalar as a setting.
        first, second = (run(jt.dgps.TwoFactor(1, 0.5), hc) for hc in np.arange(2))
    assert (second > first).all()
