"""Regular fractions and confounded blocks, against the catalogues and brute force."""

import itertools

import chex
import jax
import numpy as np
import pytest

import jaxtuples as jt
from jaxtuples._fractions import _aberration
from jaxtuples.designs import ConfoundedBlocks, MatchedFraction
from tests.helpers import assert_uniform, keys

KEY = jax.random.key(0)
# From the fewest factors on, words of lengths 3, 4 and 5 in the first designs of Chen, Sun and Wu
# (1993), and for 128 runs of Xu (2009).
PUBLISHED = {
    (16, 5): "0,0,1 0,3,0 0,7,0 0,14,0 4,14,8 8,18,16 12,26,28 16,39,48",
    (32, 6): "0,0,0 0,1,2 0,3,4 0,6,8 0,10,16 0,25,0 0,38,0 0,55,0 0,77,0 0,105,0 0,140,0 "
    "8,140,112 16,148,224 24,164,344 32,188,480 40,220,641 48,263,832 56,315,1064 64,378,1344 "
    "76,442,1656 88,518,2032 100,606,2484 112,707,3024",
    (64, 7): "0,0,0 0,0,2 0,1,4 0,2,8 0,4,14 0,6,24 0,14,28 0,22,40 0,30,60 0,43,81 0,59,108 "
    "0,78,144 0,100,192 0,125,256 0,204,0 0,250,0 0,304,0 0,365,0 0,435,0 0,515,0 0,605,0 0,706,0 "
    "0,819,0 0,945,0",
    (128, 8): "0,0,0 0,0,0 0,0,3 0,0,6 0,1,8 0,2,16 0,3,24 0,7,32 0,10,48 0,15,60 0,20,80 0,27,120 "
    "0,36,152 0,51,200 0,65,248 0,83,316 0,102,384 0,124,482 0,152,568 0,180,690 0,210,840 "
    "0,266,945 0,335,972",
}


def signs(design):
    """A row for each run, and a column for each factor."""
    return 2 * (design.fraction.arms[:, None] >> np.arange(len(design.factors))[::-1] & 1) - 1


def count_words(columns):
    every = itertools.product((0, 1), repeat=len(columns))
    lengths = [sum(w) for w in every if not np.bitwise_xor.reduce(np.multiply(w, columns))]
    return tuple(np.bincount(lengths, minlength=len(columns) + 1)[1:].tolist())


def test_word_lengths_are_those_of_the_catalogues():
    for (runs, fewest), patterns in PUBLISHED.items():
        for factors, pattern in enumerate(patterns.split(), fewest):
            found = MatchedFraction(factors, runs=runs).word_lengths
            assert ",".join(map(str, found[:5])) == f"0,0,{pattern}", (runs, factors)


@pytest.mark.parametrize(
    ("runs", "factors"), [(4, 3), (8, 4), (8, 5), (8, 6), (8, 7), (16, 7), (16, 13), (16, 15)]
)
def test_no_fraction_has_less_aberration(runs, factors):
    basic = [2**bit for bit in range(runs.bit_length() - 1)]
    added = itertools.combinations(set(range(1, runs)) - set(basic), factors - len(basic))
    added = list(added)[:: 18 if factors == 13 else 1]  # Those of 13 factors are all alike.
    best = min(count_words([*basic, *columns]) for columns in added)
    assert MatchedFraction(factors, runs=runs).word_lengths == best


def test_the_blocks_of_a_factorial_are_the_best_of_all():
    for factors in range(2, 7):
        for bits in range(1, factors):
            design = ConfoundedBlocks(factors, block_size=2**bits)
            best = _aberration._by_search(design.fraction, bits)
            assert design.principal.word_lengths == best.word_lengths
    assert ConfoundedBlocks("NPK", block_size=4).confounded == ("N:P:K",)
    assert ConfoundedBlocks("ABC", block_size=2).confounded == ("A:B", "A:C", "B:C")


