"""Launching a program over cores, devices and hosts, until every replication has run."""

import collections
import contextlib
import functools
import time
from collections.abc import Generator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray

from jaxtuples._editions import Edition
from jaxtuples.simulation._planning import Plan, Rows
from jaxtuples.simulation._running._chunks import chunk_of
from jaxtuples.simulation._running._program import AXIS, Program
from jaxtuples.simulation._running._threads import cores, one_lapack_thread, submit

_CPU_MEMORY = 2**29
_SECONDS_A_LAUNCH = 0.25


class Runner:
    """A plan, compiled for chunks that fit in `memory` bytes unless `chunk` is given."""

    def __init__(
        self,
        plan: Plan,
        key: PRNGKeyArray,
        replications: int,
        *,
        chunk: int | None,
        memory: int | None,
        devices: Sequence[Any] | None,
        edition: Edition,
        start: int = 0,
    ):
        self.replications, self._assignments = replications, plan.assignments
        self._offset = start // plan.assignments  # The number of the run's first sample.
        self._mesh = mesh = Mesh(np.array(devices or jax.devices()), (AXIS,))
        device = mesh.local_devices[0]
        self._compile = functools.partial(Program, plan, key, mesh, edition)
        workers = cores() if mesh.size == 1 and device.platform == "cpu" else mesh.size
        self._first = self._compile(chunk_of(plan, replications, device.platform, chunk, workers))
        self._memory = None if chunk else memory or _default_memory(device)

    @functools.cached_property
    def program(self) -> Program:
        """Compiled, and again for smaller chunks until it fits."""
        program = self._first
        while self._memory and program.memory > self._memory and program.chunk > 1:
            smaller = min(program.chunk // 2, program.chunk * self._memory // program.memory)
            program = self._compile(max(smaller, 1))
        return program

    @property
    def _workers(self) -> int:
        """XLA spreads little of one chunk over a CPU's cores, so each core gets its own launch."""
        is_one_cpu = self._mesh.size == 1 and self._mesh.local_devices[0].platform == "cpu"
        return cores() if is_one_cpu and self.program.can_overlap else 1

    def results(self, done: int = 0) -> Generator[list[Rows]]:
        """The replications after the first `done`, in order and a launch at a time."""
        start, samples = done // self._assignments, self.replications // self._assignments
        stride, steps = self.program.chunk * self._mesh.size, 1
        workers = self._workers
        pool, pending = ThreadPoolExecutor(workers), collections.deque()
        with contextlib.ExitStack() as stack:
            if workers > 1 and self.program.calls_lapack:
                stack.enter_context(one_lapack_thread())
            stack.callback(pool.shutdown, cancel_futures=True)
            while pending or start < samples:
                # One launch waits in line, so that no core idles while this thread is busy.
                while len(pending) < workers + (workers > 1) and start < samples:
                    steps = min(steps, -((start - samples) // (stride * workers)))
                    pending.append(submit(pool, functools.partial(self._launch, start, steps)))
                    start += stride * steps
                results, seconds_a_step = pending.popleft().result()
                steps = int(np.clip(_SECONDS_A_LAUNCH / seconds_a_step, 1, self.program.most_steps))
                yield results

    def _launch(self, start: int, steps: int) -> tuple[list[Rows], float]:
        began = time.perf_counter()
        results = self.program(self._offset + start, steps)
        seconds = time.perf_counter() - began
        if self._mesh.is_multi_process:  # Hosts must agree on the next launch.
            from jax.experimental import multihost_utils

            seconds = float(multihost_utils.process_allgather(np.float32(seconds)).max())
        wanted = self.replications - start * self._assignments
        return jax.tree.map(lambda leaf: leaf[:wanted].copy(), results), seconds / steps


def _default_memory(device: Any) -> int:
    limit = (device.memory_stats() or {}).get("bytes_limit")
    return _CPU_MEMORY if device.platform == "cpu" or limit is None else limit // 2
