import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxtuples._kernels import distributions, shuffling, threefry
from jaxtuples._kernels.normal import box_muller, normal
from jaxtuples._kernels.threefry import fast
from tests.helpers import assert_uniform, keys


@pytest.mark.parametrize("impl", ["threefry2x32", "philox2x32"])
def test_fast_keys_give_jaxs_own_values(x64, impl):
    def draw(key):
        return (
            jax.random.bits(key, (3, 5), jnp.uint8),
            jax.random.bits(key, (7,), jnp.uint32),
            jax.random.bits(key, (2,), jnp.uint64),
            jax.random.randint(key, (9,), 0, 1000),
        )

    batch = jax.random.split(jax.random.key(3, impl=impl), 4)
    ours = jax.jit(jax.vmap(lambda key: draw(fast(key))))(batch)
    jax.tree.map(np.testing.assert_array_equal, ours, jax.jit(jax.vmap(draw))(batch))


@pytest.mark.parametrize("length", [2, 3, 4, 5])
def test_short_permutations_are_uniform(length):
    draws = shuffling.permutations(jax.random.key(0), 20_000, length)
    assert_uniform(draws, itertools.permutations(range(length)))


@pytest.mark.parametrize("length", [40, 2000])
def test_long_permutations_put_an_item_anywhere(length):
    draws = np.asarray(
        jax.jit(jax.vmap(lambda key: shuffling.permutation(key, length)))(keys(1024))
    )
    assert (np.sort(draws) == np.arange(length)).all()
    assert stats.chisquare(np.bincount(draws[:, 0] * 10 // length)).pvalue > 1e-4


@pytest.mark.parametrize(("wide", "tolerance"), [(True, 1e-9), (False, 2e-4)])
def test_student_t_matches_scipy(wide, tolerance):
    df = np.array([1, 2.5, 9, 49, 51, 400, 1999, 2001, 1e6])
    statistic = np.array([0, 0.01, 0.9, 2, 5])[:, None] + 0 * df
    with jax.enable_x64(wide):
        tail = distributions.two_sided_tail(jnp.asarray(statistic), jnp.asarray(df))
        np.testing.assert_allclose(tail, 2 * stats.t.sf(statistic, df), rtol=tolerance)
        for alpha in (0.5, 0.05, 1e-4):
            critical = distributions.critical_value(alpha, jnp.asarray(df))
            np.testing.assert_allclose(critical, stats.t.isf(alpha / 2, df), rtol=tolerance)


def test_box_muller_is_the_textbook_transform():
    first, second = np.random.default_rng(0).integers(2**32, size=(2, 1000), dtype=np.uint32)
    first[:2] = 0, 2**32 - 1
    radius = np.sqrt(-2 * np.log(((first >> 1) + 0.5) / 2**31))
    angle = (second / 2**32 - 0.5) * np.pi
    expected = radius * (np.sin(angle) + 1j * np.where(second & 1, -1, 1) * np.cos(angle))
    np.testing.assert_allclose(box_muller(first, second), expected, atol=3e-5)


@pytest.mark.parametrize("impl", ["threefry2x32", "philox2x32"])
def test_normals_are_normal_and_independent(impl):
    first, second = np.asarray(normal(jax.random.key(0, impl=impl), (2, 200_001)), float)
    for values in (
        first,
        second,
        (first + second) / 2**0.5,
        (first[1:] - first[:-1])[::2] / 2**0.5,
    ):
        assert stats.kstest(values, "norm").pvalue > 1e-4
    assert abs(np.corrcoef(first**2, second**2)[0, 1]) < 0.01


def test_derived_keys_are_jaxs_own():
    key, number = jax.random.key(3), np.uint32(2**31 + 5)
    assert (threefry.split(key, 5) == jax.random.split(key, 5)).all()
    assert threefry.fold_in(key, number) == jax.random.fold_in(key, number)
