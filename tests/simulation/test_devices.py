"""Several devices and hosts, a memory budget, and lowering for accelerators."""

import os
import re
import socket
import subprocess
import sys

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtuples as jt
from jaxtuples import designs, estimators
from jaxtuples._editions import Edition
from jaxtuples._kernels import platforms
from jaxtuples.simulation import Scenario, load
from jaxtuples.simulation._planning._plan import Plan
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
    jax.random.key(0), jt.dgps.TwoFactor(3), jt.designs.MatchedTuples(4), [-1, 1, 0, 0],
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
        dgp, design = jt.dgps.TwoFactor(3), designs.MatchedTuples(4)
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


def everything(key):
    """Every design, matcher and estimator, and the inference on them, in one simulation."""
    x = np.random.default_rng(0).normal(size=(50, 2))
    one, two = jt.dgps.TwoFactor(6), jt.dgps.Calibrated(x, x[:, 0], factors=2)
    tuples, contrast = designs.MatchedTuples(4), jt.contrasts.factorial(2)
    others = [
        designs.Bernoulli(4),
        designs.Complete(4),
        designs.Stratified(4, quantiles=2, column="random"),
        designs.Rerandomized(4),
        designs.Rerandomized(4, rotate=False),
        designs.FactorPairs(2, method="pairing"),
        designs.MatchedTuples((2, 2, 1, 1), method="refined"),
    ]
    names = ["tuples", "contrast_pairs", "robust", "fixed_effects", "block_cluster"]
    scenarios = [Scenario(one, tuples, contrast, name) for name in [*names, estimators.Adjusted()]]
    scenarios += [Scenario(two, design, contrast) for design in others]
    studies = jt.simulation.simulate_scenarios(
        key, dict(enumerate(scenarios)), units=240, replications=8
    )
    points = jax.random.normal(key, (1024, 2))
    fit = jt.factorial_effects(points.reshape(-1, 8))
    return jax.tree.leaves(
        [
            studies.diagnose(),
            jt.matching.blocks(points, 1, method="split"),
            jt.inference.wald(fit).p_value,
            jt.inference.simultaneous_interval(fit),
        ]
    )


def test_everything_lowers_for_accelerators_without_a_host_callback(monkeypatch):
    monkeypatch.setattr(platforms, "has_accelerator", lambda: True)
    jax.clear_caches()
    program = jax.jit(everything)
    for platform in ("cuda", "tpu"):
        text = jax.export.export(program, platforms=[platform])(KEY).mlir_module()
        targets = set(re.findall(r"custom_call @([\w.]+)", text))
        assert "stablehlo.sort" in text
        assert not [target for target in targets if re.search("callback|lapack", target)]


def test_the_exact_matcher_is_the_one_host_callback():
    program = jax.jit(lambda x: jt.matching.blocks(x, 2, method="exact"))
    assert "callback" in program.lower(np.zeros((8, 2))).as_text()


def test_the_accelerators_branches_agree_with_the_cpus(monkeypatch):
    def chain():
        jax.clear_caches()
        dgp = jt.dgps.FromFunction(
            lambda x, arm, noise: x[:, 1] + noise, arms=2, covariates=2, means=[0, 0]
        )
        choices = {
            "paired": designs.MatchedTuples(2),
            "balanced": designs.Rerandomized(2, acceptance=0.3),
        }
        return jt.simulate(KEY, dgp, choices, [-1, 1], units=8, replications=20)

    expected = chain()
    monkeypatch.setattr(platforms, "has_accelerator", lambda: True)
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda *args, default, cpu: default(*args))
    chex.assert_trees_all_close(chain(), expected, atol=1e-5)
    jax.clear_caches()
