"""A plan as one compiled program, which runs some chunks on every device."""

import functools
import re
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Int, PRNGKeyArray, UInt32

from jaxtuples._compiling import MANY_AXES, ONE_CORE, Edition, Skeleton, kept, supported
from jaxtuples._system.platforms import working_on
from jaxtuples.simulation._planning import Plan, Rows
from jaxtuples.simulation._running._chunks import run_steps
from jaxtuples.simulation._running._threads import in_background

AXIS = "replications"
_MOST_STEPS, _MOST_RESULTS = 16, 2**20
_BATCHED_LAPACK = re.compile(r'@lapack_.*num_batch_dims = "[1-9]')
_SEVEN_AXES = re.compile(r"tensor<(\d+x){7,}f32>")


class _Traits(NamedTuple):
    """What takes as long to ask of a program as a small study does to run."""

    memory: int
    calls_lapack: bool
    batches_lapack: bool
    has_many_axes: bool


class _Static(NamedTuple):
    """All that a program depends on but the shapes of its arrays."""

    plan: Skeleton
    key_kind: Any
    mesh: Mesh
    chunk: int
    most_steps: int


class Program:
    """Runs up to `most_steps` chunks of `chunk` samples on each device, in `memory` bytes.

    A launch runs several chunks because it gets fresh working memory, and on a CPU the first touch
    of that costs as much as a light chunk's arithmetic.
    """

    def __init__(self, plan: Plan, key: PRNGKeyArray, mesh: Mesh, edition: Edition, chunk: int):
        results = chunk * plan.assignments * plan.outputs
        self.chunk, self.most_steps = chunk, min(max(_MOST_RESULTS // results, 1), _MOST_STEPS)
        skeleton, arrays = Skeleton.split(plan)
        static = _Static(skeleton, jax.random.key_impl(key), mesh, chunk, self.most_steps)
        # A typed key cannot be put on other hosts' devices, so its data goes instead.
        everywhere = NamedSharding(mesh, PartitionSpec())
        self._arguments = jax.device_put((arrays, jax.random.key_data(key)), everywhere)
        platform = mesh.local_devices[0].platform
        with working_on(mesh.local_devices[0]):
            launch, known = edition.keep(_launcher, static, *map(jax.typeof, arrays))
            lowered = launch.lower(*self._arguments, np.uint32(0), np.int32(0))
        # XLA works in the background, so that the next program can be traced meanwhile.
        self._compiling = in_background(functools.partial(_compile, lowered, platform, known))

    @property
    def memory(self) -> int:
        """The working memory of one launch."""
        return self._compiling.result()[1].memory

    @property
    def can_overlap(self) -> bool:
        """Not if a batched LAPACK call is left, of a kind that `unbatched` does not know."""
        return not self._compiling.result()[1].batches_lapack

    @property
    def calls_lapack(self) -> bool:
        """Whether it does any linear algebra on the host's libraries."""
        return self._compiling.result()[1].calls_lapack

    def __call__(self, start: int, steps: int) -> list[Rows]:
        """The replications of `steps` chunks a device from sample `start` on, in NumPy."""
        results = self._compiling.result()[0](*self._arguments, np.uint32(start), np.int32(steps))
        return jax.tree.map(
            lambda leaf: np.asarray(leaf)[:, :steps].reshape(-1, *leaf.shape[3:]), results
        )


def _launcher(static: _Static, *_shapes: Any) -> tuple[Any, list[_Traits]]:
    """The jitted function for arrays of these shapes, and a place for its traits."""

    def launch(arrays: list[Any], key: Array, start: Array, steps: Array) -> list[Rows]:
        return _launch(arrays, key, start, steps, static)

    options = supported(ONE_CORE, static.mesh.local_devices[0].platform)
    return jax.jit(launch, compiler_options=options), []


def _compile(
    lowered: jax.stages.Lowered, platform: str, known: list[_Traits]
) -> tuple[jax.stages.Compiled, _Traits]:
    """JAX keeps the program, and `known` its traits."""
    text = "" if known else lowered.as_text()
    has_many_axes = known[0].has_many_axes if known else bool(_SEVEN_AXES.search(text))
    compiled = lowered.compile(supported(MANY_AXES, platform) if has_many_axes else None)
    if not known:
        memory = getattr(compiled.memory_analysis(), "temp_size_in_bytes", 0)
        batches = bool(_BATCHED_LAPACK.search(text))
        known.append(_Traits(memory, "@lapack_" in text, batches, has_many_axes))
    return compiled, known[0]


def _launch(
    arrays: list[Any],
    key: UInt32[Array, " words"],
    start: UInt32[Array, ""],
    steps: Int[Array, ""],
    static: _Static,
) -> list[Rows]:
    """Results with leading axes (devices, most steps, replications), whole on every host."""
    mesh, everywhere = static.mesh, PartitionSpec()

    def on_device(arrays: list[Any], key: Array, start: Array, steps: Array) -> Any:
        key, plan = jax.random.wrap_key_data(key, impl=static.key_kind), static.plan.fill(arrays)
        if mesh.size > 1:
            start += (jax.lax.axis_index(AXIS) * steps).astype(jnp.uint32) * static.chunk
        results = run_steps(
            plan, key, start, steps, chunk=static.chunk, most_steps=static.most_steps
        )
        return [jax.tree.map(lambda leaf: leaf[None], tuple(rows)) for rows in results]

    if mesh.size == 1:
        parts = (static.plan.fill(arrays), str(static.key_kind), static.chunk, static.most_steps)
        results = kept(on_device, (arrays, key, start, steps), parts)
    else:
        results = jax.shard_map(
            on_device,
            mesh=mesh,
            in_specs=everywhere,
            out_specs=PartitionSpec(AXIS),
            check_vma=False,
        )(arrays, key, start, steps)
    if mesh.is_multi_process:
        results = jax.lax.with_sharding_constraint(results, NamedSharding(mesh, everywhere))
    return [Rows(*rows) for rows in results]
