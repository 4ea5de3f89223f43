import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxtuples import contrasts
from jaxtuples.designs import MatchedFraction


def generating_vectors(factors):
    """The paper's definition: products of the factors' levels, scaled by 2**-(K-1)."""
    levels = np.array(list(itertools.product([-1, 1], repeat=factors)))
    subsets = list(itertools.product([False, True], repeat=factors))[1:]
    return np.array([levels[:, list(subset)].prod(1) for subset in subsets]) / 2 ** (factors - 1)


@pytest.mark.parametrize(("factors", "order"), [(1, None), (3, None), (7, None), (5, 2)])
def test_factorial_acts_as_its_generating_vectors(x64, factors, order):
    contrast = contrasts.factorial(factors, order=order)
    orders = np.array([bin(e).count("1") for e in range(1, 2**factors)])
    expected = generating_vectors(factors)[orders <= (order or factors)]
    values = jnp.asarray(np.random.default_rng(0).normal(size=(3, 2**factors)))
    np.testing.assert_array_equal(np.asarray(contrast), expected)
    np.testing.assert_allclose(contrast(values), values @ expected.T, atol=1e-13)
    np.testing.assert_allclose(contrast.squared(values[0]), expected**2 @ values[0], atol=1e-13)
    sandwich = expected * np.asarray(values[0]) @ expected.T
    np.testing.assert_allclose(contrast.sandwich(values[0]), sandwich, atol=1e-13)
    assert len(contrast.names) == len(expected)


def test_names():
    assert contrasts.factorial(["cash", "advice"]).names == ["advice", "cash", "cash:advice"]
    assert contrasts.factorial(20).names[2**19 - 1] == "factor_1"
    assert contrasts.against_control(["a", "b", "c"], control=1).names == ("a - b", "c - b")
    assert contrasts.conditional(["x", "y"], "x", given={"y": -1}).names == ("x | y low",)


@pytest.mark.parametrize(
    ("contrast", "weights"),
    [
        (lambda: contrasts.against_control(3), [[-1, 1, 0], [-1, 0, 1]]),
        (lambda: contrasts.all_pairs(3), [[-1, 1, 0], [-1, 0, 1], [0, -1, 1]]),
        (lambda: contrasts.effect(2, 1), [[-0.5, -0.5, 0.5, 0.5]]),
        (lambda: contrasts.effect(2, 1, 2), [[0.5, -0.5, -0.5, 0.5]]),
        (lambda: contrasts.conditional(2, 1, given={2: 1}), [[0, -1, 0, 1]]),
        (lambda: contrasts.conditional(3, 3, given={1: -1}), [[-0.5, 0.5, -0.5, 0.5, 0, 0, 0, 0]]),
    ],
)
def test_weights(contrast, weights):
    np.testing.assert_array_equal(contrast().matrix, weights)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: contrasts.matrix(np.ones((2, 2, 2))), "shape"),
        (lambda: contrasts.matrix([1, np.nan]), "finite"),
        (lambda: contrasts.matrix([1, -1], names=["a", "b"]), "1 names"),
        (lambda: contrasts.against_control(3, control=3), "0 to 2"),
        (lambda: contrasts.effect(2, 3), "factor must be one of 1, 2"),
        (lambda: contrasts.conditional(2, 1, given={1: 1}), "twice"),
        (lambda: contrasts.conditional(2, 1, given={2: 0}), "-1, 1"),
        (lambda: contrasts.stack(contrasts.all_pairs(2), contrasts.all_pairs(3)), "one number"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.parametrize(
    "contrast",
    [
        contrasts.factorial(3, order=2),
        contrasts.factorial({"dose": 3, "ads": 2}),
        MatchedFraction(3, generators=["factor_3=-factor_1:factor_2"]).effects(),
    ],
)
def test_numpy_gets_the_weights_without_any_step_of_jax(contrast):
    found = []
    assert not jax.make_jaxpr(lambda: found.append(np.asarray(contrast)))().eqns
    np.testing.assert_array_equal(found[0], jax.jit(lambda: contrast.matrix)(), strict=True)
