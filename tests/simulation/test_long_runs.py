"""Streaming, checkpoints and saved results."""

import json
import signal
import subprocess
import sys
import time

import chex
import jax
import numpy as np
import pytest

import jaxtuples as jt
from jaxtuples.simulation import Stream, _hosts, load, save
from jaxtuples.simulation._diagnosing import _moments
from jaxtuples.simulation._running import _collect
from jaxtuples.simulation._storing import _archive

KEY = jax.random.key(0)
DESIGNS = {"B": jt.designs.Bernoulli(4), "odds": jt.designs.Bernoulli((2, 1, 1, 1))}
LONG_RUN = """
import sys, jax, jaxtuples as jt
summary = jt.simulate(
    jax.random.key(0), jt.dgps.TwoFactor(3), jt.designs.Bernoulli(4), [-1, 1, 0, 0],
    units=40, replications=400_000, chunk=100, stream=True, checkpoint=sys.argv[1],
)
jt.simulation.save(sys.argv[2], summary)
"""


def run(dgp=None, key=KEY, **options):
    dgp = jt.dgps.TwoFactor(3, 0.2) if dgp is None else dgp
    options = {"units": 12, "replications": 500, "chunk": 10, **options}
    return jt.simulate(key, dgp, DESIGNS, [-1, 1, 0, 0], **options)


def test_streaming_gives_the_diagnosis_of_the_full_run(monkeypatch):
    monkeypatch.setattr(_collect, "_LONGEST_BATCH", 128)
    streamed = run(stream=Stream(alpha=0.1, baseline="B"))
    expected = run().diagnose(alpha=0.1, baseline="B")
    assert expected["odds"].failures.value > 0
    chex.assert_trees_all_close(streamed.diagnose(), expected, rtol=1e-4, atol=1e-6)
    with pytest.raises(ValueError, match=r"alpha=0\.1 only"):
        streamed.diagnose(alpha=0.05)


def test_running_sums_keep_their_digits_over_ten_million_values():
    batch = 1e4 + np.random.default_rng(0).normal(size=10_000)
    mean, squares = batch.mean(), batch.var() * len(batch)
    one = _moments.Moments(1e4, np.full((2, 1), mean), np.full((2, 1), squares), np.zeros(1))
    total = one
    for shift in range(1, 1000):
        total = total.merge(one._replace(mean=one.mean + shift % 2))
    np.testing.assert_allclose(total.squares / total.size, batch.var() + 0.25, rtol=1e-10)


@pytest.mark.parametrize("stream", [False, True])
def test_an_interrupted_run_resumes_to_the_same_result(tmp_path, monkeypatch, stream):
    def interrupt(bar, count):
        counts.append(count)
        if sum(counts) > 150:
            raise KeyboardInterrupt

    path, counts = tmp_path / "run.ckpt", []
    monkeypatch.setattr(_collect, "_LONGEST_BATCH", 128)
    with monkeypatch.context() as patch:
        patch.setattr(_collect.tqdm, "update", interrupt)
        with pytest.raises(KeyboardInterrupt):
            run(checkpoint=path, stream=stream)
    assert _archive.read_archive(path, "checkpoint")[0]["done"] == sum(counts) < 500
    for _ in ("resume", "already finished"):
        chex.assert_trees_all_equal(run(checkpoint=path, stream=stream), run(stream=stream))


def test_a_lost_host_is_a_plain_error_and_the_run_resumes(tmp_path, monkeypatch):
    def lose(bar, count):
        monkeypatch.setattr(jax, "process_count", lambda: 2)
        raise ValueError("UNKNOWN: Gloo AllGather failed: Connection closed by peer")

    monkeypatch.setattr(_collect.tqdm, "update", lose)
    with pytest.raises(ConnectionAbortedError, match="Another host has stopped"):
        run(checkpoint=(path := tmp_path / "run.ckpt"))
    monkeypatch.undo()
    assert 0 < _archive.read_archive(path, "checkpoint")[0]["done"] < 500
    chex.assert_trees_all_equal(run(checkpoint=path), run())


def test_hosts_are_sent_arrays_that_are_rounded_and_bound_to_no_device(monkeypatch):
    monkeypatch.setattr(jax, "process_count", lambda: 2)
    (tau,) = jax.tree.leaves(_hosts.as_sent(jt.dgps.TwoFactor(3, 0.2)))
    assert np.equal(tau, np.asarray(jax.device_put(tau)))
    assert not jax.device_put(_hosts.as_sent(jax.device_put(tau, jax.devices()[0]))).committed


