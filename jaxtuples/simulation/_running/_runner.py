"""Launching a program over cores, devices and hosts, until every replication has run."""

import collections
import contextlib
import functools
import re
import time
from collections.abc import Generator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray

from jaxtuples._compiling import Edition
from jaxtuples._system.platforms import platform, working_on
from jaxtuples.simulation._planning import Plan, Rows
from jaxtuples.simulation._running._chunks import chunk_of, thrifty
from jaxtuples.simulation._running._program import AXIS, Program
from jaxtuples.simulation._running._threads import cores, one_lapack_thread, submit

_CPU_MEMORY = 2**29
_SECONDS_A_LAUNCH = 0.25
_OUT_OF_MEMORY = re.compile("RESOURCE_EXHAUSTED|out.of.memory|bad_alloc", re.IGNORECASE)


class Runner:
    """A plan, compiled for chunks that fit in `memory` bytes unless `chunk` is given.

    Whenever memory runs out all the same, the chunk is halved and the run goes on.
    """

    def __init__(
        self,
        plan: Plan,
        key: PRNGKeyArray,
        replications: int,
        *,
        chunk: int | None,
        memory: int | None,
        devices: Sequence[Any] | str | None,
        edition: Edition,
        start: int = 0,
    ):
        self.replications, self._assignments = replications, plan.assignments
        self._offset = start // plan.assignments  # The number of the run's first sample.
        self._mesh = mesh = Mesh(np.array(_chosen(devices)), (AXIS,))
        device = mesh.local_devices[0]
        self._compile = functools.partial(Program, plan, key, mesh, edition)
        spread = {"devices": mesh.size, "workers": cores() if mesh.size == 1 else 1}
        self._program = self._compile(
            chunk_of(plan, replications, device.platform, chunk, **spread)
        )
        self._memory = None if chunk else memory or _default_memory(device)

    @property
    def program(self) -> Program:
        """Compiled, and again for smaller chunks until it fits."""
        while True:
            try:
                needed, chunk = self._program.memory, self._program.chunk
            except Exception as error:
                self._recover_from(error)
                continue
            if not self._memory or needed <= self._memory or chunk == 1:
                return self._program
            self._shrink(min(chunk // 2, chunk * self._memory // needed))

    def _recover_from(self, error: Exception) -> None:
        """Halve the chunk if memory ran out."""
        if not (isinstance(error, MemoryError) or _OUT_OF_MEMORY.search(str(error))):
            raise error
        if self._program.chunk == 1:
            raise MemoryError(
                "One sample does not fit in the device's memory. Use fewer units, assignments or "
                "scenarios in one call."
            ) from error
        self._shrink(self._program.chunk // 2)

    def _shrink(self, chunk: int) -> None:
        samples = self.replications // self._assignments
        self._program = self._compile(thrifty(max(chunk, 1), samples, self._mesh.size))

    @property
    def _workers(self) -> int:
        """XLA spreads little of one chunk over a CPU's cores, so each core gets its own launch."""
        is_one_cpu = self._mesh.size == 1 and self._mesh.local_devices[0].platform == "cpu"
        return cores() if is_one_cpu and self.program.can_overlap else 1

    def results(self, done: int = 0) -> Generator[list[Rows]]:
        """The replications after the first `done`, in order and a launch at a time."""
        while done < self.replications:
            program = self.program
            try:
                with contextlib.closing(self._launches(program, done)) as launches:
                    for results in launches:
                        done += len(results[0].status)
                        yield results
            except Exception as error:
                if self._mesh.is_multi_process:  # The other hosts cannot be told of a new chunk.
                    raise
                self._recover_from(error)

    def _launches(self, program: Program, done: int) -> Generator[list[Rows]]:
        start, samples = done // self._assignments, self.replications // self._assignments
        stride, steps = program.chunk * self._mesh.size, 1
        workers = self._workers
        pool, pending = ThreadPoolExecutor(workers), collections.deque()
        with contextlib.ExitStack() as stack:
            if workers > 1 and program.calls_lapack:
                stack.enter_context(one_lapack_thread())
            stack.callback(pool.shutdown, cancel_futures=True)
            while pending or start < samples:
                # One launch waits in line, so that no core idles while this thread is busy.
                while len(pending) < workers + (workers > 1) and start < samples:
                    steps = min(steps, -((start - samples) // (stride * workers)))
                    pending.append(
                        submit(pool, functools.partial(self._launch, program, start, steps))
                    )
                    start += stride * steps
                results, seconds_a_step = pending.popleft().result()
                steps = int(np.clip(_SECONDS_A_LAUNCH / seconds_a_step, 1, program.most_steps))
                yield results

    def _launch(self, program: Program, start: int, steps: int) -> tuple[list[Rows], float]:
        began = time.perf_counter()
        results = program(self._offset + start, steps)
        seconds = time.perf_counter() - began
        if self._mesh.is_multi_process:  # Hosts must agree on the next launch.
            from jax.experimental import multihost_utils

            seconds = float(multihost_utils.process_allgather(np.float32(seconds)).max())
        wanted = self.replications - start * self._assignments
        return jax.tree.map(lambda leaf: leaf[:wanted].copy(), results), seconds / steps


def on_platform_of(devices: Sequence[Any] | str | None) -> contextlib.AbstractContextManager[Any]:
    """For the rest of a study's work, so that it too keeps to the platform that was named."""
    if not devices:
        return contextlib.nullcontext()
    return working_on(jax.local_devices(backend=_chosen(devices)[0].platform)[0])


def _chosen(devices: Sequence[Any] | str | None) -> Sequence[Any]:
    """Those given, those of a platform that is named, or else the default platform's."""
    if devices and not isinstance(devices, str):
        return devices
    try:
        return jax.devices(devices or (None if platform() == jax.default_backend() else platform()))
    except RuntimeError as error:
        raise ValueError(f"{error} Install JAX's build for it, or leave out devices=.") from None


def _default_memory(device: Any) -> int:
    limit = (device.memory_stats() or {}).get("bytes_limit")
    return _CPU_MEMORY if device.platform == "cpu" or limit is None else limit // 2
