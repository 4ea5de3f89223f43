import itertools
import zlib

import chex
import jax
import numpy as np
import pytest

import jaxtuples as jt
from jaxtuples.matching import blocks
from jaxtuples.matching._matcher import Matcher, Matching, resolve
from jaxtuples.matching._split import _parts
from tests.helpers import keys, optimal_cost, within

RNG = np.random.default_rng(0)


def assert_partition(result, units, size):
    assert result.shape == (units // size, size)
    np.testing.assert_array_equal(np.sort(np.ravel(result)), np.arange(units))


def kinds(units, seed):
    rng = np.random.default_rng(seed)
    normal = rng.normal(size=(units, 4))
    return {
        "normal": (normal, 1.05),
        "flat": (normal * [1, 1, 0, 0], 1.05),
        "skewed": (np.exp(normal), 1.15),
        "clustered": (normal + 10 * rng.normal(size=(15, 4))[rng.integers(15, size=units)], 1.15),
        "tied": (rng.integers(3, size=(units, 4)) * [1.0, 1.1, 1.2, 1.3], 1.15),
    }


@pytest.mark.parametrize("seed", range(3))
def test_pairs_are_near_the_optimum(seed):
    for kind, (x, bound) in kinds(200, seed).items():
        optimum = optimal_cost(x)
        for method in ("quick", "pairing"):
            pairs = blocks(x, 2, method=method, metric="euclidean")
            assert_partition(pairs, 200, 2)
            assert 2 * within(x, pairs) <= bound * optimum, (kind, method)


def all_pairings(items):
    if not items:
        yield []
    for partner in items[1:]:
        rest = [item for item in items[1:] if item != partner]
        yield from ([(items[0], partner), *pairs] for pairs in all_pairings(rest))


@pytest.mark.parametrize("wide", [True, False])
def test_exact_is_the_brute_force_optimum_across_odd_clusters(wide):
    x = RNG.normal(size=(10, 2)) + np.repeat([[0, 0], [90, 0], [0, 70], [60, 60]], [3, 3, 3, 1], 0)
    best = min(within(x, pairs) for pairs in all_pairings(list(range(10))))
    with jax.enable_x64(wide):
        assert within(x, blocks(x, 2, method="exact", metric="euclidean")) == pytest.approx(best)


@pytest.mark.parametrize(
    ("method", "size", "count"),
    [
        ("pairing", 3, 9),
        ("refined", 6, 4),
        ("polished", 3, 9),
        ("split", 300, 5),
        ("pairing", 2, 1),
        ("exact", 4, 3),
    ],
)
def test_degenerate_covariates_give_a_partition(method, size, count):
    units = size * count
    normal = RNG.normal(size=(units, 3))
    collinear = normal[:, [0, 0, 1]] * [1, 2, 0]
    for x in (normal, 0 * normal, normal.round(), collinear, normal[np.arange(units) % 2]):
        assert_partition(blocks(x, size, method=method), units, size)


@pytest.mark.parametrize(("method", "size"), [("pairing", 3), ("refined", 6), ("polished", 3)])
def test_clear_clusters_are_found_and_neighbours_are_close(method, size):
    count = {3: 9, 6: 4}[size]  # The shapes that the test above has compiled.
    places = np.array([0, 1, 20, 21, 40, 41, 60, 61, 63])[:count]
    cluster = RNG.permutation(np.repeat(np.arange(count), size))
    x = np.outer(places[cluster], [1, 0, 0]) + RNG.normal(size=(cluster.size, 3)) / 100
    found = places[cluster][blocks(x, size, method=method, metric="euclidean")]
    assert (found == found[:, :1]).all()
    assert (abs(found[0:-1:2, 0] - found[1::2, 0]) <= 2).all()  # Two orders of the last three tie.
    assert abs(found[-1, 0] - found[-2, 0]) <= 2


@pytest.mark.parametrize(
    ("method", "covariates", "size", "counts"),
    [
        ("sort", 1, 4, [3, 1, 4]),
        ("refined", 2, 3, [3, 1, 4]),
        ("split", 2, 260, [3, 1, 2]),
        ("quick", 2, 2, [1501, 1, 703]),
    ],
)
def test_no_block_mixes_strata(method, covariates, size, counts):
    strata = RNG.permutation(np.repeat(["b", "a", "c"], np.multiply(counts, size)))
    x = RNG.standard_cauchy(size=(len(strata), covariates))
    result = np.asarray(blocks(x, size, method=method, strata=strata))
    assert_partition(result, len(x), size)
    assert (strata[result] == strata[result[:, :1]]).all()


def test_row_order_and_a_linear_map_do_not_change_mahalanobis_blocks(x64):
    x, rows = RNG.normal(size=(24, 3)), RNG.permutation(24)
    moved = blocks((x @ RNG.normal(size=(3, 3)) + 5)[rows], 2)
    np.testing.assert_array_equal(rows[moved], blocks(x, 2))


def test_quick_blocks_do_not_depend_on_which_other_sizes_are_asked_for():
    x, matcher = RNG.normal(size=(200, 4)), Matcher("quick", "euclidean", None, None, 1)
    shared = Matching(matcher, jax.numpy.asarray(x))
    assert_partition(shared.blocks(8), 200, 8)
    np.testing.assert_array_equal(
        shared.blocks(2), blocks(x, 2, method="quick", metric="euclidean")
    )


def test_quick_pairs_are_the_same_in_every_release():
    """A change of algorithm needs a new matcher name, not a new value."""
    x = np.random.default_rng(0).normal(size=(200, 4))
    pairs = blocks(x, 2, method="quick", metric="euclidean")
    assert zlib.crc32(np.asarray(pairs, "<i4").tobytes()) == 1030218011


def test_each_meaning_of_auto():
    cases = [(64, 1, 8), (64, 2, 4), (64, 2, 8), (8192, 2, 8)]
    assert [resolve("auto", *case) for case in cases] == ["sort", "quick", "polished", "quick"]
    assert [resolve("auto_1", *case) for case in cases] == ["sort", "pairing", "refined", "split"]


def test_no_swap_improves_refined_blocks():
    x = RNG.normal(size=(24, 3))
    result = np.array(blocks(x, 6, method="refined", metric="euclidean")).ravel()
    cost = within(x, result.reshape(4, 6))
    for pair in itertools.combinations(range(24), 2):
        swapped = result.copy()
        swapped[list(pair)] = result[list(pair[::-1])]
        assert within(x, swapped.reshape(4, 6)) > cost * (1 - 1e-3)


def test_split_with_a_remainder_is_nearly_as_good_as_a_line_allows():
    line = RNG.uniform(size=1102)
    x = np.outer(line, [1.0, -2.0])
    pairs = blocks(x, 2, method="split", metric="euclidean")
    assert_partition(pairs, 1102, 2)
    assert within(x, pairs) < 1.15 * within(x, np.argsort(line).reshape(-1, 2))


@pytest.mark.parametrize("leaves", range(2, 20))
def test_split_cuts_between_pairs_of_leaves_first(leaves):
    parts = _parts(leaves)
    assert np.bincount(parts[-1]).max() == 2
    assert all(level[j] == level[j + 1] for level in parts[:1] for j in range(0, leaves - 1, 2))


class TransformationTest(chex.TestCase):
    def test_vmap_matches_a_loop(self):
        x = RNG.normal(size=(3, 6, 2))
        batched = jax.jit(jax.vmap(lambda x: blocks(x, 2)))(x)
        chex.assert_trees_all_equal(batched[2], blocks(x[2], 2))


def test_designs_match_on_an_embedding_and_report_uneven_strata():
    x, key = RNG.normal(size=(8, 3)), keys(1)[0]
    design = jt.designs.MatchedTuples(2, embedding=lambda row: row[2])
    expected = np.sort(np.argsort(x[:, 2]).reshape(4, 2))
    np.testing.assert_array_equal(np.sort(design(key, x).members), expected)
    uneven = jt.designs.MatchedTuples(2, strata=lambda x: x[:, 0] == x[0, 0])
    assert uneven(key, x[:, 0]).status == jt.Status.INVALID_STRATA


@pytest.mark.parametrize(
    ("shape", "options", "message"),
    [
        ((10, 2), {"size": 4}, "10 units cannot be divided"),
        ((8, 2), {"size": 2, "method": "sort"}, "one covariate"),
        ((8, 2), {"size": 2, "method": "best"}, "'pairing'"),
        ((8, 2), {"size": 2, "metric": "city"}, "'euclidean'"),
        ((2002, 2), {"size": 2, "method": "exact"}, "at most 2,000"),
        ((20_000, 2), {"size": 2, "method": "pairing"}, "'split'"),
        ((8, 2), {"size": 2, "strata": list("aaabbbbb")}, "Stratum 'a' has 3 units"),
    ],
)
def test_bad_input(shape, options, message):
    with pytest.raises(ValueError, match=message):
        blocks(np.zeros(shape), **options)


def test_sorting_several_covariates_offers_an_embedding_that_works():
    x, key = np.random.default_rng(0).normal(size=(8, 2)), jax.random.key(0)
    with pytest.raises(ValueError, match=r"embedding=lambda x: x\[0\]"):
        jt.designs.MatchedTuples(2, method="sort")(key, x)
    drawn = jt.designs.MatchedTuples(2, method="sort", embedding=lambda x: x[0])(key, x)
    assert np.asarray(drawn.block)[np.argsort(x[:, 0])].tolist() == [0, 0, 1, 1, 2, 2, 3, 3]
