import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from jax.test_util import check_grads

import jaxtuples as jt
from jaxtuples import estimators
from jaxtuples.designs import Assignment
from tests.helpers import blocked_experiment

EXACT = {"rtol": 1e-10, "atol": 1e-13}
NU = np.array([[-1, 1, 0], [-1, 0, 1], [1 / 3, -2 / 3, 1 / 3]])
BLOCKED = [
    estimators.Tuples(),
    estimators.Robust(),
    estimators.FixedEffects(),
    estimators.BlockCluster(),
]


@eqx.filter_jit
def run(estimator, y, assignment, nu):
    """One program compiles in a fraction of the time that its steps take one by one."""
    return estimator(y, assignment, nu)


def papers_variance(table, like=None):
    """V-hat / n of section 3.1, in raw moments. `like` holds the replicate design's twins."""
    if like is not None:
        table, products = np.concatenate([table, like]), (table * like).mean(0)
        pooled = (table[: len(like)] + like) / 2
        rho = pooled.T @ pooled / len(like)
    else:
        products = 2 / len(table) * (table[::2] * table[1::2]).sum(0)
        rho = table.T @ table / len(table)
    np.fill_diagonal(rho, products)
    gamma = table.mean(0)
    first = np.diag(table.var(0) - (products - gamma**2))
    return (first + (rho - np.outer(gamma, gamma)) / table.shape[1]) / len(table)


def test_tuples_is_the_papers_estimator(x64):
    y, assignment = blocked_experiment(30, (1, 1, 1))
    table = y[assignment.members]
    fit = estimators.Tuples()(y, assignment, NU)
    np.testing.assert_allclose(fit.estimate, NU @ table.mean(0), **EXACT)
    np.testing.assert_allclose(fit.covariance, NU @ papers_variance(table) @ NU.T, **EXACT)
    np.testing.assert_allclose(fit.std_error**2, np.diag(fit.covariance), **EXACT)


def test_tuples_with_replicates_is_the_papers_replicate_estimator(x64):
    y, assignment = blocked_experiment(15, (2, 2, 2))
    table = y[assignment.members]
    expected = papers_variance(table[:, ::2], table[:, 1::2])
    fit = run(estimators.Tuples(), y, assignment, NU)
    np.testing.assert_allclose(fit.covariance, NU @ expected @ NU.T, **EXACT)


def test_separate_like_units_are_the_papers_wider_contrast(x64):
    y, assignment = blocked_experiment(20, (2, 1, 1))
    wide = np.column_stack([NU[:, 0] / 2, NU[:, 0] / 2, NU[:, 1:]])
    fit = run(estimators.Tuples(like_units="separate"), y, assignment, NU)
    expected = wide @ papers_variance(y[assignment.members]) @ wide.T
    np.testing.assert_allclose(fit.covariance, expected, **EXACT)


def test_unequal_counts_and_an_odd_last_block(x64):
    y, assignment = blocked_experiment(5, (3, 1, 1))
    slots = y[assignment.members]
    table = np.column_stack([slots[:, :3].mean(1), slots[:, 3:]])
    noise = np.mean([(table[a] - table[b]) ** 2 / 2 for a, b in [(0, 1), (2, 3), (3, 4)]], 0)
    noise[0] = slots[:, :3].var(1, ddof=1).mean() / 3
    expected = (np.cov(table.T, ddof=0) / 5 + 0.8 * np.diag(noise)) / 5
    fit = run(estimators.Tuples(), y, assignment, NU)
    np.testing.assert_allclose(fit.covariance, NU @ expected @ NU.T, **EXACT)


