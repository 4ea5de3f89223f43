"""Ratios, odds, ratio metrics, quantiles and Lee bounds, against their formulas in NumPy."""

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import jaxtuples as jt
from jaxtuples import Status
from jaxtuples.designs import Assignment
from jaxtuples.estimators import (
    Adjusted,
    Blocked,
    Compliers,
    CrossFitted,
    Estimate,
    Estimator,
    LeeBound,
    LogOdds,
    LogRatio,
    Potential,
    Quantile,
    Robust,
    Stratified,
    Tuples,
)
from jaxtuples.inference import imbens_manski

pytestmark = pytest.mark.usefixtures("x64")

UNITS = 164  # An arm's median then falls on an outcome.
RNG = np.random.default_rng(0)
MEMBERS = RNG.permutation(UNITS).reshape(-1, 4)
ARM = np.argsort(MEMBERS.ravel()) % 4
X = RNG.normal(size=UNITS)
Y = np.exp(X / 2 + RNG.normal(size=UNITS) / 2 + ARM / 5)
EVENT, PER = (Y > 1.2) * 1.0, Y + RNG.uniform(1, 3, UNITS)
WEIGHTS = RNG.integers(0, 4, UNITS) * 1.0
ANSWERED = (RNG.random(UNITS) < np.array([0.6, 0.9, 0.8, 0.7])[ARM]) * 1.0
NU = np.array([[-1, 1, 0, 0], [0, 0, 1, -1], [-0.5, 0.5, -0.5, 0.5], [0, 1, 0, 0]])


def blocked():
    return Assignment.from_blocks(MEMBERS, arms=4)


@eqx.filter_jit
def run(estimator, y, assignment, nu=NU, **options):
    return estimator(y, assignment, nu, **options)


def log_mean(y, w, d):
    return np.log(m := np.average(y, weights=w)), (y - m) / m


def log_odds(y, w, d):
    p = np.average(y, weights=w)
    return np.log(p / (1 - p)), (y - p) / (p * (1 - p))


def metric(y, w, d):
    r = w @ y / (w @ d)
    return r, (y - r * d) / np.average(d, weights=w)


def log_metric(y, w, d):
    r, scores = metric(y, w, d)
    return np.log(r), scores / r


def odds_in_trials(y, w, d):
    p, scores = metric(y, w, d)
    return np.log(p / (1 - p)), scores / (p * (1 - p))


def quantile(level):
    def formula(y, w, d):
        q, h = np.quantile(y[w > 0], level), 1.96 * np.sqrt(level * (1 - level) / w.sum())
        ends = np.clip([level - h, level + h], 0, 1)
        slope = np.ptp(np.quantile(y[w > 0], ends)) / np.ptp(ends)
        return q, (np.average(y <= q, weights=w) - (y <= q)) * slope

    return formula


def by_hand(formula, y, weights=None, arm=ARM):
    values, scores = np.zeros(arm.max() + 1), np.zeros(UNITS)
    weights = np.ones(UNITS) if weights is None else weights
    for d in range(len(values)):
        values[d], scores[arm == d] = formula(y[arm == d], weights[arm == d], PER[arm == d])
    return values, scores


@pytest.mark.parametrize(
    ("estimator", "formula", "y", "weights", "per"),
    [
        (LogRatio(), log_mean, Y, None, None),
        (LogOdds(), log_odds, EVENT, WEIGHTS, None),
        (Tuples(), metric, Y, WEIGHTS, PER),
        (LogRatio(), log_metric, Y, WEIGHTS, PER),
        (LogOdds(), odds_in_trials, Y, None, PER),
        (Quantile(0.5), quantile(0.5), Y, None, None),
        (Quantile(0.88), quantile(0.88), Y, ANSWERED, None),
    ],
)
def test_scores_are_handed_to_the_designs_variance(estimator, formula, y, weights, per):
    values, scores = by_hand(formula, y, weights)
    fit = run(estimator, y, blocked(), weights=weights, per=per)
    expected = run(Tuples(), scores, blocked(), weights=weights)
    np.testing.assert_allclose(fit.estimate, NU @ values, atol=1e-12)
    np.testing.assert_allclose(fit.covariance, expected.covariance, atol=1e-12)
    assert fit.status == Status.OK
    given = {"weights": weights, "per": per}
    given = {name: column[ARM == 1] for name, column in given.items() if column is not None}
    np.testing.assert_allclose(jax.jit(estimator.estimand)(y[ARM == 1], **given), values[1])


def test_a_quantile_needs_no_blocks_and_no_equal_arms():
    arm, nu = ARM.clip(1) - 1, np.array([[-1.0, 1, 0], [0, -1, 1]])
    values, scores = by_hand(quantile(0.3), Y, arm=arm)
    for assignment in Assignment(arm, arms=3), Assignment.from_blocks(MEMBERS, arms=(2, 1, 1)):
        fit = run(Quantile(0.3, base="robust"), Y, assignment, nu)
        np.testing.assert_allclose(fit.estimate, nu @ values)
        np.testing.assert_allclose(fit.std_error, run(Robust(), scores, assignment, nu).std_error)


