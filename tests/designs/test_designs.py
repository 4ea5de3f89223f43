import itertools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxtuples as jt
from jaxtuples import contrasts, designs
from jaxtuples.designs._rerandomized import UnequalChancesWarning
from tests.helpers import assert_uniform, keys

X = np.array([0.3, -1.2, 2.0, 0.1, -0.4, 1.1, -2.2, 0.8])
KEY = jax.random.key(0)


def draw(design, x, count=30_000):
    return jax.jit(jax.vmap(lambda key: design(key, x)))(keys(count))


def balanced_within(groups, counts, units):
    """By brute force, the assignments that give each group these counts of the arms."""
    return [
        arms
        for arms in itertools.product(range(len(counts)), repeat=units)
        if all(
            [sum(arms[unit] == arm for unit in group) for arm in range(len(counts))] == list(counts)
            for group in groups
        )
    ]


def sorted_groups(x, size):
    return np.argsort(x).reshape(-1, size).tolist()


@pytest.mark.parametrize(
    ("design", "units", "groups", "counts"),
    [
        (lambda: designs.Complete(3), 6, [range(6)], (2, 2, 2)),
        (lambda: designs.Complete((2, 1)), 6, [range(6)], (4, 2)),
        (lambda: designs.Stratified(2, quantiles=2), 8, sorted_groups(X, 4), (2, 2)),
        (
            lambda: designs.Stratified(3, strata=list("abaabb")),
            6,
            [[0, 2, 3], [1, 4, 5]],
            (1, 1, 1),
        ),
        (lambda: designs.MatchedTuples(3), 6, sorted_groups(X[:6], 3), (1, 1, 1)),
        (lambda: designs.MatchedTuples(4), 8, sorted_groups(X, 4), (1, 1, 1, 1)),
        (lambda: designs.MatchedTuples(3, replicates=2), 6, [range(6)], (2, 2, 2)),
        (lambda: designs.MatchedTuples((2, 1, 1)), 8, sorted_groups(X, 4), (2, 1, 1)),
        (
            lambda: designs.MatchedTuples(2, strata=[0, 0, 0, 0, 1, 1, 1, 1]),
            8,
            [[1, 3], [0, 2], [6, 4], [7, 5]],
            (1, 1),
        ),
    ],
)
def test_uniform_over_balanced_assignments(design, units, groups, counts):
    assert_uniform(draw(design(), X[:units]).arm, balanced_within(groups, counts, units))


def test_bernoulli_is_uniform_and_follows_its_odds():
    assert_uniform(draw(designs.Bernoulli(3), X[:4]).arm, itertools.product(range(3), repeat=4))
    counts = np.bincount(draw(designs.Bernoulli((2, 1, 1)), X).arm.ravel())
    assert stats.chisquare(counts, np.array([2, 1, 1]) * counts.sum() / 4).pvalue > 1e-4


@pytest.mark.parametrize(("factor", "bit"), [(1, 2), (2, 1)])
def test_factor_pairs_are_uniform(factor, bit):
    allowed = [
        arms
        for arms in itertools.product(range(4), repeat=4)
        if all((arms[a] ^ arms[b]) & bit for a, b in sorted_groups(X[:4], 2))
    ]
    assert_uniform(draw(designs.FactorPairs(2, factor=factor), X[:4]).arm, allowed)


def test_a_stratums_remainder_is_uniform():
    allowed = [
        arms
        for arms in itertools.product(range(2), repeat=6)
        if sum(arms[:3]) in (1, 2) and sum(arms[3:]) in (1, 2)
    ]
    assert_uniform(draw(designs.Stratified(2, strata=[0, 0, 0, 1, 1, 1]), X[:6]).arm, allowed)


def test_quantile_strata_keep_ties_together():
    x = np.array([1, 1, 1, 1, 1, 0, 0, 2.0])
    stratum = np.asarray(designs.Stratified(2, quantiles=4)(KEY, x).stratum)
    assert all(len(set(stratum[x == value])) == 1 for value in x)


def imbalance(x, high):
    """The Mahalanobis distance between two halves, for each row of `high`."""
    gap = (2 * high - 1) @ x / (len(x) / 2)
    return len(x) / 4 * np.einsum("ri,ij,rj->r", gap, np.linalg.inv(np.cov(x.T)), gap)