@pytest.mark.parametrize("counts", [(1, 1, 1), (2, 1, 1)])
@pytest.mark.parametrize(
    ("estimator", "dummies", "kind", "options"),
    [
        (estimators.Robust(), False, "HC0", {}),
        (estimators.Robust(hc=1), False, "HC1", {}),
        (estimators.FixedEffects(hc=0), True, "HC0", {}),
        (estimators.FixedEffects(hc=1), True, "HC1", {}),
        (estimators.BlockCluster(), False, "cluster", {"use_correction": True}),
        (estimators.BlockCluster(corrected=False), False, "cluster", {"use_correction": False}),
    ],
)
def test_regressions_match_statsmodels(x64, counts, estimator, dummies, kind, options):
    y, assignment = blocked_experiment(11, counts)
    arm, block = np.asarray(assignment.arm), np.asarray(assignment.block)
    regressors = np.column_stack([np.eye(3)[arm, 1:], np.eye(11)[block] if dummies else arm**0])
    options = {**options, "groups": block} if options else None
    expected = sm.OLS(y, regressors).fit(cov_type=kind, cov_kwds=options)
    fit = run(estimator, y, assignment, jt.contrasts.against_control(3))
    np.testing.assert_allclose(fit.estimate, expected.params[:2], **EXACT)
    np.testing.assert_allclose(fit.covariance, expected.cov_params()[:2, :2], **EXACT)


def test_robust_with_random_arm_sizes_matches_statsmodels(x64):
    rng = np.random.default_rng(0)
    arm, y = rng.integers(3, size=50), rng.normal(size=50)
    expected = sm.OLS(y, np.eye(3)[arm]).fit(cov_type="HC0")
    fit = run(estimators.Robust(), y, Assignment(arm, arms=3), np.eye(3))
    np.testing.assert_allclose(fit.estimate, expected.params, **EXACT)
    np.testing.assert_allclose(fit.covariance, expected.cov_params(), **EXACT)


def test_stratified_is_the_plug_in_form_of_the_theorem(x64):
    stratum = np.repeat([0, 1, 2], [12, 18, 30])
    arm = np.arange(60) % 3
    y = np.random.default_rng(0).normal(size=60) + stratum * arm
    shares = np.bincount(stratum) / 60
    cells = [[y[(stratum == s) & (arm == d)] for d in range(3)] for s in range(3)]
    within = np.diag(shares @ [[cell.var() for cell in row] for row in cells])
    between = np.cov(
        [[cell.mean() for cell in row] for row in cells], rowvar=False, aweights=shares, ddof=0
    )
    fit = run(estimators.Stratified(), y, Assignment(arm, arms=3, stratum=stratum, strata=3), NU)
    np.testing.assert_allclose(fit.covariance, NU @ (within + between / 3) @ NU.T / 20, **EXACT)


