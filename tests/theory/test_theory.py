import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads

import jaxtuples as jt
from jaxtuples import designs, theory

KEY, UNITS = jax.random.key(0), 1200
CONTRAST = np.array([[-0.5, -0.5, 0.5, 0.5], [-0.5, 0.5, -0.5, 0.5], [-1, 0, 1, 0]])
DGP, TUPLES = jt.dgps.TwoFactor(3, 0.2), designs.MatchedTuples(4)
CASES = {
    "tuples": (TUPLES, None),
    "replicates": (designs.MatchedTuples(4, replicates=2), None),
    "unequal": ((UNEQUAL := designs.MatchedTuples((2, 1, 1, 1))), None),
    "bernoulli": (designs.Bernoulli((3, 1, 1, 1)), None),
    "stratified": (designs.Stratified(4, quantiles=3), None),
    "pairs": (designs.FactorPairs(2, factor=2), None),
    "robust": (TUPLES, "robust"),
    "hc0": (TUPLES, jt.estimators.FixedEffects(hc=0)),
    "hc1": (UNEQUAL, "fixed_effects"),
    "cluster": (UNEQUAL, "block_cluster"),
}


@pytest.mark.optimised
def test_every_variance_limit_size_and_power_matches_simulation():
    scenarios = {n: jt.simulation.Scenario(DGP, d, CONTRAST, e) for n, (d, e) in CASES.items()}
    studies = jt.simulation.simulate_scenarios(KEY, scenarios, units=UNITS, replications=4000)
    for name, result in studies.diagnose().items():
        arguments = (DGP, CASES[name][0], CONTRAST, CASES[name][1])
        true = np.diag(theory.variance(*arguments[:3])) * 4 / UNITS
        limit = np.diag(theory.variance_limit(*arguments)) * 4 / UNITS
        assert (abs(result.mse.value - true) < 4 * result.mse.mc_se + 0.02 * true).all(), name
        np.testing.assert_allclose((studies[name].std_error ** 2).mean(0), limit, rtol=0.03)
        for simulated, expected in [
            (result.coverage, 1 - theory.size(*arguments)),
            (result.rejection_rate, theory.power(*arguments, units=UNITS)),
        ]:
            assert (abs(simulated.value - expected) < 4 * simulated.mc_se + 0.01).all(), name


def test_variance_is_the_papers_formula_in_a_linear_model():
    slopes = np.array([-2, 1, 0.5, 2])
    signal = np.outer(slopes, slopes) + 2 / 9  # Var((X**2 - 1) / 3) is 2/9.
    expected = CONTRAST @ (np.eye(4) + signal / 4) @ CONTRAST.T
    np.testing.assert_allclose(theory.variance(DGP, TUPLES, CONTRAST), expected, atol=1e-4)
    x = np.random.default_rng(0).normal(size=50_000)
    np.testing.assert_allclose(
        theory.variance(DGP, TUPLES, CONTRAST, covariates=x), expected, atol=0.05
    )


@pytest.mark.optimised
def test_variance_given_blocks_counts_imperfect_matching():
    finite = jt.dgps.FromFunction(lambda x, arm, noise: x.sum(1) + noise / 2, arms=4, covariates=2)
    design = designs.MatchedTuples(4, embedding=lambda row: row[0])
    result = jt.simulate(KEY, finite, design, CONTRAST, units=UNITS, replications=2000).diagnose()
    x = finite(KEY, 20_000).covariates
    given = theory.variance_given_blocks(
        finite, jt.matching.blocks(x[:, 0], 4), CONTRAST, covariates=x
    )
    assert (abs(np.diag(given) * 4 / UNITS - result.mse.value) < 4 * result.mse.mc_se).all()
    with pytest.raises(ValueError, match="variance_given_blocks"):
        theory.variance(finite, design, CONTRAST)


def test_required_units_and_detectable_effect_invert_power(x64):
    arguments = (DGP, TUPLES, CONTRAST[0], "robust")
    for target in (0.1, 0.9):
        units = theory.required_units(*arguments, power=target)
        np.testing.assert_allclose(theory.power(*arguments, units=units), target, rtol=1e-7)
        effect = theory.minimum_detectable_effect(*arguments, units=units, power=target)
        np.testing.assert_allclose(effect, 0.25, rtol=1e-6)
    assert theory.required_units(jt.dgps.TwoFactor(3), *arguments[1:]) == np.inf


def test_gradients_in_the_process_and_the_shares(x64):
    @jax.jit
    def power(slope, shares):
        dgp = jt.dgps.FromFunction(
            lambda x, arm, noise, slope: arm * (0.1 + slope * x[:, 0]) + noise,
            arms=2,
            parameters={"slope": slope},
        )
        design = designs.Stratified(2, quantiles=2)
        return theory.power(dgp, design, [-1, 1], units=1000, shares=shares)

    check_grads(power, (0.7, jnp.array([0.3, 0.7])), order=1, modes=["rev"])


def test_gradient_through_simulate_with_tied_covariates(x64):
    @jax.jit
    def diagnosands(effect, slope):
        dgp = jt.dgps.FromFunction(
            lambda x, arm, noise, effect, slope: arm * (effect + slope * x[:, 0]) + noise,
            arms=2,
            covariates=np.array([0.0, 0, 1, 2]),
            parameters={"effect": effect, "slope": slope},
        )
        study = jt.simulate(
            KEY, dgp, designs.MatchedTuples(2), [-1, 1], units=20, replications=12, chunk=4
        )
        return study.diagnose().mse.value, study.smoothed_power()

    check_grads(diagnosands, (0.4, 0.5), order=1, modes=["rev"])


@pytest.mark.parametrize(
    ("design", "options", "message"),
    [
        (designs.Rerandomized(4), {}, "no theory for Rerandomized"),
        (designs.Complete(2), {}, "2 arms"),
        (designs.Complete(4), {"estimator": "tuples"}, "no limit for Tuples"),
        (TUPLES, {"shares": [1, 0, 1, 1]}, "4 positive numbers"),
    ],
)
def test_bad_input(design, options, message):
    with pytest.raises(ValueError, match=message):
        theory.variance_limit(DGP, design, CONTRAST, **options)