def test_rerandomization_is_uniform_over_acceptable_assignments():
    x = np.column_stack([X, X**2])
    arms = np.array(balanced_within([range(8)], (2, 2, 2, 2), 8))
    first, second = arms // 2, arms % 2
    mains = np.maximum(imbalance(x, first), imbalance(x, second)) <= stats.chi2.ppf(0.3**0.5, 2)
    acceptable = mains & (imbalance(x, first ^ second) <= stats.chi2.ppf(0.4, 2))
    drawn = draw(designs.Rerandomized(4, acceptance=(0.3, 0.4)), x, 8000)
    assert 0 < acceptable.mean() < 0.2
    assert not drawn.status.any()
    assert_uniform(drawn.arm, map(tuple, arms[acceptable].tolist()))


@pytest.mark.optimised
def test_rotated_candidates_give_the_distribution_of_plain_rejection_sampling():
    rng = np.random.default_rng(0)
    x = np.sort(rng.lognormal(size=(200, 2)), axis=0)  # Sorted rows must not matter.
    drawn = np.asarray(draw(designs.Rerandomized(2, acceptance=0.02), x, 3000).arm)
    plain = imbalance(x, rng.permuted(np.tile(np.arange(200) % 2, (100_000, 1)), axis=1))
    limit = stats.chi2.ppf(0.02, 2)
    assert (drawn.sum(1) == 100).all()
    assert imbalance(x, drawn).max() <= limit * 1.01  # Single precision, nearly collinear.
    assert stats.ks_2samp(imbalance(x, drawn), plain[plain <= limit]).pvalue > 1e-4
    assert abs(drawn.mean(0) - 0.5).max() < 4.5 * 0.5 / 3000**0.5


@pytest.mark.optimised
def test_rerandomization_stops_at_its_bound_and_says_so():
    x = np.random.default_rng(0).normal(size=100)
    drawn = draw(designs.Rerandomized(2, acceptance=0.1, max_tries=3), x, 2000)
    failed = np.asarray(drawn.status) == jt.Status.NO_ACCEPTABLE_ASSIGNMENT
    assert stats.binomtest(failed.sum(), 2000, 0.9**3).pvalue > 1e-4


def exact_chances(design, x):
    """Each unit's chance of each arm, over all the acceptable assignments of one covariate."""
    sizes = np.broadcast_to(design.allocation.per_arm, design.arms)
    sizes = sizes * len(x) // sizes.sum()
    arms = np.array(list(set(itertools.permutations(np.repeat(range(design.arms), sizes)))))
    signals = (np.asarray(design.weights) / sizes)[:, arms]
    distances = (signals @ (x - x.mean())) ** 2 / (signals**2).sum(2) / x.var(ddof=1)
    acceptable = (stats.chi2.ppf(design.levels, 1) >= distances.T).all(1)
    return np.eye(design.arms)[arms[acceptable]].mean(0)


@pytest.mark.parametrize(
    ("arms", "tiers", "cause"),
    [
        ((2, 1), None, r"unequal sizes.*MatchedTuples\(\(2, 1\)\)"),
        (3, None, r"3 arms alike.*all_pairs\(3\)"),
        (4, [[[-1, 1, 0, 0], [-1, 0, 1, 0], [-1, 0, 0, 1]]], "alike"),
        (4, [[1, -1, 0, 0]], "alike"),
        (3, [[[1, -1, 0], [1, 0, -1]], [0, 1, -1]], "alike"),  # All pairs, but at two levels.
    ],
)
def test_rerandomization_warns_of_unequal_chances(arms, tiers, cause):
    with pytest.warns(UnequalChancesWarning, match=cause) as caught:
        design = designs.Rerandomized(arms, tiers=tiers, acceptance=0.5)
    assert caught[0].filename == __file__
    assert np.ptp(exact_chances(design, np.exp(X[: 8 if arms == 4 else 6])), axis=0).max() > 0.05


