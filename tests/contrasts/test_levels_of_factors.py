"""Factors with any number of levels."""

import itertools

import chex
import jax
import numpy as np
import pytest

import jaxtuples as jt

FACTORS = {"a": 3, "b": ("off", "on"), "c": ("x", "y", "z", "w")}
SHAPE = (3, 2, 4)


def literal(means, steps):
    """Differences against the base along the factors in the effect, and means along the rest."""
    table = means.reshape(SHAPE)
    for step in steps:
        table = table[step] - table[0] if step else table.mean(0)
    return table / 2 ** (np.count_nonzero(steps) - 1)


@pytest.mark.parametrize("order", [1, 2, None])
def test_effects_are_differences_of_marginal_means(x64, order):
    means = np.random.default_rng(0).normal(size=(5, 24))
    contrast = jt.contrasts.factorial(FACTORS, order=order)
    every = itertools.product(*map(range, SHAPE))
    steps = [each for each in every if 0 < np.count_nonzero(each) <= (order or 3)]
    expected = np.array([[literal(row, each) for each in steps] for row in means])
    nu, positive = np.asarray(contrast), means[0] ** 2

    @jax.jit
    def forms(means, positive):
        effects = contrast(means), jax.vmap(contrast)(means)
        powers = contrast.squared(positive), contrast.quartic(positive)
        return effects, jax.jacobian(contrast)(means[0]), powers, contrast.sandwich(positive)

    effects, jacobian, powers, sandwich = forms(means, positive)
    for found in (means @ nu.T, *effects):
        chex.assert_trees_all_close(found, expected, atol=1e-12)
    chex.assert_trees_all_close(jacobian, nu, atol=1e-12)
    chex.assert_trees_all_close(powers, (nu**2 @ positive, nu**4 @ positive))
    chex.assert_trees_all_close(sandwich, nu * positive @ nu.T, atol=1e-12)


def test_terms_conditions_and_two_levels():
    every = jt.contrasts.factorial(FACTORS)
    assert list(every.terms) == ["a", "b", "c", "a:b", "a:c", "b:c", "a:b:c"]
    term = jt.contrasts.effect(FACTORS, "b", "c")
    assert term.names == ("b:c[y]", "b:c[z]", "b:c[w]")
    np.testing.assert_allclose(term, np.asarray(every)[every.terms["b:c"]])
    given = jt.contrasts.conditional(FACTORS, "b", given={"c": "z", "a": 1})
    assert given.names == ("b | c z, a 1",)
    np.testing.assert_array_equal(np.flatnonzero(given), [10, 14])
    assert jt.contrasts.factorial({"a": 2, "b": ["lo", "hi"]}) == jt.contrasts.factorial("ab")
    with pytest.raises(ValueError, match="two or more distinct levels"):
        jt.contrasts.factorial({"a": ["x", "x"]})


def test_nothing_is_of_size_arms_by_arms():
    factors = {str(k): 3 for k in range(9)}
    table = jax.ShapeDtypeStruct((4, 3**9), np.float32)
    program = jax.jit(lambda t: jt.factorial_effects(t, factors=factors).std_error).lower(table)
    assert program.compile().memory_analysis().temp_size_in_bytes < 100 * 4 * 3**9
