import zlib

import jax
import numpy as np
import pandas as pd
import pytest

import jaxtuples as jt
import jaxtuples.numpy as jtn
from jaxtuples.matching import Matcher, Matching, blocks
from jaxtuples.matching._axes import find_axes
from tests.helpers import keys, within

UNITS = 200


def normal(seed=0):
    return np.random.default_rng(seed).normal(size=(UNITS, 4))


def pairs(x, metric="euclidean"):
    result = np.asarray(blocks(x, 2, method="strips", metric=metric))
    np.testing.assert_array_equal(np.sort(result.ravel()), np.arange(len(x)))
    return result


def samples():
    x = normal()
    levels = np.random.default_rng(1).integers(3, size=x.shape)
    return {
        "normal": x,
        "skewed": np.exp(x),
        "rounded": np.column_stack([x[:, :3].round(), x[:, 3]]),
        "discrete and collinear": np.column_stack([levels[:, :2], x[:, 0], 2 * x[:, 0]]),
        "grid": np.indices((5, 5, 4, 2)).reshape(4, -1).T * 1.0,
    }


def test_blocks_are_the_same_in_every_release():
    """A change of algorithm needs a new matcher name, not new values."""
    found = [
        pairs(x, metric) for x in samples().values() for metric in ("euclidean", "mahalanobis")
    ]
    assert zlib.crc32(np.asarray(found, "<i4").tobytes()) == 1975578343


@pytest.mark.parametrize("metric", ["euclidean", "mahalanobis"])
def test_the_order_of_distinct_rows_does_not_matter(metric):
    rows = np.random.default_rng(2).permutation(UNITS)
    for kind, x in samples().items():
        np.testing.assert_array_equal(rows[pairs(x[rows], metric)], pairs(x, metric), kind)


@pytest.mark.parametrize("metric", ["euclidean", "mahalanobis"])
def test_one_covariate_among_constants_and_copies_is_sorted(metric):
    line = normal()[:, 0]
    for scales in ([0, 1, 0, 0], [1, -2, 0, 3], [1e-20, 0, 0, 0], [0, 0, 0, 1e20]):
        found = line[pairs(np.outer(line, scales) + 7 * np.equal(scales, 0), metric)].ravel()
        assert (np.diff(found) > 0).all() or (np.diff(found) < 0).all()
    pairs(np.ones((UNITS, 4)), metric)
    assert (np.ptp(pairs(normal()[np.arange(UNITS) % 2], metric) % 2, axis=1) == 0).all()


def equal_strips(x):
    """Ten strips on the first covariate, sorted up and down the second in turn."""
    strips = np.argsort(x[:, 0]).reshape(10, -1)
    ordered = [strip[np.argsort(x[strip, 1] * (-1) ** i)] for i, strip in enumerate(strips)]
    return np.reshape(ordered, (-1, 2))


@pytest.mark.parametrize(
    ("mixing", "share"),
    [([[1, 0], [0, 1]], 1), ([[1, 0], [0, 0.05]], 0.5), ([[1, 1], [0, 0.2]], 1)],
    ids=["alike", "weighted", "correlated"],
)
def test_pairs_are_closer_than_in_equal_strips_and_neighbours_are_close(mixing, share):
    xs = [normal(seed) @ np.pad(mixing, (0, 2)) for seed in range(20)]
    ours, plain = (sum(within(x, match(x)) for x in xs) for match in (pairs, equal_strips))
    assert ours < share * plain
    # Four evenly spaced points on a line have five times the squares of their two pairs.
    assert sum(within(x, pairs(x).reshape(-1, 4)) for x in xs) < 5 * ours


def test_a_covariate_with_few_values_is_matched_exactly_but_for_one_pair_at_each_step():
    for seed in range(4):
        level = np.random.default_rng(seed).integers(3, size=UNITS)
        x = np.column_stack([normal(seed)[:, :2], level, 0 * level])
        assert np.count_nonzero(np.diff(level[pairs(x, "mahalanobis")])) <= 2


