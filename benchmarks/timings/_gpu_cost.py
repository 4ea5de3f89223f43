"""What XLA's own GPU compiler makes of a program, on a machine that has no GPU.

It needs `jax[cuda13]` and `JAX_PLATFORMS=cpu`. These are counts, and never timings.
"""

import collections
import dataclasses
import math
import re
from collections.abc import Iterator
from typing import NamedTuple

import jax
from jax.experimental import topologies
from jax.extend import core

from benchmarks.timings._gpu_trips import Trips, numbered, on_a_gpu_host

H100 = """
gpu_device_info {
  threads_per_block_limit: 1024 threads_per_warp: 32 threads_per_core_limit: 2048
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 232448
  shared_memory_per_core: 233472
  registers_per_core_limit: 65536 registers_per_block_limit: 65536
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  core_count: 132 fpus_per_core: 128 clock_rate_ghz: 1.98
  memory_bandwidth: 3352320000000 l2_cache_size: 52428800 device_memory_size: 84942979072
  cuda_compute_capability { major: 9 }
}
platform_name: "CUDA" device_description_str: "H100" dnn_version_info { major: 9 minor: 10 }
"""
# These change only the code inside kernels, which is never run.
_UNPOLISHED = {"xla_backend_optimization_level": 0, "xla_gpu_disable_gpuasm_optimizations": True}
_INSTRUCTION = re.compile(r"\s*(?:ROOT )?%(\S+) = (\(.*?\)|\S+) ([a-z-]+)\((.*?)\)(.*)")
_ARRAY = re.compile(r"\b([a-z]+)(\d*)\[([\d,]*)\]")
_FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier"}


class _Instruction(NamedTuple):
    name: str
    shape: str
    operation: str
    operands: str
    rest: str

    def find(self, pattern: str) -> str | None:
        return found[1] if (found := re.search(pattern, self.rest)) else None


@dataclasses.dataclass
class Cost:
    """Counts for one call.

    `kernels` are launches, and `written` the bytes of their results, which overstates updates in
    place. At each of the `waits` the host waits for the device: a conditional, or a test of a loop
    whose length XLA does not know. `faults` are library calls that loop over the batch, or whose
    results are not read.
    """

    memory: int
    kernels: int = 0
    waits: int = 0
    written: int = 0
    faults: set[str] = dataclasses.field(default_factory=set)


def compile_for_gpu(program: core.ClosedJaxpr) -> jax.stages.Compiled:
    """For one H100."""
    topology = topologies.get_topology_desc(platform="cuda", target_config=H100, topology="1x1x1")
    mesh = topologies.make_mesh(topo=topology, mesh_shape=(1,), axis_names=("x",))
    there = jax.NamedSharding(mesh, jax.P())
    shapes = [jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=there) for a in program.in_avals]
    with on_a_gpu_host():
        lowered = jax.jit(numbered(program)).lower(*shapes)
    return lowered.compile(_UNPOLISHED)


def cost(compiled: jax.stages.Compiled, trips: Trips) -> Cost:
    """With its loops and conditionals run as often as `trips` says."""
    total = Cost(compiled.memory_analysis().temp_size_in_bytes)
    bodies, entry = _computations(compiled.as_text())
    sites = []
    for step, times in _executed(bodies, entry, 1, trips):
        if step.operation in ("while", "conditional"):
            total.waits += times
            sites.append(_site(step))
        else:
            total.kernels += times
            total.written += times * _bytes(step.shape)
    if len(set(sites)) < len(sites):
        raise ValueError("XLA has copied a loop or a conditional, whose trips would count twice.")
    for body in bodies.values():
        total.faults.update(_faults(body))
    return total


def _executed(
    bodies: dict[str, list[_Instruction]], name: str, times: int, trips: Trips
) -> Iterator[tuple[_Instruction, int]]:
    """Each launch or wait of a computation that runs so many `times`, and how often it happens."""
    for step in bodies[name]:
        if step.operation == "while":
            if known := step.find(r'"known_trip_count":\{"n":"(\d+)"'):
                turns = times * int(known)
            else:
                turns = trips[_site(step), 0]
                yield step, turns + times
                yield from _executed(
                    bodies, step.find(r"condition=%([\w.-]+)"), turns + times, trips
                )
            yield from _executed(bodies, step.find(r"body=%([\w.-]+)"), turns, trips)
        elif step.operation == "conditional":
            yield step, times
            branches = re.findall(r"%([\w.-]+)", step.rest.split("metadata")[0])
            if "true_computation" in step.rest:  # It is listed first, and is branch 1.
                branches.reverse()
            for number, branch in enumerate(branches):
                yield from _executed(bodies, branch, trips[_site(step), number], trips)
        elif step.operation == "call":
            yield from _executed(bodies, step.find(r"to_apply=%([\w.-]+)"), times, trips)
        elif step.operation not in _FREE:
            yield step, times


def _site(step: _Instruction) -> int:
    if (site := step.find(r'op_name="[^"]*site(\d+)/(?:while|cond)"')) is None:
        raise ValueError(f"The trips of {step.name} were not counted: {step.rest}")
    return int(site)


def _faults(body: list[_Instruction]) -> Iterator[str]:
    for step in body:
        target = step.find(r'custom_call_target="(.*?)"')
        if step.operation != "custom-call" or not target.startswith("cusolver"):
            continue
        results = _ARRAY.findall(step.shape)
        *batch, rows, columns = map(int, results[0][2].split(","))
        if math.prod(batch) > 1 and not _stays_batched(target, math.prod(batch), rows, columns):
            yield f"{target} loops over a batch of {rows} x {columns}"
        read = {each.find(r"index=(\d+)") for each in body if each.operands == f"%{step.name}"}
        if "syevd" in target:  # Eigenvectors cannot be had without their eigenvalues.
            read.add("1")
        # The first result of an SVD is its input, which it uses as scratch.
        for number, (kind, _, sizes) in list(enumerate(results))["gesvd" in target :]:
            if kind in "fc" and str(number) not in read:
                yield f"{target} has an unused result of [{sizes}]"


def _stays_batched(target: str, batch: int, rows: int, columns: int) -> bool:
    """By the rules of jaxlib's `solver_kernels_ffi.cc`. A call that is not known here does not."""
    match target.removeprefix("cusolver_").removesuffix("_ffi"):
        case "gesvdj":
            return max(rows, columns) <= 32
        case "geqrf" | "getrf":
            return rows // batch <= 128
        case name:
            return name in ("potrf", "syevd")


def _computations(text: str) -> tuple[dict[str, list[_Instruction]], str]:
    bodies, entry, name = collections.defaultdict(list), "", ""
    for line in re.sub(r"/\*.*?\*/", "", text).splitlines():
        if header := re.match(r"(ENTRY )?%([\w.-]+) .*\{$", line):
            name = header[2]
            entry = name if header[1] else entry
        elif instruction := _INSTRUCTION.match(line):
            bodies[name].append(_Instruction(*instruction.groups()))
    return bodies, entry


def _bytes(shape: str) -> int:
    return sum(
        int(bits or 8) // 8 * math.prod(int(size) for size in sizes.split(",") if size)
        for _, bits, sizes in _ARRAY.findall(shape)
    )