def test_many_arms_are_ranked_one_after_another():
    arm, nu = np.arange(UNITS) % 9, np.eye(9)
    values, scores = by_hand(quantile(0.5), Y, ANSWERED, arm)
    fit = run(Quantile(0.5), Y, bare := Assignment(arm, arms=9), nu, weights=ANSWERED)
    np.testing.assert_allclose(fit.estimate, values)
    expected = run(Robust(), scores, bare, nu, weights=ANSWERED)
    np.testing.assert_allclose(fit.std_error, expected.std_error)


@pytest.mark.parametrize("base", [Blocked(), Stratified()])
def test_strata_of_unequal_shares_count_by_their_size(base):
    stratum = ((X > 0) | (ARM == 1) & (X > -0.7)) * 1
    counts = np.histogram2d(stratum, ARM, (2, 4))[0]
    weights = (counts.sum(1, keepdims=True) / counts)[stratum, ARM]
    strata = Assignment(ARM, arms=4, stratum=stratum, strata=2)
    fit = run(LogRatio(base=base), Y, strata)
    np.testing.assert_allclose(fit.estimate, NU @ by_hand(log_mean, Y, weights)[0])


def test_adjustment_is_that_of_the_scores():
    values, scores = by_hand(log_mean, Y)
    fit = run(LogRatio(base=Adjusted()), Y, blocked(), NU[:1], covariates=X)
    expected = run(Adjusted(), scores, blocked(), NU[:1], covariates=X)
    np.testing.assert_allclose(fit.estimate, NU[:1] @ values + expected.estimate)
    np.testing.assert_allclose(fit.std_error, expected.std_error)
    assert fit.std_error[0] < 0.85 * run(LogRatio(), Y, blocked()).std_error[0]
    # A denominator must not pass the adjustment by.
    values, scores = by_hand(metric, Y)
    fit = run(Adjusted(), Y, blocked(), NU[:1], covariates=X, per=PER)
    expected = run(Adjusted(), scores, blocked(), NU[:1], covariates=X)
    np.testing.assert_allclose(fit.estimate, NU[:1] @ values + expected.estimate)


def lee(nu, y):
    """The lower bound, with the two-arm scores summed over the trimmed arms."""
    rates = np.array([ANSWERED[d == ARM].mean() for d in range(4)])
    least = min(np.flatnonzero(nu), key=rates.__getitem__)
    s, bound, scores = rates[least], 0, np.zeros(UNITS)
    for d in np.flatnonzero(nu):
        own, sign = d == ARM, np.sign(nu[d])
        seen = np.sort(sign * y[own & (ANSWERED > 0)])
        m, q = seen[: round(s * own.sum())].mean(), np.quantile(seen, s / rates[d])
        bound += abs(nu[d]) * m
        gaps = ANSWERED * np.minimum(sign * y - q, 0)
        scores += own * sign * (gaps - gaps[own].mean()) / s
        scores -= (least == ARM) * abs(nu[d]) * (m - q) * (ANSWERED - s) / s / nu[least]
    return bound, float(run(Tuples(), scores, blocked(), nu[None]).std_error[0])


@pytest.mark.parametrize(("side", "sign"), [("lower", 1), ("upper", -1)])
def test_lee_bounds_trim_each_contrasts_arms(side, sign):
    fit = run(LeeBound(side), np.where(ANSWERED, Y, np.nan), blocked(), weights=ANSWERED)
    bounds, errors = np.transpose([lee(sign * nu, Y) for nu in NU])
    np.testing.assert_allclose(fit.estimate, sign * bounds)
    np.testing.assert_allclose(fit.std_error, errors)
    arms = Potential(Y[MEMBERS.T], ANSWERED[MEMBERS.T])
    truth = jax.jit(LeeBound(side)._true_effects)(arms, jt.contrasts.matrix(NU))
    np.testing.assert_allclose(truth, sign * bounds)


def test_lee_bounds_split_ties_and_meet_where_everyone_responds():
    rates, wins = (np.bincount(ARM, v) for v in (ANSWERED, ANSWERED * EVENT))
    fit = run(LeeBound("lower"), EVENT, blocked(), weights=ANSWERED)
    np.testing.assert_allclose(
        fit.estimate[0], (wins[1] - rates[1] + rates[0] - wins[0]) / rates[0]
    )
    fit = run(LeeBound("lower"), Y, blocked(), weights=np.ones(UNITS))
    plain = run(Tuples(), Y, blocked())
    chex.assert_trees_all_close((fit.estimate, fit.std_error), (plain.estimate, plain.std_error))


