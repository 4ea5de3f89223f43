"""Estimators that Python calls, and reports of grids whose keys have fields."""

import itertools
import warnings
from typing import NamedTuple

import chex
import jax
import numpy as np
import pytest

import jaxtuples as jt
import jaxtuples.numpy as jtn
from jaxtuples.estimators import OnHost
from jaxtuples.simulation import Stream, load, merge, save

KEY, NU, PAIRS = jax.random.key(0), np.array([[-1.0, 1]]), jt.designs.MatchedTuples(2)


def outcome(x, arm, noise, effect):
    return effect * arm + x[:, 0] + noise


def process(effect):
    return jt.dgps.FromFunction(outcome, arms=2, parameters={"effect": effect}, means=[0, effect])


def by_arm(experiment):
    return np.array([experiment.outcomes[experiment.assignment.arm == arm] for arm in (0, 1)])


def robust(experiment, contrast):
    y = by_arm(experiment)
    return contrast @ y.mean(1), np.sqrt(contrast**2 @ y.var(1) / y.shape[1])


def medians(experiment, contrast):
    return contrast @ np.median(by_arm(experiment), 1)


def fragile(experiment, contrast):
    if experiment.covariates[0, 0] > 1:
        raise np.linalg.LinAlgError("Singular\nmatrix")
    return medians(experiment, contrast)


def run(function, **options):
    """One program serves every function."""
    estimators = {"ours": "robust", "theirs": OnHost(function)}
    options = {"units": 20, "replications": 128, "chunk": 32, "estimator": estimators} | options
    return jt.simulate(KEY, process(0.5), PAIRS, NU, **options)


