"""Lowering for accelerators, and their branches run on the CPU."""

import inspect
import re
from types import SimpleNamespace

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtuples as jt
from benchmarks.timings import _gpu_trips as gpu_trips
from benchmarks.timings._accelerator_jobs import (
    KEY,
    ON_THE_HOST,
    accelerators_branches,
    every_part,
    gradient,
    searches,
    tuning_step,
)
from benchmarks.timings.accelerator_check import MOST_DRIFT, agreement
from jaxtuples import designs, estimators
from jaxtuples._kernels.linear import whiten
from jaxtuples._kernels.loops import repeat_while
from jaxtuples._kernels.segments import repeatable_sums
from jaxtuples.matching import METHODS, resolve
from tests.helpers import keys


def test_the_list_of_parts_is_complete():
    jobs = every_part().values()
    listed = [(each, job.units) for job in jobs for each in job.scenarios.values()]
    kinds = {type(part) for each, _ in listed for part in (each.design, each.estimator)}
    kinds.add(estimators.OnHost)  # No program holds it.
    for package, base in [(designs, designs.Design), (estimators, estimators.Estimator)]:
        public = filter(inspect.isclass, (getattr(package, name) for name in package.__all__))
        assert {kind for kind in public if issubclass(kind, base)} - kinds == {base}
    methods = set()
    for (dgp, design, *_), units in listed:
        if isinstance(design, designs.MatchedDesign):
            method, width = design.matcher.method, dgp.source.covariates
            methods |= {method, resolve(method, units, width, design.size)}
    assert set(METHODS) - methods == ON_THE_HOST


def everything(key):
    studies = [job.run(8, key) for job in every_part().values()]
    points = jax.random.normal(key, (1024, 2))
    fit = jt.factorial_effects(points.reshape(-1, 8))
    return jax.tree.leaves(
        [
            studies,
            studies[-1]["Tuples"].diagnose(),
            gradient(points[0, 0], 8),
            tuning_step(points[0]),
            eqx.filter(searches(key), eqx.is_array),
            jt.matching.blocks(points, 1, method="split"),
            jt.matching.blocks(points, 2, method="strips"),
            jt.inference.wald(fit).p_value,
            jt.inference.simultaneous_interval(fit),
        ]
    )


def test_everything_lowers_for_accelerators_without_a_host_callback():
    with accelerators_branches():
        text = jax.export.export(jax.jit(everything), platforms=["cuda", "tpu"])(KEY).mlir_module()
    targets = set(re.findall(r"custom_call @([\w.]+)", text))
    assert "stablehlo.sort" in text
    assert "cusolver_syevd_ffi" in targets
    assert not [target for target in targets if re.search("callback|lapack|gesvd", target)]


def test_the_exact_matcher_is_the_one_host_callback():
    program = jax.jit(lambda x: jt.matching.blocks(x, 2, method="exact"))
    assert "callback" in program.lower(np.zeros((8, 2))).as_text()


def test_rerandomization_needs_no_complex128_on_a_tpu(x64):
    program = jax.jit(lambda x: designs.Rerandomized(2)(KEY, x).arm)
    with gpu_trips.on_a_gpu_host():
        traced = program.trace(np.zeros((200, 1)))
        gpu, tpu = (traced.lower(lowering_platforms=(each,)).as_text() for each in ("cuda", "tpu"))
    assert "complex<f64>" in gpu
    assert "complex<f32>" in tpu
    assert "complex<f64>" not in tpu


def test_the_accelerators_branches_give_the_cpus_assignments():
    # Blocks of 6 are paired, grouped in threes, and paired again with one left over.
    x = np.random.default_rng(0).normal(size=(6, 90, 3))
    balanced = designs.BalancedTuples(6, strata=np.arange(90) < 36)

    def assign(key, x):
        return balanced(key, x).members, designs.Rerandomized(2, acceptance=0.01)(key, x).arm

    expected = jax.jit(jax.vmap(assign))(keys(6), x)
    with accelerators_branches():
        chex.assert_trees_all_equal(jax.jit(jax.vmap(assign))(keys(6), x), expected)


def test_whitening_without_an_svd_keeps_the_rank_and_the_digits():
    normal = np.random.default_rng(0).normal(size=(300, 4))
    a, b, c, d = normal.T
    columns = [(a, b, c, d), (a, a + 1e-3 * b, c, d), (a, b, a - b, 0 * d), (0 * a,) * 4]
    x = np.array(columns, np.float32).transpose(0, 2, 1)
    with accelerators_branches():
        found, ranks = jax.jit(jax.vmap(whiten))(x)
    assert ranks.tolist() == [4, 4, 2, 0]
    # Rounding in the columns themselves is magnified a thousand times in the second.
    for table, white, rank, error in zip(x, found, ranks, [1e-5, 2e-3, 1e-5, 0], strict=True):
        centred = table - table.mean(0, dtype=float)
        left, _, right = np.linalg.svd(centred / centred.std(0).clip(1e-30), full_matrices=False)
        np.testing.assert_allclose(white, 300**0.5 * left[:, :rank] @ right[:rank], atol=error)


def test_sums_that_decide_a_matching_do_not_depend_on_their_order():
    rng = np.random.default_rng(0)
    segment, shuffle = rng.integers(3, size=5000), rng.permutation(5000)
    values = (rng.normal(size=(5000, 2)) * 1e6 ** segment[:, None]).astype(np.float32)
    with accelerators_branches():
        sums = jax.jit(lambda values, segment: repeatable_sums(values, segment, 4))
        found, shuffled = sums(values, segment), sums(values[shuffle], segment[shuffle])
    np.testing.assert_array_equal(found, shuffled)
    exact = [values[segment == each].sum(0, dtype=float) for each in range(4)]
    np.testing.assert_allclose(found, exact, rtol=1e-5)


@pytest.mark.parametrize(("stride", "tests"), [(1, 10), (4, 3)])
def test_a_batch_is_tested_once_a_stride_and_its_trips_are_counted(stride, tests):
    def count_to(end):
        return repeat_while(lambda n: n < end, lambda n, is_on: n + is_on, end * 0, stride=stride)

    ends = jnp.array([[0, 3], [10, 5]])
    program = gpu_trips.trace(jax.vmap(jax.vmap(count_to)), [ends])
    assert gpu_trips.count_trips(program, [ends]) == {(0, 0): tests}
    np.testing.assert_array_equal(gpu_trips.numbered(program)(ends)[0], ends)


def test_the_check_of_agreement_tells_rounding_from_a_shift():
    estimates = np.random.default_rng(0).normal(size=(200, 1))

    def study(estimates):
        return SimpleNamespace(
            estimate=estimates, std_error=np.ones((200, 1)), status=np.zeros(200)
        )

    rematched = np.concatenate([estimates[:180] + 1e-6, -estimates[180:]])
    share, lean = agreement(study(estimates), study(rematched))
    assert share == 0.9
    assert lean < MOST_DRIFT
    assert agreement(study(estimates), study(estimates + 0.1 * (estimates > 0)))[1] > MOST_DRIFT