@pytest.mark.parametrize("estimator", [*BLOCKED, estimators.Stratified()])
def test_float32_is_accurate_for_a_mean_of_ten_thousand(estimator):
    y, assignment = blocked_experiment(2001, (1, 1, 1))
    if isinstance(estimator, estimators.Stratified):
        assignment = Assignment(assignment.arm, arms=3, stratum=assignment.block // 700, strata=3)
    y = (1e4 + y / y.std()).astype(np.float32)
    fit = run(estimator, y, assignment, NU)
    with jax.enable_x64():
        exact = run(estimator, y.astype(float), assignment, NU)
    assert fit.estimate.dtype == fit.std_error.dtype == np.float32
    np.testing.assert_allclose(fit.estimate, exact.estimate, atol=1e-5)
    np.testing.assert_allclose(fit.std_error, exact.std_error, rtol=1e-5)


@pytest.mark.parametrize("estimator", BLOCKED)
@given(seed=st.integers(0, 2**16), shift=st.floats(-1e3, 1e3))
def test_row_order_arm_labels_and_a_constant_do_not_matter(estimator, seed, shift):
    with jax.enable_x64():
        y, assignment = blocked_experiment(7, (1, 1, 1), seed)
        rng = np.random.default_rng(seed)
        rows, labels = rng.permutation(21), rng.permutation(3)
        moved = Assignment.from_blocks(np.argsort(rows)[assignment.members][:, labels], arms=3)
        chex.assert_trees_all_close(
            run(estimator, y[rows] + shift, moved, NU[:, labels]),
            run(estimator, y, assignment, NU),
            atol=1e-10,
        )


class TransformationTest(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True)
    def test_vmap_matches_a_loop(self):
        y, assignment = blocked_experiment(6, (2, 1, 1))
        for estimator in BLOCKED:
            fits = self.variant(jax.vmap(lambda y, e=estimator: e(y, assignment, NU)))(
                jnp.stack([y, y**2])
            )
            second = jax.tree.map(lambda leaf: leaf[1], fits)
            chex.assert_trees_all_close(second, run(estimator, y**2, assignment, NU), rtol=1e-4)


@pytest.mark.parametrize("estimator", BLOCKED)
def test_gradients_match_finite_differences(x64, estimator):
    y, assignment = blocked_experiment(5, (2, 1, 1))

    @jax.jit
    def statistic(y):
        fit = estimator(y, assignment, NU)
        return fit.estimate / fit.std_error

    check_grads(statistic, (y,), order=1, modes=["rev"])
    slope = jax.jit(jax.grad(lambda y: estimator(y, assignment, NU).std_error[0]))
    chex.assert_tree_all_finite(slope(0 * y))


def test_failures_that_depend_on_values_come_back_as_a_status():
    y, assignment = blocked_experiment(6, (2, 1, 1))  # As above, so these are compiled.
    assert run(estimators.Tuples(), y, assignment, NU).status == jt.Status.OK
    assert run(estimators.Tuples(), y * np.nan, assignment, NU).status == jt.Status.NOT_FINITE
    level = run(estimators.FixedEffects(), y, assignment, np.eye(3))
    assert level.status == jt.Status.NOT_A_DIFFERENCE
    lopsided = Assignment(np.arange(24) % 2, arms=3)
    assert run(estimators.Robust(), y, lopsided, NU).status == jt.Status.EMPTY_ARM


def test_bad_input():
    y, assignment = blocked_experiment(4, (1, 1, 1))
    with pytest.raises(ValueError, match=r"outcomes must have shape \(12,\)"):
        estimators.Tuples()(y[:5], assignment, NU)
    with pytest.raises(ValueError, match="weights for 2 arms, but the design has 3"):
        estimators.Tuples()(y, assignment, [-1, 1])
    with pytest.raises(ValueError, match="needs blocks"):
        run(estimators.Tuples(), y, Assignment(assignment.arm, arms=3), NU)
    with pytest.raises(ValueError, match="Too few blocks"):
        run(estimators.Tuples(), *blocked_experiment(1, (1, 1, 1)), NU)


@pytest.mark.parametrize(
    "name", ["Tuples", "ContrastPairs", "Robust", "FixedEffects", "BlockCluster", "Stratified"]
)
def test_spread_gives_the_covariance_and_a_subclass_may_change_it(name):
    kind, (y, assignment) = getattr(jt.estimators, name), blocked_experiment(6, (2, 2))
    if name == "Stratified":
        assignment = jt.designs.Assignment(assignment.arm, arms=2)

    class Doubled(kind):
        def spread(self, means, assignment):
            return super().spread(means._replace(scores=2 * means.scores), assignment)

    @jax.jit
    def errors(y):
        means, _ = kind().moments(jt.estimators.Experiment(y, assignment))
        spread, nu = kind().spread(means, assignment), np.array([-1.0, 1])
        variance = sum(((rows @ nu) ** 2).sum() for rows in spread.rows)
        variance += 0 if spread.diagonal is None else spread.diagonal.sum()
        return variance**0.5, *(each()(y, assignment, nu).std_error[0] for each in (kind, Doubled))

    by_hand, usual, doubled = errors(y)
    np.testing.assert_allclose([by_hand, doubled / 2], usual, 1e-5)


def test_clustering_fails_where_only_one_block_is_observed():
    assignment = Assignment.from_blocks(np.arange(12).reshape(3, 4), arms=(2, 2))
    fit = jax.jit(lambda y: estimators.BlockCluster()(y, assignment, [-1, 1], weights=y < 4))
    assert fit(np.arange(12.0)).status == jt.Status.SINGULAR


def test_bounds_without_standard_errors_get_no_interval():
    bound = estimators.Estimate(np.zeros(1))
    with pytest.raises(ValueError, match="no standard error"):
        jt.inference.imbens_manski(bound, bound)
