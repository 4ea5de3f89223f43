"""Several devices and hosts, and a memory budget."""

import contextlib
import os
import socket
import subprocess
import sys

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtuples as jt
import jaxtuples.numpy as jtn
from jaxtuples import designs, estimators
from jaxtuples._compiling import _options
from jaxtuples._compiling._editions import Edition
from jaxtuples._system import platforms
from jaxtuples.simulation import Scenario, load
from jaxtuples.simulation._planning._plan import Plan
from jaxtuples.simulation._running import _program
from jaxtuples.simulation._running._chunks import chunk_of
from jaxtuples.simulation._running._runner import Runner

KEY, MAIN = jax.random.key(0), np.array([[-0.5, -0.5, 0.5, 0.5]])
SHARDED = """
import sys, jax
path, devices, hosts, host, address = sys.argv[1:]
jax.config.update("jax_num_cpu_devices", int(devices))
jax.config.update("jax_disable_most_optimizations", True)
if int(hosts) > 1:
    jax.distributed.initialize(address, int(hosts), int(host), coordinator_bind_address=address)
import jaxtuples as jt
assert jax.device_count() == int(devices) * int(hosts)
study = jt.simulate(
    jax.random.key(0), jt.dgps.TwoFactor(3, 0.2), jt.designs.MatchedTuples(4), [-1, 1, 0, 0],
    units=16, replications=203, chunk=5, checkpoint=path + ".ckpt",
)
jt.simulation.save(path + host, study)
"""


@pytest.mark.parametrize(("devices", "hosts"), [(4, 1), (2, 2)])
def test_devices_and_hosts_do_not_change_results(tmp_path, devices, hosts):
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    local = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    arguments = [sys.executable, "-c", SHARDED, tmp_path / "host", str(devices), str(hosts)]
    jobs = [subprocess.Popen([*arguments, str(host), address], env=local) for host in range(hosts)]
    try:
        dgp, design = jt.dgps.TwoFactor(3, 0.2), designs.MatchedTuples(4)
        expected = jt.simulate(KEY, dgp, design, [-1, 1, 0, 0], units=16, replications=203)
        assert [job.wait(200) for job in jobs] == [0] * hosts
    finally:
        for job in jobs:
            job.kill()
            job.wait()
    for host in range(hosts):
        chex.assert_trees_all_close(load(tmp_path / f"host{host}"), expected, atol=1e-5)


def runner(estimator=None, **options):
    plan = Plan([Scenario(jt.dgps.TwoFactor(1), designs.Bernoulli(4), MAIN, estimator)], 4000)
    options = {"chunk": None, "memory": None, "devices": None, **options}
    return Runner(plan, KEY, 1000, edition=Edition(plan), **options)


def test_the_chunk_follows_the_memory_budget():
    small = runner(memory=2**19)
    assert 1 < small.program.chunk < 64
    assert small.program.memory <= 2**19


def test_lapack_calls_are_unbatched_so_that_launches_can_overlap():
    class Solved(estimators.Estimator):
        def estimate(self, experiment, contrast):
            solution = jnp.linalg.inv(experiment.outcomes[:9].reshape(3, 3))[0, :1]
            return estimators.Estimate(solution, abs(solution))

    assert runner(Solved()).program.can_overlap


@pytest.mark.parametrize("platform", ["cpu", "gpu"])
@pytest.mark.parametrize("devices", [1, 4, 8])
def test_under_a_quarter_of_the_work_is_thrown_away(platform, devices):
    scenario = Scenario(jt.dgps.TwoFactor(1), designs.Bernoulli(4), MAIN)
    for units, assignments in [(40, 1), (1280, 1), (10**5, 1), (40, 10)]:
        plan = Plan([scenario], units, assignments)
        for samples in [*range(3 * devices, 700), 2000, 3277, 10**5 + 1]:
            chunk = chunk_of(plan, samples * assignments, platform, devices=devices, workers=2)
            assert samples > 0.75 * (samples + -samples % (chunk * devices))
    plan = Plan([scenario], 1280)
    assert chunk_of(plan, 2000, "gpu", devices=devices) == 2048 // devices


def small(**options):
    parts = jt.dgps.TwoFactor(3), designs.MatchedTuples(4), [-1, 1, 0, 0]
    return jt.simulate(KEY, *parts, units=16, replications=203, **options)


def test_running_out_of_memory_halves_the_chunk_and_goes_on(monkeypatch):
    def compile_if_small(lowered, *arguments):
        if lowered.out_info[0].status.shape[2] > 32:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: XLA:TPU compile error")
        return compile_(lowered, *arguments)

    def launch_for_a_while(program, start, steps):
        chunks.add(program.chunk)
        if program.chunk > 16 and start >= 64:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory allocating")
        return launch(program, start, steps)

    expected, chunks = small(), set()
    compile_, launch = _program._compile, _program.Program.__call__
    monkeypatch.setattr(_program, "_compile", compile_if_small)
    monkeypatch.setattr(_program.Program, "__call__", launch_for_a_while)
    chex.assert_trees_all_close(small(), expected, atol=1e-5)
    assert chunks == {32, 16}


def test_a_sample_that_cannot_fit_is_told_so():
    class Huge(estimators.Estimator):
        def estimate(self, experiment, contrast):
            row = jnp.resize(experiment.outcomes, 2**24)  # Its square exceeds any address space.
            table = jax.lax.sort(row - row[:, None])
            return estimators.Estimate(table[0, :1], table[1, :1])

    with pytest.raises(MemoryError, match="Use fewer units"):
        next(runner(Huge(), chunk=1).results())


@pytest.fixture
def on_a_gpu_host(monkeypatch):
    """JAX says that it computes on a GPU, and so takes the accelerators' branches."""

    @contextlib.contextmanager
    def pretend():
        with monkeypatch.context() as patch:
            patch.setattr(jax, "default_backend", lambda: "gpu")
            patch.setattr(jax.lax, "platform_dependent", lambda *x, default, cpu: default(*x))
            yield

    return pretend


def test_a_cpu_can_be_named_and_its_checkpoint_moves(on_a_gpu_host, tmp_path):
    expected = small(checkpoint=tmp_path / "run.ckpt")
    with on_a_gpu_host():
        chex.assert_trees_all_equal(small(checkpoint=tmp_path / "run.ckpt"), expected)
        chex.assert_trees_all_equal(small(devices="cpu"), expected)
    with pytest.raises(ValueError, match="leave out devices="):
        small(devices="abacus")


def test_real_experiments_stay_on_the_cpu(on_a_gpu_host, monkeypatch):
    def stop(*arguments, **keywords):
        raise LookupError(platforms.platform())

    x, y = np.random.default_rng(0).normal(size=(2, 40))
    monkeypatch.setattr(platforms, "has_accelerator", stop)
    monkeypatch.setattr(_options, "Edition", stop)
    for job in (
        lambda: jtn.design(x, 2, seed=0),
        lambda: jtn.analyze(y, np.arange(40) % 2),
        lambda: jtn.power(x, y, arms=2, effect=1, units=40, seed=0),
        lambda: jtn.blocks(x, 2),
    ):
        with on_a_gpu_host(), pytest.raises(LookupError, match="cpu"):
            job()
