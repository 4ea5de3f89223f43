"""Users' own processes, designs and estimators: what went wrong silently, and what is reported."""

import json
import subprocess
import sys

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxtuples as jt
import jaxtuples.numpy as jtn
from jaxtuples.designs import Assignment
from jaxtuples.dgps import FromFunction
from jaxtuples.estimators import Estimator
from jaxtuples.simulation import Stream, load, save
from jaxtuples.simulation._storing import _archive

KEY, NU, COINS = jax.random.key(0), np.array([[-1.0, 1]]), jt.designs.Bernoulli(2)
SETTINGS = {"scale": 1.0}


def run(dgp, design=COINS, key=KEY, contrast=NU, **options):
    return jt.simulate(key, dgp, design, contrast, **{"units": 100, "replications": 64, **options})


def plain(function, **options):
    return FromFunction(function, arms=2, means=[0, 0], **options)


@pytest.mark.parametrize(
    "effect", [lambda x: x > jnp.quantile(x, 0.75), lambda x: (x / x.std()) ** 2]
)
def test_a_truth_that_cannot_be_integrated_is_refused(effect):
    with pytest.raises(ValueError, match=r"depends on other units.*means="):
        run(FromFunction(lambda x, arm, noise: arm * effect(x[:, 0]) + noise, arms=2))


def test_truths_with_an_inverse_cdf_with_response_by_noise_and_with_several_noises():
    class Shy(jt.dgps.Process):
        arms = 2
        source = jt.dgps.Gaussian()

        def outcomes(self, sample, arm):
            return sample.noise

        def weights(self, sample, arm):
            return 1.0 * ((sample.noise > 0) | (arm == 0))

    def waiting(x, arm, noise):
        return -arm * jnp.log1p(-jax.scipy.special.ndtr(noise))

    def largest(x, arm, noise):
        return jnp.where(arm, noise.max(1), noise[:, 0])

    dgps = Shy(), FromFunction(waiting, arms=2), FromFunction(largest, arms=2, noises=2)
    truths = [jnp.diff(eqx.filter_jit(dgp.means)())[0] for dgp in dgps]
    np.testing.assert_allclose(truths, [(2 / np.pi) ** 0.5, 1, np.pi**-0.5], atol=2e-3)
    assert abs(np.corrcoef(dgps[2](KEY, 10_000).sample.noise.T)[0, 1]) < 0.04


def test_a_checkpoint_knows_its_program_but_survives_an_upgrade(tmp_path):
    def process(size):
        return plain(lambda x, arm, noise: noise + size * (noise > 4.5))

    expected = run(process(5), checkpoint=(path := tmp_path / "run.ckpt"))
    for _ in ("the same JAX", "another JAX"):
        with pytest.raises(ValueError, match="your code or its values changed"):
            run(process(500), checkpoint=path)
        chex.assert_trees_all_equal(run(process(5), checkpoint=path), expected)
        header, arrays = _archive.read_archive(path, "checkpoint")
        header["identity"]["program"] = ["0.0.1", "another digest"]
        _archive.write_archive(path, "checkpoint", header, arrays, overwrite=True)


def test_a_global_that_changes_is_noticed(monkeypatch):
    dgp = FromFunction(lambda x, arm, noise: SETTINGS["scale"] * (arm + noise), arms=2)
    first = run(dgp)
    monkeypatch.setitem(SETTINGS, "scale", 3.0)
    second = run(dgp)
    np.testing.assert_allclose(second.estimate, 3 * first.estimate, rtol=1e-4)
    np.testing.assert_allclose(second.truth, 3, rtol=1e-4)


def test_a_wrapped_estimator_keeps_the_weights():
    class Wrapped(Estimator):
        def estimate(self, experiment, contrast):
            return jt.estimators.Robust()(experiment.outcomes, experiment.assignment, contrast)

    parts = np.arange(1.0, 9), Assignment(np.arange(8) % 2, arms=2), NU
    fits = [
        jax.jit(each)(*parts, weights=np.arange(8) > 2)
        for each in (Wrapped(), jt.estimators.Robust())
    ]
    chex.assert_trees_all_close(*fits)


def test_a_design_that_repeats_units_or_matches_on_nan_fails():
    class Careless(jt.designs.Design):
        def __call__(self, key, covariates):
            x = jnp.where(jax.random.bernoulli(key), covariates, jnp.nan)
            return Assignment.from_blocks(jt.matching.blocks(x, 2), arms=2)

    class Repeating(jt.designs.Design):
        def __call__(self, key, covariates):
            members = jax.random.randint(key, (4, 2), 0, 8)
            return Assignment(jnp.arange(8) % 2, arms=2, members=members)

    studies = run(plain(lambda x, arm, noise: noise), {1: Careless(), 2: Repeating()}, units=8)
    assert set(studies[1].status.tolist()) == {jt.Status.OK, jt.Status.INVALID_ASSIGNMENT}
    assert set(studies[2].status.tolist()) == {jt.Status.INVALID_ASSIGNMENT}