@pytest.mark.parametrize(
    ("arms", "tiers"),
    [
        ((3, 3), [[1, 0]]),
        (3, [[[-1, 1, 0], [-1, 0, 1], [0, -1, 1]]]),
        (3, [np.diag([1, -2, 0.3])]),  # Each arm against the mean, whatever the scale and sign.
        (4, None),
        (4, [[1, -1, 0, 0], [0, 0, 1, -1]]),
        (6, [[1, -1, -1, 1, 1, -1]]),  # No shift of a factor shows this symmetry.
    ],
)
def test_rerandomization_is_silent_where_chances_are_equal(arms, tiers):
    design = designs.Rerandomized(arms, tiers=tiers, acceptance=0.8)
    chances = exact_chances(design, np.exp(X[: 8 if arms == 4 else 6]))
    np.testing.assert_allclose(chances, 1 / design.arms)


def test_symmetric_tiers_of_many_arms_do_not_warn():
    designs.Rerandomized(32)
    designs.Rerandomized(7, tiers=[contrasts.all_pairs(7)])
    three = np.asarray(contrasts.all_pairs(3))
    designs.Rerandomized(9, tiers=[np.kron(three, np.ones(3)), np.kron(np.ones(3), three)])


def test_known_tiers_are_checked_under_jit_and_traced_ones_pass():
    jax.eval_shape(lambda tier: designs.Rerandomized(3, tiers=[tier]), np.eye(3))
    jax.eval_shape(lambda: designs.Rerandomized(4))
    with pytest.warns(UnequalChancesWarning, match="alike"):
        jax.eval_shape(lambda: designs.Rerandomized(3))
    with pytest.warns(UnequalChancesWarning, match="unequal sizes"):
        jax.eval_shape(lambda tier: designs.Rerandomized((2, 1), tiers=[tier]), np.ones(2))


@pytest.mark.parametrize(
    "design",
    [
        lambda: designs.Bernoulli(4),
        lambda: designs.Complete(4),
        lambda: designs.Stratified(4, quantiles=2, column="random"),
        lambda: designs.MatchedTuples(4),
        lambda: designs.FactorPairs(2),
        lambda: designs.Rerandomized(4, acceptance=0.5),
    ],
)
def test_vmap_equals_one_call_at_a_time(design):
    design, x = design(), jax.random.normal(KEY, (20, 24, 1))
    batched = jax.jit(jax.vmap(design.__call__))(keys(20), x)
    single = jax.jit(design.__call__)(keys(20)[7], x[7])
    chex.assert_trees_all_equal(jax.tree.map(lambda leaf: leaf[7], batched), single)


def test_blocks_are_numbered_in_matched_order():
    assignment = designs.MatchedTuples(2)(KEY, X)
    np.testing.assert_array_equal(assignment.block[np.argsort(X)], np.arange(8) // 2)
    np.testing.assert_array_equal(assignment.arm[assignment.members], [[0, 1]] * 4)


def test_traced_missing_covariates_are_reported():
    drawn = jax.jit(designs.MatchedTuples(2).__call__)(KEY, jnp.array([1, jnp.nan, 2, 3]))
    assert drawn.status == jt.Status.NOT_FINITE


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: designs.MatchedTuples(3)(KEY, X), "8 units cannot be divided.*6 or 9"),
        (lambda: designs.Complete(3)(KEY, X), "cannot be divided"),
        (lambda: designs.MatchedTuples(1), "at least 2"),
        (lambda: designs.MatchedTuples((2, 0)), "count"),
        (lambda: designs.MatchedTuples(2, strata=list("aaab")), "Stratum 'a' has 3 units"),
        (lambda: designs.MatchedTuples(2)(KEY, np.ones((2, 2, 2))), "shape"),
        (lambda: designs.Stratified(2), "either quantiles or strata"),
        (lambda: designs.Rerandomized(2, acceptance=2), "between 0 and 1"),
        (lambda: designs.Assignment([0, 2], arms=2), "0 to 1"),
        (lambda: designs.Assignment.from_blocks([[0, 1], [1, 2]], arms=2), "exactly once"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_strata_out_of_range_are_reported_under_jit():
    design = jt.designs.Stratified(2, strata=lambda x: 1 + (x[:, 0] > 3), count=2)
    drawn = jax.jit(lambda x: design(jax.random.key(0), x))(np.arange(8.0))
    assert drawn.status == jt.Status.INVALID_STRATA
