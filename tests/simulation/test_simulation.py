import io
import sys

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtuples as jt
from jaxtuples.simulation._running import _collect

KEY = jax.random.key(0)
MAIN = np.array([[-0.5, -0.5, 0.5, 0.5]])
TUPLES = jt.designs.MatchedTuples(4)


def run(dgp=None, design=TUPLES, contrast=MAIN, key=KEY, **options):
    dgp = jt.dgps.TwoFactor(3, 0.2) if dgp is None else dgp
    return jt.simulate(key, dgp, design, contrast, **{"units": 40, "replications": 100, **options})


def test_a_replication_is_the_chain_on_its_own_key():
    dgp = jt.dgps.TwoFactor(3, 0.2)
    draw_key, design_key = jax.random.split(jax.random.fold_in(KEY, 77))
    population = dgp(draw_key, 40)
    assignment = TUPLES(design_key, population.covariates)
    fit = jt.estimators.Tuples()(population.outcomes(assignment.arm), assignment, MAIN)
    study = run()
    np.testing.assert_allclose(study.estimate[77], fit.estimate, atol=1e-5)
    np.testing.assert_allclose(study.std_error[77], fit.std_error, atol=1e-5)
    np.testing.assert_allclose(study.truth, [0.25], rtol=1e-6)


def test_chunk_size_and_jit_do_not_change_results():
    chex.assert_trees_all_close(run(chunk=7), run(), atol=1e-5)
    chex.assert_trees_all_close(jax.jit(lambda: run(chunk=32))(), run(), atol=1e-5)
    np.testing.assert_allclose(run(replications=30).estimate, run().estimate[:30], atol=1e-5)


def test_vmap_over_a_parameter():
    taus = jnp.array([0.0, 0.2])
    studies = jax.vmap(lambda tau: run(jt.dgps.TwoFactor(3, tau)))(taus)
    np.testing.assert_allclose(studies.estimate[1], run().estimate, atol=1e-5)


def test_sweeping_a_parameter_traces_once():
    class Shifted(jt.dgps.Process):
        effect: float
        arms = 4
        source = jt.dgps.Gaussian()

        def outcomes(self, sample, arm):
            traces.append(self)
            return self.effect * arm + sample.noise

    traces = []
    first = run(Shifted(0.0))
    traced = len(traces)
    second = run(Shifted(1.0), key=KEY, replications=200)
    traces.clear()
    third = run(Shifted(2.0), replications=200)
    assert traced
    assert not traces
    np.testing.assert_allclose(third.estimate - second.estimate, 2, atol=1e-5)
    np.testing.assert_allclose(second.estimate[:100] - first.estimate, 2, atol=1e-5)


def test_mappings_share_draws_and_match_separate_runs():
    class Counted(jt.designs.Design):
        def __call__(self, key, covariates):
            calls.append(key)
            return TUPLES(key, covariates)

    calls = []
    dgps = {"one": jt.dgps.TwoFactor(1), "three": jt.dgps.TwoFactor(3, 0.2)}
    designs = {"MT": Counted(), "C": jt.designs.Complete(4)}
    studies = run(dgps, designs, estimator={"usual": None, "robust": "robust"})
    assert len(calls) == 1 + 2  # Once for all the scenarios, and twice to look for frozen draws.
    assert len(studies) == 8
    chex.assert_trees_all_close(studies["three", "MT", "usual"], run(), atol=1e-5)
    ratios = studies.diagnose(baseline="MT")
    assert ratios["one", "MT", "robust"].mse_ratio.value == 1
    assert ratios["one", "C", "robust"].mse_ratio.value > 1
    with pytest.raises(ValueError, match="must name one study"):
        studies.diagnose(baseline="nothing")


def fake_study(rng, replications, shift=0.3, failed=0):
    estimate = shift + rng.standard_t(9, size=(replications, 1))
    status = np.arange(replications) < failed
    estimate[status] = np.nan
    error = rng.uniform(0.5, 1.5, size=(replications, 1))
    return jt.simulation.Study(estimate, error, None, status * 2, np.array([0.1]), ("effect",))


def test_diagnosands_leave_out_and_count_failures(x64):
    study = fake_study(np.random.default_rng(0), 500, failed=20)
    result = study.diagnose()
    estimate, half = study.estimate[20:, 0], 1.959963984540054 * study.std_error[20:, 0]
    for diagnosand, values in [
        (result.bias, estimate - 0.1),
        (result.mse, (estimate - 0.1) ** 2),
        (result.rejection_rate, abs(estimate) > half),
        (result.coverage, abs(estimate - 0.1) <= half),
        (result.length, 2 * half),
    ]:
        np.testing.assert_allclose(diagnosand, [[values.mean()], [values.std(ddof=1) / 480**0.5]])
    np.testing.assert_allclose(result.sd.value, estimate.std(ddof=1))
    np.testing.assert_allclose(result.failures.value, 0.04)
    assert "20 failed: An arm has no unit" in str(result)


def test_delta_method_errors_match_the_spread_over_many_studies():
    rng = np.random.default_rng(0)
    results = []
    for _ in range(400):
        study = fake_study(rng, 1000)
        related = study.estimate / 2 + fake_study(rng, 1000).estimate
        result = study.diagnose(baseline=eqx.tree_at(lambda s: s.estimate, study, related))
        results.append([result.sd, result.mse_ratio, result.se_ratio])
    values, errors = np.moveaxis(np.array(results), 2, 0)
    np.testing.assert_allclose(errors.mean(0), values.std(0), rtol=0.15)


def test_total_failure_warns_with_the_cause():
    with pytest.warns(RuntimeWarning, match="Only 0 replications succeeded. An arm has no unit"):
        fake_study(np.random.default_rng(0), 10, failed=10).diagnose()


@pytest.mark.parametrize("terminal", [True, False])
def test_progress_shows_only_in_a_terminal(monkeypatch, terminal):
    screen = io.StringIO()
    screen.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.setattr(_collect, "_QUIET_SECONDS", 0)
    run()
    assert ("/100" in screen.getvalue()) == terminal


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"units": 42}, ValueError, "42 units cannot be divided into groups of 4"),
        ({"units": 4}, ValueError, "Too few blocks"),
        ({"replications": 0}, ValueError, "replications must be"),
        ({"design": jt.designs.Complete(2)}, ValueError, "assigns 2 arms, but TwoFactor has 4"),
        ({"design": jt.designs.Complete}, TypeError, "instance of Design"),
        ({"contrast": [-1, 1]}, ValueError, "weights for 2 arms"),
        ({"estimator": "tupels"}, ValueError, "'tuples'"),
        ({"key": 0}, TypeError, "jax.random.key"),
        ({"dgp": {}}, ValueError, "nothing to simulate"),
    ],
)
def test_bad_input(options, error, message):
    with pytest.raises(error, match=message):
        run(**options)