def test_failed_replications_leave_gradients_finite_and_vmap_keeps_shapes(x64):
    def study(shift):
        return run(plain(lambda x, arm, noise: jnp.sqrt(shift + noise) + arm), units=10)

    def losses(shift):
        return (result := study(shift)).smoothed_power()[0] + result.diagnose().mse.value[0]

    batch = jax.jit(jax.vmap(study))(2 + jnp.array([-1e-6, 1e-6]))
    diagnosis = jax.jit(lambda batch: (batch.smoothed_power(), batch.diagnose()))(batch)
    assert diagnosis[0].shape == diagnosis[1].mse.value.shape == (2, 1)
    assert (diagnosis[1].failures.value > 0).all()
    slope = jnp.diff((diagnosis[0] + diagnosis[1].mse.value)[:, 0]) / 2e-6
    np.testing.assert_allclose(jax.jit(jax.grad(losses))(2.0), slope, rtol=1e-4)


def test_the_relaxation_counts_remote_units():
    x = np.random.default_rng(0).lognormal(size=(400, 2)) ** 1.5
    dgp = plain(lambda x, arm, noise: x.sum(1) + noise / 10, covariates=x)
    blocks = np.asarray(jt.matching.blocks(x, 2, metric="euclidean", method="exact"))
    hard = jt.theory.variance_given_blocks(dgp, blocks, NU, covariates=x)
    assert 0.75 < jt.tuning.relaxed_variance(dgp, NU, covariates=x) / hard < 1.25


def test_rbg_keys_do_not_depend_on_the_chunk():
    dgp, key = plain(lambda x, arm, noise: noise), jax.random.key(0, impl="rbg")
    chex.assert_trees_all_close(run(dgp, key=key, chunk=8), run(dgp, key=key), atol=1e-6)


def test_float32_warns_of_an_offset_and_counts_many_units():
    with pytest.warns(jt.simulation.RoundingWarning, match=r"steps of 0\.0625"):
        run(FromFunction(lambda x, arm, noise: 1e6 + 0.1 * arm + noise, arms=2))
    units = 2**24 + 2**22
    totals = jax.jit(
        lambda: jt.estimators._base.sum_by(jnp.ones(units), jnp.zeros(units, int), 2)
    )()
    assert totals.tolist() == [units, 0]


REGRESSIONS = """
import jax, jax.numpy as jnp, jaxtuples as jt
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")
class Regression(jt.estimators.Estimator):
    power: int
    def estimate(self, experiment, contrast):
        arm, y = experiment.assignment.arm.astype(float), experiment.outcomes
        x = jnp.column_stack([arm, arm**0, experiment.covariates**self.power])
        slopes, squares = jnp.linalg.lstsq(x, y)[:2]
        return jt.estimators.Estimate(slopes[:1], 2 * squares**0.5 / len(y), df=len(y) - 3)
dgp = jt.dgps.FromFunction(lambda x, arm, noise: x[:, 0] + noise, arms=2)
designs = {1: jt.designs.Bernoulli(2), 2: jt.designs.MatchedTuples(2)}
estimators = {1: Regression(1), 2: Regression(2)}
options = dict(estimator=estimators, units=1000, replications=1000)
results = jt.simulate(jax.random.key(0), dgp, designs, [-1, 1], **options).diagnose()
print([float(result.coverage.value[0]) for result in results.values()])
"""


def test_regressions_with_one_df_under_strict_promotion_do_not_hang():
    done = subprocess.run([sys.executable, "-c", REGRESSIONS], capture_output=True, timeout=300)
    assert done.returncode == 0, done.stderr.decode()
    assert json.loads(done.stdout)[:3] == pytest.approx([0.95] * 3, abs=0.025)


MANY_AXES = """
import jax, jaxtuples as jt
class Folded(jt.estimators.Estimator):
    def estimate(self, experiment, contrast):
        y = experiment.outcomes.reshape(2, 8, 8, 8)
        u, v = jax.lax.optimization_barrier((y, y + 1))
        sums = jax.lax.optimization_barrier((u * v).sum(0))
        return jt.estimators.Estimate(sums.max()[None], y.std()[None])
dgp = jt.dgps.FromFunction(lambda x, arm, noise: noise + arm, arms=2)
options = dict(estimator=Folded(), units=1024, replications=64, assignments=2)
study = jt.simulate(jax.random.key(0), dgp, jt.designs.Bernoulli(2), [-1, 1], **options)
print(float(study.estimate.min()))
"""


