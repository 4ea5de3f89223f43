"""A plan as one compiled program, which runs some chunks on every device."""

import functools
import re
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Int, PRNGKeyArray, UInt32

from jaxtuples._compiling import HOT, MANY_AXES, ONE_CORE, supported
from jaxtuples.simulation._chunks import run_steps
from jaxtuples.simulation._kept import kept
from jaxtuples.simulation._plan import Plan
from jaxtuples.simulation._rows import Rows
from jaxtuples.simulation._threads import in_background

AXIS = "replications"
_MOST_STEPS, _MOST_RESULTS = 16, 2**20
_BATCHED_LAPACK = re.compile(r'@lapack_.*num_batch_dims = "[1-9]')
_SEVEN_AXES = re.compile(r"tensor<(\d+x){7,}f32>")


class _Traits(NamedTuple):
    """What a program's text tells."""

    calls_lapack: bool
    batches_lapack: bool
    has_many_axes: bool


# By a program's signature, since asking takes as long as a small study.
_TRAITS: dict[int, _Traits] = {}
_MEMORY: dict[int, int] = {}


class _Static(NamedTuple):
    """All that a program depends on but the shapes of its arrays."""

    constants: tuple[Any, ...]
    structure: Any
    key_kind: Any
    mesh: Mesh
    chunk: int
    most_steps: int
    edition: str


class Program:
    """Runs up to `most_steps` chunks of `chunk` samples on each device, in `memory` bytes.

    A launch runs several chunks because it gets fresh working memory, and on a CPU the first touch
    of that costs as much as a light chunk's arithmetic.
    """

    def __init__(self, plan: Plan, key: PRNGKeyArray, mesh: Mesh, edition: str, chunk: int):
        leaves, structure = jax.tree.flatten(plan)
        arrays, constants = eqx.partition(leaves, eqx.is_array)
        results = chunk * plan.assignments * plan.results
        self.chunk, self.most_steps = chunk, min(max(_MOST_RESULTS // results, 1), _MOST_STEPS)
        kind = jax.random.key_impl(key)
        static = _Static(tuple(constants), structure, kind, mesh, chunk, self.most_steps, edition)
        # A typed key cannot be put on other hosts' devices, so its data goes instead.
        everywhere = NamedSharding(mesh, PartitionSpec())
        self._arguments = jax.device_put((arrays, jax.random.key_data(key)), everywhere)
        self._platform = mesh.local_devices[0].platform
        launch = _jitted(self._platform)
        self._lowered = launch.lower(*self._arguments, np.uint32(0), np.int32(0), static)
        self._signature = hash((static, *map(jax.typeof, jax.tree.leaves(self._arguments))))
        # XLA works in the background, so that the next program can be traced meanwhile.
        self._compiling = in_background(self._compile)

    @property
    def memory(self) -> int:
        """The working memory of one launch."""
        if self._signature not in _MEMORY:
            analysis = self._compiling.result().memory_analysis()
            _MEMORY[self._signature] = getattr(analysis, "temp_size_in_bytes", 0)
        return _MEMORY[self._signature]

    @property
    def can_overlap(self) -> bool:
        """Not if a batched LAPACK call is left, of a kind that `unbatched` does not know."""
        self._compiling.result()
        return not self._traits().batches_lapack

    @property
    def calls_lapack(self) -> bool:
        """Whether it does any linear algebra on the host's libraries."""
        self._compiling.result()
        return self._traits().calls_lapack

    def _traits(self) -> _Traits:
        if self._signature not in _TRAITS:
            text = self._lowered.as_text()
            found = (bool(pattern.search(text)) for pattern in (_BATCHED_LAPACK, _SEVEN_AXES))
            _TRAITS[self._signature] = _Traits("@lapack_" in text, *found)
        return _TRAITS[self._signature]

    def _compile(self) -> jax.stages.Compiled:
        if self._traits().has_many_axes:
            return self._lowered.compile(supported(MANY_AXES, self._platform))
        return self._lowered.compile()

    def __call__(self, start: int, steps: int) -> list[Rows]:
        """The replications of `steps` chunks a device from sample `start` on, in NumPy."""
        results = self._compiling.result()(*self._arguments, np.uint32(start), np.int32(steps))
        return jax.tree.map(
            lambda leaf: np.asarray(leaf)[:, :steps].reshape(-1, *leaf.shape[3:]), results
        )


@functools.cache
def _jitted(platform: str) -> Any:
    options = supported(HOT | ONE_CORE, platform)
    return jax.jit(_launch, static_argnames="static", compiler_options=options)


def _launch(
    arrays: list[Any],
    key: UInt32[Array, " words"],
    start: UInt32[Array, ""],
    steps: Int[Array, ""],
    static: _Static,
) -> list[Rows]:
    """Results with leading axes (devices, most steps, replications), whole on every host."""
    mesh, everywhere = static.mesh, PartitionSpec()

    def plan_of(arrays: list[Any]) -> Plan:
        return static.structure.unflatten(eqx.combine(arrays, list(static.constants)))

    def on_device(arrays: list[Any], key: Array, start: Array, steps: Array) -> Any:
        key, plan = jax.random.wrap_key_data(key, impl=static.key_kind), plan_of(arrays)
        if mesh.size > 1:
            start += (jax.lax.axis_index(AXIS) * steps).astype(jnp.uint32) * static.chunk
        results = run_steps(
            plan, key, start, steps, chunk=static.chunk, most_steps=static.most_steps
        )
        return [jax.tree.map(lambda leaf: leaf[None], tuple(rows)) for rows in results]

    if mesh.size == 1:
        parts = (plan_of(arrays), str(static.key_kind), static.chunk, static.most_steps)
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