def test_imbens_and_manskis_interval():
    lower = Estimate(jnp.array([0.0, 1.0, 1.0, 2.0]), jnp.array([1.0, 0.5, 0.2, 0.1]), 12)
    upper = Estimate(jnp.array([0.0, 1.5, 9.0, 1.9]), jnp.array([1.0, 0.7, 0.3, 0.2]), 20)
    found = (of := jax.jit(imbens_manski))(lower, upper, null=jnp.zeros(4))
    t = stats.t(12)
    c = optimize.brentq(lambda c: t.cdf(c + 0.5 / 0.7) - t.cdf(-c) - 0.95, 0, 9)
    lows = [-t.ppf(0.975), 1 - 0.5 * c, 1 - 0.2 * t.ppf(0.95)]
    np.testing.assert_allclose(found.low[:3], lows, rtol=1e-8)
    np.testing.assert_allclose(found.high[1], 1.5 + 0.7 * c)
    chex.assert_trees_all_close(found.low[3], of(upper, lower, null=jnp.zeros(4)).low[3], rtol=0.02)
    for end in found[:2]:
        np.testing.assert_allclose(of(lower, upper, null=end).p_value, 0.05)


@pytest.mark.parametrize(
    ("estimator", "y", "options", "status"),
    [
        (LogRatio(), Y * (ARM != 2), {}, Status.NO_EVENT),
        (LogRatio(), Y - 1.5, {}, Status.NOT_POSITIVE),
        (LogRatio(), np.where(X > 1, np.nan, Y), {}, Status.NOT_FINITE),
        (LogOdds(), np.maximum(EVENT, ARM == 1), {"weights": WEIGHTS}, Status.NO_EVENT),
        (LogOdds(), EVENT * 1.1, {"weights": WEIGHTS}, Status.NOT_A_SHARE),
        (LogOdds(), EVENT, {"weights": WEIGHTS * (ARM > 0)}, Status.EMPTY_ARM),
        (Tuples(), Y, {"weights": WEIGHTS, "per": PER * (ARM > 0)}, Status.NO_DENOMINATOR),
        (LogRatio(), Y, {"weights": WEIGHTS, "per": -PER}, Status.NO_DENOMINATOR),
        (Quantile(0.5), np.round(Y), {}, Status.TIED_QUANTILE),
        (Quantile(0.5), np.where(X > 1, np.nan, Y), {}, Status.NOT_FINITE),
        (Quantile(0.5, allow_ties=True), np.round(Y), {}, Status.OK),
        (Quantile(0.88), Y, {"weights": 1.0 * (X > 1)}, Status.EXTREME_QUANTILE),
        (LeeBound("lower"), Y, {"weights": ANSWERED * (ARM > 0)}, Status.EMPTY_ARM),
    ],
)
def test_failures_are_named(estimator, y, options, status):
    options = {"weights": None, "per": None} | options
    assert run(estimator, y, blocked(), **options).status == status


class Mine(Estimator):
    def estimate(self, experiment, contrast):
        return Tuples().estimate(experiment, contrast)


class Declared(Mine):
    uses_per = True


def test_a_denominator_is_never_ignored():
    for estimator in Quantile(0.5), LeeBound("upper"), Compliers(), Mine():
        with pytest.raises(ValueError, match="would ignore per"):
            run(estimator, Y, blocked(), per=PER, received=EVENT)
    fit = run(Declared(), Y, blocked(), per=PER)
    np.testing.assert_allclose(fit.estimate, NU @ by_hand(metric, Y)[0])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Adjusted(LogRatio()), r"LogRatio\(base=Adjusted\(\)\)"),
        (lambda: CrossFitted(Quantile(0.5)), r"base=CrossFitted\(\)"),
        (lambda: Compliers(LeeBound("lower")), "LeeBound does not"),
        (lambda: LogOdds(base=Compliers()), "estimator of means"),
        (lambda: Quantile(50), "between 0 and 1"),
        (lambda: Quantile([0.1, 0.9]), "one Quantile for each"),
        (lambda: LeeBound("both"), "'lower', 'upper'"),
    ],
)
def test_what_cannot_be_combined_is_refused(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()


def test_compliers_declare_their_estimand():
    arms = Potential(Y[MEMBERS.T], received=PER[MEMBERS.T])
    truth = jax.jit(Compliers()._true_effects)(arms, jt.contrasts.matrix(NU))
    np.testing.assert_allclose(truth, NU @ Y[MEMBERS].mean(0) / (NU @ PER[MEMBERS].mean(0)))


@pytest.mark.parametrize("estimator", [LogRatio(), Quantile(0.4), LeeBound("lower")])
def test_gradients_in_a_batch_match_differences(estimator):
    def total(step):
        fit = estimator(Y * jnp.exp(step * X), blocked(), NU[:1], weights=ANSWERED)
        return fit.estimate[0] + fit.std_error[0]

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(total)))(np.array([0, -1e-7, 1e-7]))
    chex.assert_trees_all_close(slopes[0], (values[2] - values[1]) / 2e-7, rtol=1e-5)


@pytest.mark.parametrize("estimator", [LogRatio(), Quantile(0.5)])
def test_single_precision_keeps_its_digits_at_a_high_level(estimator):
    y = np.float32(Y + 2000)
    single, double = (
        run(estimator, v, blocked(), weights=None, per=None) for v in (y, np.float64(y))
    )
    assert (single.status, single.estimate.dtype) == (Status.OK, np.float32)
    assert (abs(single.estimate - double.estimate) < 0.01 * double.std_error)[:3].all()
    np.testing.assert_allclose(single.std_error, double.std_error, rtol=2e-3)