def test_the_axes_carry_mahalanobis_distance():
    x = normal() @ np.random.default_rng(3).normal(size=(4, 4)) * [1e-6, 1, 1e6, 1]
    axes = find_axes(x, "mahalanobis")
    found = np.cov(axes.places * axes.lengths[:, None])
    np.testing.assert_allclose(found / found[0, 0], np.eye(4), atol=1e-3)


@pytest.mark.parametrize(("size", "count", "covariates"), [(1, 1, 2), (3, 7, 1), (5, 2, 30)])
def test_any_shape(size, count, covariates):
    x = np.random.default_rng(0).normal(size=(size * count, covariates))
    result = blocks(x, size, method="strips")
    assert result.shape == (count, size)
    np.testing.assert_array_equal(np.sort(result.ravel()), np.arange(len(x)))


def test_traced_strata_several_sizes_and_groups_of_blocks():
    @jax.jit
    def match(x, strata):
        matching = Matching(Matcher("strips", "euclidean", None, strata, 1), x, [2, 4])
        twos = matching.blocks(2)
        return twos, matching.blocks(4), matching.in_groups(twos, 4), matching.status(4)

    x = normal() * [1, 1, 0, 0]
    strata = np.random.default_rng(0).permutation(np.repeat([7, -3, 1000], [96, 8, 96]))
    twos, fours, grouped, status = jax.device_get(match(x, strata))
    assert status == jt.Status.OK
    assert sorted(grouped.tolist()) == sorted(twos.tolist())
    for result in (twos.reshape(-1, 4), fours, grouped.reshape(-1, 8)):
        assert (strata[result] == strata[result[:, :1]]).all()
    assert within(x, grouped.reshape(-1, 8)) < within(x, twos.reshape(-1, 8))
    np.testing.assert_array_equal(match(x, 0 * strata)[0], pairs(x))
    assert match(x, np.arange(UNITS) // 6)[3] == jt.Status.INVALID_STRATA
    assert match(np.where(x > 2, np.nan, x), strata)[3] == jt.Status.NOT_FINITE


def test_a_batch_is_matched_as_each_sample_is():
    x = np.array([normal(seed) for seed in range(16)])
    batched = jax.jit(jax.vmap(lambda x: blocks(x, 2, method="strips")))(x)
    np.testing.assert_array_equal(batched, [pairs(each, "mahalanobis") for each in x])


@pytest.mark.optimised
def test_the_papers_test_keeps_its_level():
    """The effect varies with the covariates, so distant neighbours would lengthen the interval."""
    dgp = jt.dgps.FromFunction(
        lambda x, arm, noise: x.sum(1) * arm + noise, arms=2, covariates=2, means=[0, 0]
    )
    design = jt.designs.MatchedTuples(2, method="strips")
    study = jt.simulate(keys(1)[0], dgp, design, [-1, 1], units=400, replications=8000)
    assert study.diagnose().coverage.value[0] == pytest.approx(0.95, abs=0.01)


def test_a_plan_with_strata_and_leftovers_is_recorded_and_verified(cli, tmp_path):
    x, site = normal()[:43, :2], np.arange(43) % 2
    rows = [f"{a},{b},{c}" for (a, b), c in zip(x, site, strict=True)]
    (source := tmp_path / "units.csv").write_text("\n".join(["a,b,site", *rows]), "utf-8")
    options = "--covariates a,b --strata site --arms 0,1 --seed 7 --method strips --out"
    cli("design", source, *options.split(), tmp_path / "assigned.csv")
    cli("verify", tmp_path / "assigned.csv")
    plan = jtn.design(x, 2, seed=7, strata=site, method="strips")
    written = pd.read_csv(tmp_path / "assigned.csv")
    assert (plan.method, (plan.block < 0).sum()) == ("strips", 1)
    np.testing.assert_array_equal(written.arm, plan.arm)
    assert all(np.ptp(site[plan.block == block]) == 0 for block in set(plan.block) - {-1})