def test_it_is_called_once_for_each_replication_on_the_same_draws():
    def recorded(experiment, contrast):
        seen.append(experiment)
        return robust(experiment, contrast)

    seen = []
    studies = run(recorded, replications=100)
    chex.assert_trees_all_close(studies["theirs"], studies["ours"], atol=1e-5)
    assert len(seen) == 100
    drawn = seen[0].assignment
    np.testing.assert_array_equal(drawn.block[drawn.members], np.arange(20).reshape(10, 2) // 2)
    assert (type(seen[0].outcomes), seen[0].outcomes.dtype) == (np.ndarray, np.float64)
    sample = jt.dgps.Gaussian(1)(jax.random.split(jax.random.fold_in(KEY, 99))[0], 20)
    np.testing.assert_allclose(seen[99].covariates, sample.covariates, atol=1e-6)


def test_an_exception_fails_its_replication_and_is_reported(tmp_path):
    with pytest.warns(RuntimeWarning, match=r"fragile raised .* line \d+ .*LinAlgError: Singular"):
        studies = run(fragile)
    study, sound = studies["theirs"], run(medians)["theirs"]
    failed = np.asarray(study.status) == jt.Status.RAISED
    assert 5 < failed.sum() < 40
    assert not studies["ours"].status.any()
    assert study.exceptions == ((failed.argmax(), "LinAlgError: Singular matrix"),)
    save(tmp_path / "saved.npz", studies)
    result = load(tmp_path / "saved.npz")["theirs"].diagnose()
    errors = np.asarray(sound.estimate)[~failed, 0] - 0.5
    found = [result[name].value[0] for name in ("bias", "sd", "mse")]
    np.testing.assert_allclose(found, [errors.mean(), errors.std(ddof=1), (errors**2).mean()], 1e-5)
    assert study.std_error is result.coverage is None
    assert f"Replication {failed.argmax()} raised LinAlgError" in repr(result)
    report = jtn.report(studies, baseline="ours")
    assert "theirs raised LinAlgError: Singular matrix." in report.summary()
    assert report.to_frame().coverage.isna().tolist() == [False, True]
    assert len(report.replications()) == 256
    assert "{:.3f} ({:.3f})".format(*np.ravel(result.bias)) in report.summary()
    with pytest.raises(KeyError, match="needs a standard error"):
        result["coverage"]


@pytest.mark.filterwarnings("ignore:fragile raised")
@pytest.mark.parametrize("stream", [False, Stream(baseline="ours")], ids=["kept", "streamed"])
def test_runs_resume_and_merge(tmp_path, stream):
    options = {"stream": stream, "checkpoint": tmp_path / "run.ckpt"}
    first, whole = run(fragile, replications=64, **options), run(fragile, stream=stream)
    later = run(fragile, start=64, replications=64, stream=stream)
    expected = run(fragile).diagnose(baseline="ours")
    for found in whole, run(fragile, **options), merge([later, first]):
        assert found["theirs"].exceptions == whole["theirs"].exceptions != ()
        results = found.diagnose() if stream else found.diagnose(baseline="ours")
        chex.assert_trees_all_close(results, expected, rtol=1e-4, atol=1e-6)
    with pytest.raises(ValueError, match="was fragile and is now medians"):
        run(medians, **options)
    with pytest.raises(ValueError, match="was fragile and is now medians"):
        merge([first, run(medians, start=64, replications=64, stream=stream)])


def test_an_interrupted_run_keeps_what_it_finished(tmp_path):
    def slow(experiment, contrast):
        if next(count) == 40:
            raise KeyboardInterrupt
        return robust(experiment, contrast)

    count = itertools.count()
    with pytest.raises(KeyboardInterrupt):
        run(slow, checkpoint=tmp_path / "run.ckpt")
    resumed = run(slow, checkpoint=tmp_path / "run.ckpt")
    assert next(count) == 128 + 1
    chex.assert_trees_all_close(resumed["theirs"], resumed["ours"], atol=1e-5)


def test_a_numpy_estimand_for_samples_and_the_population_with_tests():
    def upper(y):
        return np.quantile(y, 0.75)

    def with_df(experiment, contrast):
        return *robust(experiment, contrast), 9

    dgp = jt.dgps.FromFunction(lambda x, arm, noise: (1 + arm) * noise, arms=2)
    options = {"units": 20, "replications": 32, "target": "sample", "tests": ["holm"]}
    study = jt.simulate(KEY, dgp, PAIRS, NU, estimator=OnHost(with_df, estimand=upper), **options)
    np.testing.assert_allclose(study.truth, 0.67449, atol=3e-4)
    noise = jt.dgps.Gaussian(1)(jax.random.split(jax.random.fold_in(KEY, 3))[0], 20).noise
    np.testing.assert_allclose(study.sample_truth[3], upper(noise), atol=1e-5)
    result = study.diagnose()
    assert (study.df == 9).all()
    assert result["holm_size"].value == 1 - result.coverage.value
    assert jtn.report(study).rows[0]["estimator"] == "with_df"


def test_misuse_is_refused():
    turns = itertools.cycle([robust, medians])
    for function, message in [
        (lambda experiment, contrast: None, "must return estimate"),
        (lambda experiment, contrast: np.zeros(2), "each with 1 numbers"),
        (lambda *given: next(turns)(*given), "in some replications only"),
    ]:
        with pytest.raises(ValueError, match=message):
            run(function)
    with pytest.raises(ValueError, match="outside jit"):
        jax.jit(lambda: run(robust))()
    with pytest.raises(TypeError, match="estimand must be"):
        OnHost(robust, estimand="median")
    with warnings.catch_warnings(record=True, action="always") as caught:
        run(lambda *_: 1 / 0)["theirs"].diagnose()
    assert "It raised ZeroDivisionError" in str(caught[-1].message)


def test_it_can_be_called_like_any_estimator():
    y, drawn = np.arange(8.0) ** 2, jt.designs.Assignment(np.arange(8) % 2, arms=2)
    expected = [7, (y[::2].var() / 4 + y[1::2].var() / 4) ** 0.5]
    for call in OnHost(robust), jax.jit(lambda *given: OnHost(robust)(*given)):
        fit = call(y, drawn, NU)
        np.testing.assert_allclose([fit.estimate[0], fit.std_error[0]], expected, 1e-6)


class Setting(NamedTuple):
    effect: float
    units: str


def test_named_tuples_give_axes_and_the_estimator_that_ran_is_named(tmp_path):
    dgps = {Setting(e, kind): process(e) for e in (0.0, 1.0, 2.0) for kind in ("pupils", "$^$")}
    designs = {"pairs": PAIRS, "coins": jt.designs.Bernoulli(2)}
    studies = jt.simulate(KEY, dgps, designs, NU, units=20, replications=64)
    save(tmp_path / "saved.npz", studies)
    report = jtn.report(load(tmp_path / "saved.npz"))
    assert report.axes == ("dgp", "effect", "dgp.units", "design", "estimator", "units", "contrast")
    assert report.to_frame().equals(jtn.report(studies).to_frame())
    assert report.to_frame().estimator[:2].tolist() == ["tuples", "robust"]
    assert report.summary(["mse"]).split()[:5] == [*report.axes[1:5], "mse"]
    assert report.replications().effect.unique().tolist() == [0, 1, 2]
    first, second = report.plot("rejection_rate", "effect", lines="dgp.units").axes
    assert [first.get_title(), second.get_title()] == ["design pairs", "design coins"]
    assert first.get_ylim() == second.get_ylim()
    power = [studies[Setting(e, "pupils"), "coins"].diagnose().rejection_rate for e in range(3)]
    assert second.lines[0].get_xydata().tolist() == [[e, p.value[0]] for e, p in enumerate(power)]
    assert len(report.plot("mse", "dgp").axes) == 1
