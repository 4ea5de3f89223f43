"""Several assignments of each sample, and files from the first release."""

import shutil
from pathlib import Path

import chex
import jax
import numpy as np
import pytest
import statsmodels.api as sm

import jaxtuples as jt
from jaxtuples.simulation import load, save
from jaxtuples.simulation._running import _collect
from jaxtuples.simulation._storing import _archive

KEY, STORED = jax.random.key(0), Path(__file__).parents[1] / "stored"
PARTS = jt.dgps.TwoFactor(3, 0.2), jt.designs.Bernoulli(4), np.array([-1.0, 1, 0, 0])


def run(**options):
    options = {"units": 12, "replications": 600, "assignments": 6, "chunk": 30, **options}
    return jt.simulate(KEY, *PARTS, **options)


def test_a_replication_is_one_assignment_of_its_sample():
    dgp, design, contrast = PARTS
    draw_key, design_key = jax.random.split(jax.random.fold_in(KEY, 7))
    population = dgp(draw_key, 12)
    assignment = design(jax.random.split(design_key, 6)[2], population.covariates)
    fit = jt.estimators.Robust()(population.outcomes(assignment.arm), assignment, contrast)
    np.testing.assert_allclose(run().estimate[7 * 6 + 2], fit.estimate, atol=1e-5)
    with pytest.raises(ValueError, match=r"multiple of 6\. Use 606"):
        run(replications=601)


def test_errors_are_clustered_by_sample():
    study = run()
    result, kept = study.diagnose(), np.asarray(study.status) == 0
    error, sample = np.asarray(study.estimate - study.truth, float)[:, 0], np.arange(600) // 6
    for found, values, rows in [
        (result.bias, error, kept),
        (result.mse, error**2, kept),
        (result.failures, 1.0 - kept, kept | True),
    ]:
        model = sm.OLS(values[rows], np.ones(rows.sum()))
        fit = model.fit(cov_type="cluster", cov_kwds={"groups": sample[rows]})
        np.testing.assert_allclose(np.ravel(found), [*fit.params, *fit.bse], rtol=1e-4)


def test_streams_checkpoints_and_saved_results_keep_the_samples(tmp_path, monkeypatch):
    def interrupt(bar, count):
        raise KeyboardInterrupt

    monkeypatch.setattr(_collect, "_LONGEST_BATCH", 20)
    with monkeypatch.context() as patch:
        patch.setattr(_collect.tqdm, "update", interrupt)
        with pytest.raises(KeyboardInterrupt):
            run(stream=True, checkpoint=tmp_path / "run.ckpt")
    with pytest.raises(ValueError, match="assignments was 6 and is now 3"):
        run(stream=True, checkpoint=tmp_path / "run.ckpt", assignments=3)
    for result in (run(stream=True, checkpoint=tmp_path / "run.ckpt"), run()):
        save(tmp_path / "saved.npz", result, overwrite=True)
        found = load(tmp_path / "saved.npz").diagnose()
        chex.assert_trees_all_close(found, run().diagnose(), rtol=1e-4)


def linear(x, arm, noise):
    return x[:, 0] + x[:, 1] * arm + noise


@pytest.mark.parametrize(("name", "saved"), [("rows", "study"), ("sums", "summary")])
def test_a_checkpoint_of_format_1_resumes_with_its_own_matcher(tmp_path, name, saved):
    """Commit 0ecd00f wrote these files: a run stopped after 32 replications, and the whole run."""
    path = shutil.copy(STORED / f"{name}_1.ckpt", tmp_path)
    dgp = jt.dgps.FromFunction(linear, arms=2, covariates=2, means=[0.0, 0.0])
    options = {"units": 16, "replications": 48, "stream": name == "sums", "checkpoint": path}
    for _ in ("from format 1", "from what that wrote"):
        result = jt.simulate(KEY, dgp, jt.designs.MatchedTuples(2), [-1, 1], **options)
        expected = load(STORED / f"{saved}_1.npz").diagnose()
        chex.assert_trees_all_close(result.diagnose(), expected, rtol=1e-4)
    assert _archive.read_archive(path, "checkpoint")[0]["first_release"]
    grown = jt.simulate(
        KEY, dgp, jt.designs.MatchedTuples(2), [-1, 1], **options | {"replications": 60}
    )
    assert grown.diagnose().statuses.sum() == 60
    if name == "rows":
        np.testing.assert_array_equal(grown.estimate[:48], result.estimate)
