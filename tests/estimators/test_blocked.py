"""Blocks of any make-up and compliers, against the formulas written out in NumPy."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads
from scipy import optimize, stats

import jaxtuples as jt
from jaxtuples.designs import Assignment
from jaxtuples.estimators import Adjusted, Blocked, Compliers, ContrastPairs, Tuples
from tests.helpers import assert_uniform, blocked_experiment, keys

NU = np.array([[-1.0, 1, 0], [-1, 0, 1]])
MAKE_UPS = [(1, 1, 1), (2, 3, 2), (1, 1, 1), (2, 1, 1), (1, 1, 1), (1, 2, 2), (1, 1, 1)]
MAKE_UPS += [(4, 2, 3), (1, 1, 1), (1, 3, 1)]
BLOCK = np.repeat(np.arange(10), np.sum(MAKE_UPS, 1))
ARM = np.concatenate([np.repeat([0, 1, 2], counts) for counts in MAKE_UPS])
Y = np.random.default_rng(0).normal(size=len(ARM)) * (1 + ARM) + ARM * np.sin(BLOCK)
MIXED = Assignment(ARM, arms=3, stratum=BLOCK, strata=10)


def run(estimator, y, assignment=MIXED, nu=NU, **options):
    return jax.jit(lambda y, options: estimator(y, assignment, nu, **options))(y, options)


def written_out(nu, population):
    cells = [[Y[(j == BLOCK) & (d == ARM)] for d in range(3)] for j in range(10)]
    table = np.array([[cell.mean() for cell in row] for row in cells])
    c, n = table @ nu, np.sum(MAKE_UPS, 1)
    w, usual, twice, rest = n / n.sum(), [0, 2, 4, 6, 8], [1, 7], [3, 5, 9]
    if population == "blocks":
        return w @ c, (w**2 * (c - w @ c) ** 2 / (1 - w)).sum()
    gaps = table[[0, 4, 8]] - table[[2, 6, 6]]
    if population == "units":
        variance = (c[usual].var() / 3 + 2 / 3 * nu**2 @ (gaps**2).mean(0) / 2) / 5
    else:
        variance = ((gaps @ nu) ** 2).mean() / 2 / 5
    variance *= w[usual].sum() ** 2
    for j in twice:
        variance += w[j] ** 2 * nu**2 @ [cell.var(ddof=1) / len(cell) for cell in cells[j]]
    a, centre = n[rest] ** 2 / (n[rest].sum() - 2 * n[rest]), np.average(c[rest], weights=n[rest])
    variance += w[rest].sum() ** 2 * a @ (c[rest] - centre) ** 2 / (n[rest].sum() + a.sum())
    for group in (usual, [1], [7], rest) if population == "units" else ():
        variance += w[group].sum() * (np.average(c[group], weights=n[group]) - w @ c) ** 2 / n.sum()
    return w @ c, variance


@pytest.mark.parametrize("population", ["units", "sample", "blocks"])
def test_mixed_blocks_follow_the_formulas(x64, population):
    fit = run(Blocked(population=population), Y)
    expected = np.transpose([written_out(nu, population) for nu in NU])
    np.testing.assert_allclose([fit.estimate, fit.std_error**2], expected, rtol=1e-10)


@pytest.mark.parametrize("counts", [(1, 1, 1), (2, 1, 1), (2, 2, 3)])
def test_blocks_of_one_make_up_get_the_named_standard_error(x64, counts):
    y, assignment = blocked_experiment(7, counts)
    seen = np.random.default_rng(0).random(len(y)) < 0.8
    for name, plain in {"tuples": Tuples(), "contrast_pairs": ContrastPairs()}.items():
        fit, expected = (run(e, y, assignment, weights=seen) for e in (Blocked(name), plain))
        np.testing.assert_allclose(fit.estimate, expected.estimate, rtol=1e-10)
        np.testing.assert_allclose(fit.covariance, expected.covariance, rtol=1e-10)


def test_references_of_the_joint_tests(x64):
    y, assignment = blocked_experiment(9, (1, 1, 1))
    c = y[assignment.members] @ NU.T
    hotelling = 9 * c.mean(0) @ np.linalg.solve(np.cov(c.T), c.mean(0))
    wald = jax.jit(jt.inference.wald)
    for estimator in (ContrastPairs(), Blocked("contrast_pairs"), Blocked(population="blocks")):
        p_value = wald(run(estimator, y, assignment)).p_value
        np.testing.assert_allclose(p_value, stats.f.sf(hotelling * 7 / 16, 2, 7), rtol=1e-8)
    test = wald(fit := run(Blocked("tuples"), y, assignment))
    np.testing.assert_allclose(fit.df, 8)
    np.testing.assert_allclose(test.p_value, stats.f.sf(test.statistic / 2, 2, 8), rtol=1e-8)


def test_one_stratum_is_welchs_test(x64):
    arm = (ARM > 0).astype(int)
    fit = run(Blocked(), Y, Assignment(arm, arms=2), [-1, 1])
    welch = stats.ttest_ind(Y[arm == 1], Y[arm == 0], equal_var=False)
    np.testing.assert_allclose(fit.estimate / fit.std_error, welch.statistic, rtol=1e-10)
    np.testing.assert_allclose(fit.df, welch.df, rtol=1e-10)


def test_stratified_weights_its_strata():
    y, arm = 10.0 * (BLOCK % 2), ARM * (BLOCK % 2 + 1) % 3
    fit = run(jt.estimators.Stratified(), y, Assignment(arm, arms=3, stratum=BLOCK % 2, strata=2))
    np.testing.assert_allclose(fit.estimate, 0, atol=1e-5)


def test_adjustment_allows_for_the_error_in_the_slopes(x64):
    y, assignment = blocked_experiment(12, (1, 1, 1))
    x, members = np.random.default_rng(1).normal(size=(36, 2)), np.asarray(assignment.members)
    design = np.column_stack([np.ones(12), np.einsum("jdp,d->jp", x[members], NU[0])])
    factor = 12 * np.linalg.inv(design.T @ design)[0, 0] * 11 / 9
    known = run(Adjusted(), y, assignment, NU[0], covariates=x)
    fit = run(Adjusted(Blocked("tuples")), y, assignment, NU[0], covariates=x)
    np.testing.assert_allclose(
        [fit.estimate, fit.std_error**2, fit.df], [known.estimate, known.std_error**2 * factor, [9]]
    )
    level = run(Adjusted(), y, assignment, [0, 1, 0], covariates=x)
    assert level.status == jt.Status.NOT_A_DIFFERENCE


@pytest.mark.parametrize("take_up", [0.95, 0.1])
def test_compliers_and_the_anderson_rubin_set_by_search(x64, take_up):
    y, assignment = blocked_experiment(20, (1, 1))
    base, takers = Blocked("tuples"), np.random.default_rng(2).permutation(20)[assignment.block]
    received = (takers == 19) + np.asarray(assignment.arm) * (takers < 20 * take_up) * 1.0
    plain = jax.jit(lambda y: base(y, assignment, [-1, 1]))
    fit = run(Compliers(base), y, assignment, [-1, 1], received=received)
    ratio = plain(y).estimate / plain(received).estimate
    error = plain(y - ratio * received).std_error / abs(plain(received).estimate)
    np.testing.assert_allclose([fit.estimate, fit.std_error], [ratio, error], rtol=1e-10)

    def p_value(theta):
        effect = plain(y - theta * received)
        return 2 * stats.t.sf(abs(effect.estimate[0] / effect.std_error[0]), 19)

    found = jax.jit(lambda fit: jt.inference.anderson_rubin(fit, null=0.3))(fit)
    assert found.is_weak == (take_up < 0.5)
    np.testing.assert_allclose(found.p_value, p_value(0.3), rtol=1e-8)
    for theta in np.linspace(-60, 60, 41):
        is_inside = (found.low <= theta <= found.high) != found.is_split
        assert is_inside == (p_value(theta) >= 0.05)
    if not found.is_weak:
        end = optimize.brentq(lambda theta: p_value(theta) - 0.05, ratio[0], 100)
        np.testing.assert_allclose(found.high, end)


def test_rows_labels_and_a_constant_do_not_matter_under_vmap_and_grad(x64):
    rng = np.random.default_rng(0)
    x, weights = rng.normal(size=len(Y)), rng.integers(0, 4, len(Y))

    @jax.jit
    def fit(y, arm, block, nu, x, weights):
        assignment = Assignment(arm, arms=3, stratum=block, strata=10)
        result = Adjusted(Blocked())(y, assignment, nu, covariates=x, weights=weights)
        return result.estimate, result.std_error, result.df

    expected = fit(Y, ARM, BLOCK, NU, x, weights)
    for _ in range(5):
        rows, labels = rng.permutation(len(Y)), rng.permutation(3)
        moved = Y[rows] + 1e3, labels[ARM][rows], BLOCK[rows], NU[:, np.argsort(labels)]
        chex.assert_trees_all_close(fit(*moved, x[rows], weights[rows]), expected, rtol=1e-8)
    statistic = jax.jit(lambda y: (lambda e: e.estimate / e.std_error)(Blocked()(y, MIXED, NU)))
    check_grads(statistic, (Y,), order=1, modes=["rev"])
    chex.assert_trees_all_close(jax.vmap(statistic)(jnp.stack([Y, Y**2]))[1], statistic(Y**2))


def test_mixed_blocks_give_every_unit_its_chances():
    design = jt.designs.MixedBlocks([(1, 1), (2, 1)])
    drawn = jax.jit(jax.vmap(lambda key: design(key, jnp.arange(5.0)).arm))(keys(3000))
    pairs, triples = [(0, 1), (1, 0)], [(1, 0, 0), (0, 1, 0), (0, 0, 1)]
    assert_uniform(drawn, [(*pair, *triple) for pair in pairs for triple in triples])


class Encouraged(jt.dgps.Process):
    """Those who take the treatment up would do better anyway, and gain 1.5 from it."""

    arms = 2
    source = jt.dgps.Gaussian(2)

    def received(self, sample, arm):
        return arm * (sample.covariates[:, 1] > -0.5) * 1.0

    def outcomes(self, sample, arm):
        return sample.covariates.sum(1) + 1.5 * self.received(sample, arm) + sample.noise


def test_simulate_benchmarks_compliers_in_mixed_blocks_with_leftovers():
    design = jt.designs.MixedBlocks([(1, 1), (1, 1), (3, 2), (1, 2)])
    estimators = {"assigned": None, "compliers": Compliers()}
    studies = jt.simulate(
        keys(1)[0],
        Encouraged(),
        design,
        [-1, 1],
        estimator=estimators,
        units=199,
        replications=2000,
    )
    np.testing.assert_allclose(studies["compliers"].truth, 1.5, rtol=1e-4)
    for result in studies.diagnose().values():
        assert result.failures.value == 0
        assert abs(result.coverage.value - 0.95) < 4 * result.coverage.mc_se
    assert abs((result := studies["assigned"].diagnose()).bias.value) < 4 * result.bias.mc_se


@pytest.mark.parametrize(
    ("estimator", "blocks", "counts"),
    [
        (Adjusted(Blocked()), 7, (1, 1, 1)),
        (Adjusted(Blocked()), 4, (5, 5, 5)),
        (Blocked(), 3, (2, 1, 1)),
        (Blocked("contrast_pairs", population="sample"), 7, (2, 2, 3)),
    ],
)
def test_equal_blocks_take_a_short_way_to_the_same_answer(x64, estimator, blocks, counts):
    y, assignment = blocked_experiment(blocks, counts)

    def answer(weights):
        fit = estimator(y, assignment, NU, covariates=np.cos(np.arange(len(y))), weights=weights)
        return fit.estimate, fit.std_error, fit.df, fit.status, jt.inference.wald(fit).p_value

    short = jax.jit(answer).trace(None)
    assert "scatter" not in str(short.jaxpr)
    chex.assert_trees_all_close(short.lower().compile()(None), jax.jit(answer)(1 + 0 * y))
