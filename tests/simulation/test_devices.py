"""Several devices and hosts, and a memory budget."""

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
from jaxtuples import designs, estimators
from jaxtuples._editions import Edition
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
