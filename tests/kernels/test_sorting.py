import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxtuples._kernels import sorting

RNG = np.random.default_rng(0)


def awkward_rows(count, length):
    normal = RNG.normal(size=(count, length))
    outlier, missing = normal.copy(), normal.copy()
    outlier[:, 0], missing[:, 0], missing[:, -1] = 1e30, np.nan, -np.inf
    kinds = [normal, normal + 1e4, normal.round(), np.exp(3 * normal), 0 * normal, outlier, missing]
    return [kind.astype(np.float32) for kind in kinds]


@pytest.mark.parametrize("route", [sorting.packed_argsort, sorting.native_argsort])
@pytest.mark.parametrize(("count", "length"), [(1, 2), (3, 1000), (70, 37), (64, 2100)])
@pytest.mark.optimised
def test_each_route_is_numpys_stable_sort(route, count, length):
    compiled = jax.jit(route)
    for rows in awkward_rows(count, length):
        np.testing.assert_array_equal(compiled(rows), np.argsort(rows, axis=1, kind="stable"))


def test_nested_vmap_over_any_axis():
    values = RNG.integers(2**32, size=(5, 40, 6), dtype=np.uint32)
    order = jax.jit(jax.vmap(jax.vmap(sorting.argsort, 1, 1)))(values)
    np.testing.assert_array_equal(order, np.argsort(values, axis=1, kind="stable"))


def test_float64_differences_that_float32_cannot_see(x64):
    values = np.append(1 + 1e-12 * RNG.permutation(5), [0.0, 2.0])
    np.testing.assert_array_equal(sorting.argsort(jnp.asarray(values)), np.argsort(values))


def test_gradient_passes_through_the_sorted_values():
    gradient = jax.grad(lambda x: x[sorting.argsort(x)][-1])(jnp.array([1.0, 3.0, 2.0]))
    np.testing.assert_array_equal(gradient, [0, 1, 0])
