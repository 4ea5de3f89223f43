"""A task of a cluster job, with small scripts in place of JAX's libraries."""

import subprocess
import sys

import jax
import pytest

from jaxtuples.cli import _cluster

CHILD = """
import os, resource, signal, sys, time
from jaxtuples.cli._cluster import work
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
def command():
    {}
sys.exit(work(command))
"""
COMPLAINT = r"os.write(2, b'E0 coordination_service_agent.cc:289] Polled\n*** stack trace\n')"


def supervise(line):
    return _cluster.supervise(["-c", CHILD.format(line)])


def test_output_and_warnings_are_passed_on_without_the_libraries_chatter(capfd):
    line = r"print('table'); os.write(1, b'[Gloo] Rank 0\n'); os.write(2, b'slow\n'); return 0"
    assert supervise(line) == 0
    assert capfd.readouterr() == ("table\n", "slow\n")


def test_an_abort_for_a_lost_task_becomes_one_plain_error(capfd):
    with pytest.raises(ConnectionAbortedError, match=r"Another task .* with --checkpoint"):
        supervise(f"{COMPLAINT}; os.abort()")
    assert capfd.readouterr() == ("", "")
    with pytest.raises(ChildProcessError, match="This task was stopped by a signal: Killed"):
        supervise("os.kill(os.getpid(), signal.SIGKILL)")


def test_a_task_that_fails_does_not_wait_for_the_others(capfd):
    assert supervise("import atexit; atexit.register(print, 'barrier'); raise KeyError(7)") == 1
    printed = capfd.readouterr()
    assert (printed.out, printed.err.splitlines()[-1]) == ("", "KeyError: 7")


def test_the_work_ends_when_its_task_is_killed():
    child = CHILD.format("print('working'); time.sleep(100); print('orphan')")
    code = f"from jaxtuples.cli._cluster import supervise; supervise(['-c', {child!r}])"
    with subprocess.Popen([sys.executable, "-c", code], stdout=subprocess.PIPE) as task:
        assert task.stdout.readline() == b"working\n"
        task.kill()
        assert task.stdout.read() == b""


def test_no_cluster_is_a_plain_error(monkeypatch):
    def initialize(**_):
        raise ValueError("coordinator_address should be defined.")

    monkeypatch.setattr(jax.distributed, "initialize", initialize)
    with pytest.raises(ValueError, match=r"found no cluster job.* with srun"), _cluster.joined():
        pass