def test_an_estimator_whose_arrays_have_many_axes_does_not_crash():
    done = subprocess.run([sys.executable, "-c", MANY_AXES], capture_output=True, timeout=300)
    assert done.returncode == 0, done.stderr.decode()
    assert float(done.stdout) > 0


def test_the_eager_core_under_strict_promotion():
    dgp, contrast = jt.dgps.TwoFactor(3), jt.contrasts.factorial(2)
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):

        @jax.jit
        @jax.vmap
        def chain(key):
            units = dgp(key, 16)
            drawn = jt.designs.MatchedTuples((2, 2, 2, 2))(key, units.covariates)
            fit = jt.estimators.Tuples()(units.outcomes(drawn.arm), drawn, contrast)
            return jt.inference.holm(jt.inference.p_value(fit)), drawn.block, contrast.matrix

        chex.assert_tree_all_finite(chain(jax.random.split(KEY, 16)))


def test_limits_are_stated():
    with pytest.raises(ValueError, match="at most 1,073,741,824"):
        run(jt.dgps.TwoFactor(1), units=10**10)
    with pytest.raises(ValueError, match="30 factors"):
        jt.designs.FactorPairs(40)


def varying(x, arm, noise, effect):
    return (arm > 0) * (effect + 3 * x[:, 0]) + noise


@pytest.fixture(scope="module")
def grid():
    def simulate(**options):
        dgps = {e: FromFunction(varying, arms=3, parameters={"effect": e}) for e in (0.0, 0.5)}
        contrast, tests = jt.contrasts.against_control(3), ["joint", "holm"]
        options |= {"units": [60, 120], "replications": 400, "target": "sample", "tests": tests}
        return run(dgps, jt.designs.Bernoulli(3), contrast=contrast, **options)

    return simulate


def test_tests_targets_and_own_diagnosands(grid, tmp_path):
    study, own = grid()[0.5, 120], {"mae": lambda run: abs(run.estimate - run.truth)}
    result, errors = (
        study.diagnose(diagnosands=own),
        np.asarray(study.estimate - study.sample_truth),
    )
    population = FromFunction(varying, arms=3)(jax.random.split(jax.random.fold_in(KEY, 3))[0], 120)
    np.testing.assert_allclose(study.sample_truth[3], 0.5 + 3 * population.covariates.mean(), 1e-5)
    np.testing.assert_allclose(result["mae"], [abs(errors).mean(0), stats.sem(abs(errors))], 1e-4)
    np.testing.assert_allclose(
        result.se_ratio.value, study.std_error.mean(0) / result.sd.value, 1e-4
    )
    assert (study.diagnose(target="population").sd.value > result.sd.value).all()
    p_values = 2 * stats.norm.sf(abs(errors) / study.std_error)
    familywise = np.mean(p_values.min(1) <= 0.05 / 2)  # Holm's first step.
    np.testing.assert_allclose(result["holm_size"].value, familywise, atol=1e-6)
    assert result["joint_size"].value[0] < 0.07 < result["joint_power"].value[0]
    streamed = grid(stream=Stream(diagnosands=own), checkpoint=tmp_path / "run.ckpt")
    for kept, options in ((streamed, {}), (grid(), {"diagnosands": own})):
        save(tmp_path / "saved.npz", kept, overwrite=True)
        found = load(tmp_path / "saved.npz").diagnose(**options)[0.5, 120]
        chex.assert_trees_all_close(found, result, rtol=1e-4, atol=1e-6)


def test_a_report_in_every_form(grid, tmp_path):
    save(tmp_path / "saved.npz", studies := grid())
    report = jtn.report(load(tmp_path / "saved.npz"), baseline=0.0)
    frame = report.to_frame()
    assert list(frame)[:7] == [
        "dgp",
        "design",
        "estimator",
        "units",
        "contrast",
        "bias",
        "bias_mc_se",
    ]
    assert frame.iloc[7, :5].tolist() == [0.5, "Bernoulli", "robust", 120, "arm_2 - arm_0"]
    assert frame.mse[7] == studies[0.5, 120].diagnose().mse.value[1]
    raw = report.replications().query("dgp == 0.5 and units == 120 and replication == 9")
    assert raw.estimate.tolist() == studies[0.5, 120].estimate[9].tolist()
    assert "Throughout: design Bernoulli" in report.summary()
    assert r"arm\_2 - arm\_0" in report.to_latex(["coverage"])
    axes = report.plot("coverage", "dgp", lines="units").axes
    assert [(len(each.lines), len(each.collections)) for each in axes] == [(2, 2)] * 2
    with pytest.raises(ValueError, match="Did you mean 'coverage'"):
        report.plot("coverge")


def test_a_report_does_not_list_stand_ins_for_names():
    summary = jtn.report(run(plain(lambda x, arm, noise: noise))).summary()
    assert "Throughout: design Bernoulli, estimator robust, units 100." in summary
