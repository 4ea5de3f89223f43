"""Launching a program over cores, devices and hosts, until every replication has run."""

import collections
import os
import time
from collections.abc import Generator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray

from jaxtuples.estimators import Estimate
from jaxtuples.simulation._chunks import chunk_of
from jaxtuples.simulation._plan import Plan
from jaxtuples.simulation._program import AXIS, Program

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
    ):
        self.replications, self._assignments = replications, plan.assignments
        self._mesh = mesh = Mesh(np.array(devices or jax.devices()), (AXIS,))
        device = mesh.local_devices[0]
        memory = memory or _default_memory(device)
        program = Program(plan, key, mesh, chunk_of(plan, replications, device.platform, chunk))
        while not chunk and program.memory > memory and program.chunk > 1:
            smaller = min(program.chunk // 2, program.chunk * memory // program.memory)
            program = Program(plan, key, mesh, max(smaller, 1))
        self.program = program
        # XLA spreads little of one chunk over a CPU's cores, so each core gets its own launch.
        is_one_cpu = device.platform == "cpu" and mesh.size == 1
        self._workers = cores() if is_one_cpu and program.can_overlap else 1

    def results(self, done: int = 0) -> Generator[list[Estimate]]:
        """The replications after the first `done`, in order and a launch at a time."""
        start, samples = done // self._assignments, self.replications // self._assignments
        stride, steps = self.program.chunk * self._mesh.size, 1
        is_wide = jax.config.read("jax_enable_x64")
        pool, pending = ThreadPoolExecutor(self._workers), collections.deque()
        try:
            while pending or start < samples:
                # One launch waits in line, so that no core idles while this thread is busy.
                while len(pending) < self._workers + (self._workers > 1) and start < samples:
                    steps = min(steps, -((start - samples) // (stride * self._workers)))
                    pending.append(pool.submit(self._launch, start, steps, is_wide))
                    start += stride * steps
                results, seconds_a_step = pending.popleft().result()
                steps = int(np.clip(_SECONDS_A_LAUNCH / seconds_a_step, 1, self.program.most_steps))
                yield results
        finally:
            pool.shutdown(cancel_futures=True)

    def _launch(self, start: int, steps: int, is_wide: bool) -> tuple[list[Estimate], float]:
        with jax.enable_x64(is_wide):  # The setting belongs to a thread.
            began = time.perf_counter()
            results = self.program(start, steps)
            seconds = time.perf_counter() - began
            if self._mesh.is_multi_process:  # Hosts must agree on the next launch.
                from jax.experimental import multihost_utils

                seconds = float(multihost_utils.process_allgather(np.float32(seconds)).max())
        wanted = self.replications - start * self._assignments
        return jax.tree.map(lambda leaf: leaf[:wanted].copy(), results), seconds / steps


def cores() -> int:
    """Those that this process may use."""
    if hasattr(os, "sched_getaffinity"):  # Respects a scheduler's allocation, where there is one.
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _default_memory(device: Any) -> int:
    limit = (device.memory_stats() or {}).get("bytes_limit")
    return _CPU_MEMORY if device.platform == "cpu" or limit is None else limit // 2
