"""Compiling a plan once, and launching it over cores, devices and hosts."""

import collections
import functools
import os
import re
import time
from collections.abc import Generator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Int, PRNGKeyArray, UInt32

from jaxtuples.estimators import Estimate
from jaxtuples.simulation._chunks import preferred_chunk, run_steps
from jaxtuples.simulation._plan import Plan

_AXIS = "replications"
_CPU_MEMORY = 2**29
_MOST_STEPS = 16
_MOST_RESULTS = 2**20
_SECONDS_A_LAUNCH = 0.25
_BATCHED_LAPACK = re.compile(r'@lapack_.*num_batch_dims = "[1-9]')
_INSPECTED: dict[int, tuple[int, bool]] = {}


class Runner:
    """A plan, compiled for chunks that fit in `memory` bytes.

    Each launch runs several chunks on every device, because a launch gets fresh working memory,
    and on a CPU the first touch of that costs as much as a light chunk's arithmetic.
    """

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
        self._mesh = mesh = Mesh(np.array(devices or jax.devices()), (_AXIS,))
        device = mesh.local_devices[0]
        leaves, structure = jax.tree.flatten(plan)
        arrays, constants = eqx.partition(leaves, eqx.is_array)
        # A typed key cannot be put on other hosts' devices, so its data goes instead.
        everywhere, impl = NamedSharding(mesh, PartitionSpec()), jax.random.key_impl(key)
        self._arguments = jax.device_put((arrays, jax.random.key_data(key)), everywhere)
        self.replications = replications
        self.chunk = chunk or preferred_chunk(plan.units, device.platform)
        self.chunk = min(self.chunk, -(-replications // mesh.size))
        memory = memory or _default_memory(device)
        while True:
            self._most_steps = int(
                np.clip(_MOST_RESULTS // (self.chunk * plan.results), 1, _MOST_STEPS)
            )
            settings = (tuple(constants), structure, impl, mesh, self.chunk, self._most_steps)
            lowered = _launch.lower(*self._arguments, np.uint32(0), np.int32(0), settings)
            self._program = lowered.compile()
            needed, can_overlap = _inspect(lowered, self._program, settings)
            if chunk or needed <= memory or self.chunk == 1:
                break
            self.chunk = max(1, min(self.chunk // 2, self.chunk * memory // needed))
        # XLA spreads little of one chunk over a CPU's cores, so each core gets its own launch.
        is_one_cpu = device.platform == "cpu" and mesh.size == 1
        self._workers = _cores() if is_one_cpu and can_overlap else 1

    def results(self, start: int = 0) -> Generator[list[Estimate]]:
        """The replications from `start` on, in order and a launch at a time, as NumPy arrays."""
        stride, steps = self.chunk * self._mesh.size, 1
        run = functools.partial(self._run, wide=jax.config.read("jax_enable_x64"))
        pool, pending = ThreadPoolExecutor(self._workers), collections.deque()
        try:
            while pending or start < self.replications:
                while len(pending) < self._workers and start < self.replications:
                    steps = min(steps, -((start - self.replications) // (stride * self._workers)))
                    pending.append(pool.submit(run, start, steps))
                    start += stride * steps
                results, seconds_a_step = pending.popleft().result()
                steps = int(np.clip(_SECONDS_A_LAUNCH / seconds_a_step, 1, self._most_steps))
                yield results
        finally:
            pool.shutdown(cancel_futures=True)

    def _run(self, start: int, steps: int, *, wide: bool) -> tuple[list[Estimate], float]:
        with jax.enable_x64(wide):  # The setting belongs to a thread.
            began = time.perf_counter()
            results = self._program(*self._arguments, np.uint32(start), np.int32(steps))
            results = jax.device_get(results)
            seconds = time.perf_counter() - began
            if self._mesh.is_multi_process:  # Hosts must agree on the next launch.
                seconds = float(multihost_utils.process_allgather(np.float32(seconds)).max())

        def rows(leaf: np.ndarray) -> np.ndarray:
            return leaf[:, :steps].reshape(-1, *leaf.shape[3:])[: self.replications - start].copy()

        return jax.tree.map(rows, results), seconds / steps


@functools.partial(jax.jit, static_argnames="settings")
def _launch(
    arrays: list[Any],
    key: UInt32[Array, " words"],
    start: UInt32[Array, ""],
    steps: Int[Array, ""],
    settings: tuple[Any, Any, Any, Mesh, int, int],
) -> list[Estimate]:
    """Results with leading axes (devices, most steps, chunk), whole on every host."""
    constants, structure, impl, mesh, chunk, most_steps = settings

    def on_device(arrays: list[Any], key: Array, start: Array, steps: Array) -> Any:
        key = jax.random.wrap_key_data(key, impl=impl)
        plan = jax.tree.unflatten(structure, eqx.combine(arrays, list(constants)))
        start += (jax.lax.axis_index(_AXIS) * steps).astype(jnp.uint32) * chunk
        results = run_steps(plan, key, start, steps, chunk=chunk, most_steps=most_steps)
        return jax.tree.map(lambda leaf: leaf[None], results)

    everywhere, split = PartitionSpec(), PartitionSpec(_AXIS)
    results = jax.shard_map(
        on_device, mesh=mesh, in_specs=everywhere, out_specs=split, check_vma=False
    )(arrays, key, start, steps)
    if mesh.is_multi_process:
        return jax.lax.with_sharding_constraint(results, NamedSharding(mesh, everywhere))
    return results


def _inspect(
    lowered: jax.stages.Lowered, program: jax.stages.Compiled, settings: Any
) -> tuple[int, bool]:
    """A program's working memory, and whether several launches of it can run at once.

    A batched LAPACK call blocks a thread of XLA's pool while it waits for that same pool, so one
    on each core never ends.
    """
    signature = hash((settings, *jax.tree.leaves(program.in_avals)))
    if signature not in _INSPECTED:  # Asking takes as long as a small study.
        needed = getattr(program.memory_analysis(), "temp_size_in_bytes", 0)
        _INSPECTED[signature] = needed, not _BATCHED_LAPACK.search(lowered.as_text())
    return _INSPECTED[signature]


def _default_memory(device: Any) -> int:
    limit = (device.memory_stats() or {}).get("bytes_limit")
    return _CPU_MEMORY if device.platform == "cpu" or limit is None else limit // 2


def _cores() -> int:
    if hasattr(os, "sched_getaffinity"):  # Respects a scheduler's allocation, where there is one.
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