def test_a_killed_run_resumes_to_the_same_result(tmp_path):
    def command(name):
        return [sys.executable, "-c", LONG_RUN, tmp_path / f"{name}.ckpt", tmp_path / f"{name}.npz"]

    with subprocess.Popen(command("whole")), subprocess.Popen(command("killed")) as victim:
        while not (tmp_path / "killed.ckpt").exists() and victim.poll() is None:
            time.sleep(0.005)
        victim.send_signal(signal.SIGKILL)
        victim.wait()
        assert (
            0 < _archive.read_archive(tmp_path / "killed.ckpt", "checkpoint")[0]["done"] < 400_000
        )
        subprocess.run(command("killed"), check=True)
    chex.assert_trees_all_equal(load(tmp_path / "killed.npz"), load(tmp_path / "whole.npz"))


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"key": jax.random.key(1)}, "key was"),
        ({"units": 16}, "units was 12 and is now 16"),
        ({"start": 500}, "start was 0 and is now 500"),
        ({"dgp": jt.dgps.TwoFactor(3, 0.25)}, r"dgp\.0\.tau was 0\.2"),
        ({"dgp": jt.dgps.TwoFactor(4, 0.2)}, r"dgp\.0\.model was 3"),
        ({"estimator": "stratified"}, "estimator.0 was None"),
        ({"stream": True}, "stream was False"),
    ],
)
def test_other_settings_are_refused_and_the_file_is_untouched(tmp_path, change, reason):
    run(checkpoint=(path := tmp_path / "run.ckpt"))
    before = path.read_bytes()
    with pytest.raises(ValueError, match=f"other settings: {reason}"):
        run(checkpoint=path, **change)
    assert path.read_bytes() == before


def test_a_change_inside_a_function_is_refused(tmp_path):
    def process(scale):
        return jt.dgps.FromFunction(lambda x, arm, noise: scale * noise, arms=4, means=np.zeros(4))

    run(process(1), checkpoint=tmp_path / "run.ckpt")
    with pytest.raises(ValueError, match="came out differently"):
        run(process(2), checkpoint=tmp_path / "run.ckpt")


def test_damaged_foreign_and_later_files_are_refused(tmp_path):
    run(checkpoint=(path := tmp_path / "run.ckpt"))
    whole, middle = path.read_bytes(), path.stat().st_size * 3 // 4
    for content in (
        b"",
        b"notes",
        whole[:middle],
        whole[:middle] + bytes(64) + whole[middle + 64 :][::-1],
    ):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="is damaged"):
            run(checkpoint=path)
        assert path.read_bytes() == content
    header = json.dumps({"format": "jaxtuples checkpoint", "version": 5}).encode()
    np.savez(tmp_path / "later.npz", header=np.frombuffer(header, np.uint8))
    with pytest.raises(ValueError, match="format version 5"):
        run(checkpoint=tmp_path / "later.npz")
    with pytest.raises(ValueError, match="not a results file"):
        load(tmp_path / "later.npz")


def test_results_are_saved_and_loaded_whole(tmp_path):
    for result in (run({(3, 0.2): jt.dgps.TwoFactor(3)}), run()["B"], run(stream=True)):
        save(tmp_path / "results.npz", result, overwrite=True)
        chex.assert_trees_all_equal(load(tmp_path / "results.npz"), result)
    with pytest.raises(FileExistsError):
        save(tmp_path / "results.npz", result)
    assert [path.name for path in tmp_path.iterdir()] == ["results.npz"]


def test_a_results_file_of_format_1_opens(tmp_path):
    """Users keep these. A new layout needs a migration, not a change to this test."""
    values = np.array([[1.0], [3.0]], np.float32)
    arrays = {"0.estimate": values, "0.std_error": values, "0.truth": values[0]}
    arrays["0.status"] = np.zeros(2, np.int32)
    header = {"format": "jaxtuples results", "version": 1, "named": True, "arrays": sorted(arrays)}
    header["studies"] = [{"name": [3, "MT"], "contrasts": ["main"]}]
    np.savez(
        tmp_path / "a.npz", header=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays
    )
    result = load(tmp_path / "a.npz").diagnose()[3, "MT"]
    assert (result.names, result.bias.value) == (("main",), 1)