def test_generators_hold_and_aliases_are_the_equal_columns():
    design = MatchedFraction("ABCDE", generators=["B=-ACD", "E = A*C"])
    column = dict(zip("ABCDE", signs(design).T, strict=True))
    assert (column["B"] == -column["A"] * column["C"] * column["D"]).all()
    assert design.generators == ("D=-A:B:C", "E=A:C")
    assert (design.resolution, design.word_lengths) == (3, (0, 0, 2, 1, 0))
    effects = design.effects()
    assert effects.shape == (7, 32)
    for name, weights in zip(effects.names, np.asarray(effects), strict=True):
        parts = f"+ {name}".split()
        assert len(parts) == 8
        for sign, effect in zip(parts[::2], parts[1::2], strict=True):
            product = np.prod([column[factor] for factor in effect.split(":")], 0)
            np.testing.assert_array_equal(
                4 * weights[design.fraction.arms], int(sign + "1") * product
            )


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"runs": 12}, "power of 2, from 8 to 32"),
        ({"runs": 4}, "power of 2, from 8 to 32"),
        ({"generators": "D=A:B,E=-A:B"}, "D, E constant, or equal"),
        ({"generators": {"D": "AB", "A": "BD"}}, "repeat or contradict"),
        ({"generators": ["D=A:Z"]}, "no factor 'Z'"),
        ({"generators": ["DAB"]}, "like 'D=A:B:C'"),
        ({"generators": ["E=ABCD"], "runs": 8}, "give 16 runs"),
        ({"block_size": 32}, "below the 32 arms"),
        ({"block_size": 2, "runs": 8}, "confound a main effect"),
    ],
)
def test_refusals(options, reason):
    with pytest.raises(ValueError, match=reason):
        (ConfoundedBlocks if "block_size" in options else MatchedFraction)("ABCDE", **options)


def test_blocks_are_dealt_evenly_and_every_unit_has_every_chance():
    design, x = ConfoundedBlocks(2, block_size=2), np.arange(10.0)
    drawn = jax.jit(jax.vmap(design, (0, None)))(keys(4000), x)
    chex.assert_trees_all_equal(jax.tree.map(lambda leaf: leaf[0], drawn), design(keys(4000)[0], x))
    arm, block = np.asarray(drawn.arm), np.asarray(drawn.block)
    assert (arm[:, ::2] + arm[:, 1::2] == 3).all()
    assert (block[:, ::2] == block[:, 1::2]).all()
    in_order = np.take_along_axis(arm, np.argsort(block, 1), 1)
    assert (np.sort(in_order[:, :8].reshape(-1, 4)) == np.arange(4)).all()
    for unit in (0, 4, 9):
        assert_uniform(arm[:, [unit]], [(0,), (1,), (2,), (3,)])
    assert_uniform(block.argmax(1)[:, None] // 2, [(pair,) for pair in range(5)])


def test_simulate_shows_the_bias_of_an_alias():
    means = np.array([0, 0, 0, 1, 0, 0, 0, 1.0])  # B, C and B:C are each 0.5.
    dgp = jt.dgps.FromFunction(lambda x, arm, e: x[:, 0] + (arm & 3 == 3) + e, arms=8, means=means)
    half, blocks = MatchedFraction("ABC", runs=4), ConfoundedBlocks("ABC", block_size=4)
    main, scenario = jt.contrasts.factorial("ABC", order=1), jt.simulation.Scenario
    scenarios = {
        "clean": scenario(dgp, half, main),
        "chains": scenario(dgp, half, half.effects()),
        "blocks": scenario(dgp, blocks, main),
        "lost": scenario(dgp, blocks, jt.contrasts.effect(3, 1, 2, 3)),
    }
    studies = jt.simulation.simulate_scenarios(KEY, scenarios, units=400, replications=2000)
    assert studies["chains"].names == ("C + A:B", "B + A:C", "A + B:C")
    assert (studies["lost"].status == jt.Status.CONFOUNDED).all()
    for name, bias in {"clean": [0, 0, 0.5], "chains": 0, "blocks": 0}.items():
        found = studies[name].diagnose()
        assert (abs(found.bias.value - np.array(bias)) < 4 * found.bias.mc_se).all()
        assert (abs(found.coverage.value[:2] - 0.95) < 0.02).all()
    for contrast in (jt.contrasts.factorial(3), [0, -1, 1, 0, 0, 0, 0, 0]):
        with pytest.raises(ValueError, match=r"design\.effects"):
            jt.simulate(KEY, dgp, half, contrast, units=40, replications=1)


def test_thirty_factors_need_only_their_runs():
    design = MatchedFraction(30, runs=32)
    dgp = jt.dgps.FromFunction(lambda x, arm, noise: (arm & 1) + noise / 100, arms=2**30)
    study = jt.simulate(KEY, dgp, design, design.effects(1), units=64, replications=2)
    assert study.names[0] == f"factor_30 + {2**25 - 1:,} of higher order"
    np.testing.assert_allclose(study.truth, np.arange(30) == 0, atol=1e-4)
    np.testing.assert_allclose(study.estimate[0], study.truth, atol=0.02)
    with pytest.raises(ValueError, match="too many to go through"):
        jt.simulate(KEY, dgp, design, jt.contrasts.factorial(30, order=1), units=64, replications=2)
