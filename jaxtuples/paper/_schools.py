"""Tables 5, 6 and 10 and the power curves: the process calibrated to New York schools."""

import functools
import itertools
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

import jaxtuples as jt
from jaxtuples.paper._data import SCHOOL_COVARIATES, STAND_IN, schools
from jaxtuples.paper._table import Settings, Table, cells_of, run_notes
from jaxtuples.simulation import Diagnosis, Scenario, Studies, simulate_scenarios

UNITS = 1280
FACTORS = range(1, 7)
COVARIATES = (1, 2, 4, 6, 9)
HYPOTHESES = {"H0": 0.0, "H1": 0.1}
CURVES = {(1, 1): 0.1, (2, 5): 0.1, (6, 5): 0.15}  # The largest tau, by covariates and factors.


class FirstFactor(jt.estimators.Estimator):
    """The difference in means over factor 1, which is not the contrast if arms are unequal."""

    def estimate(
        self, experiment: jt.estimators.Experiment, contrast: jt.contrasts.Contrast
    ) -> jt.estimators.Estimate:
        drawn = experiment.assignment
        level = jt.designs.Assignment(drawn.arm // (drawn.arms // 2), arms=2)
        return jt.estimators.Robust()(experiment.outcomes, level, [-1, 1])


def processes(settings: Settings) -> Callable[..., jt.dgps.Process]:
    """The process of section 4.3, as a function of `observed`, `factors` and `tau`."""
    return functools.partial(jt.dgps.Calibrated, *schools(settings.data), noise_variance=0.1)


def matched_designs(factors: int, covariates: int) -> dict[str, jt.designs.Design]:
    """Matched tuples without and with a replicate, and pairs on factor 1."""
    method = "sort" if covariates == 1 else "pairing"
    return {
        "MT": jt.designs.MatchedTuples(2**factors, method=method),
        "MT2": jt.designs.MatchedTuples(2**factors, replicates=2, method=method),
        "MP-B": jt.designs.FactorPairs(factors, method=method),
    }


def study(
    settings: Settings,
    covariates: int,
    names: Iterable[str],
    taus: dict[Any, float],
    replications: int,
    factors: Iterable[int] = FACTORS,
) -> Studies:
    """The main effect of factor 1, keyed by design, covariates, factors and the name of tau."""
    process, scenarios = processes(settings), {}
    for count in factors:
        dgps = {n: process(observed=covariates, factors=count, tau=t) for n, t in taus.items()}
        designs = matched_designs(count, covariates) | {
            "C": jt.designs.Complete(2**count),
            "Large-4": jt.designs.Stratified(2**count, quantiles=4, column="random"),
            "RE": jt.designs.Rerandomized(2**count, metric="standardized"),
        }
        main = jt.contrasts.effect(count, 1)
        for name, tau in itertools.product(names, dgps):
            estimator = FirstFactor() if name == "MP-B" else None
            scenario = Scenario(dgps[tau], designs[name], main, estimator)
            scenarios[name, covariates, count, tau] = scenario
    return simulate_scenarios(settings.key, scenarios, **settings.run(UNITS, replications))


def table5(settings: Settings) -> Table:
    """MSE of six designs, relative to matched pairs on one covariate."""
    designs, null = ("MT", "MT2", "MP-B", "C", "Large-4", "RE"), {"H0": 0.0}
    baseline = study(settings, 1, ["MT"], null, 2000, [1])["MT", 1, 1, "H0"]
    results = {
        name[:3]: result.diagnose(baseline=baseline)
        for covariates in settings.covariates or COVARIATES
        for name, result in study(settings, covariates, designs, null, 2000).items()
    }
    title = "Table 5. MSE relative to matched tuples (MT) with one covariate and one factor."
    return _table(settings, "table5", title, (), "factors", results, "mse_ratio")


def table6(settings: Settings) -> Table:
    """Size and power for the main effect of factor 1."""
    designs, results = ("MT", "MT2", "C", "Large-4"), {}
    for covariates in settings.covariates or COVARIATES:
        results |= study(settings, covariates, designs, HYPOTHESES, 1000).diagnose()
    title = "Table 6. Rejection rates of 5% tests under H0 (tau = 0) and H1 (tau = 0.1)."
    return _table(settings, "table6", title, ("hypothesis",), "factors", results, "rejection_rate")


def power_curves(settings: Settings) -> Table:
    """Figures 1 and 2: the power of matched tuples without and with a replicate."""
    results = {}
    for (covariates, factors), largest in CURVES.items():
        taus = {f"{tau:.4f}": tau for tau in np.linspace(0, largest, 24)}
        results |= study(settings, covariates, ("MT", "MT2"), taus, 1000, [factors]).diagnose()
    title = "Figures 1 and 2. Rejection rates of 5% tests as tau grows."
    return _table(settings, "power-curves", title, ("tau",), "design", results, "rejection_rate")


def table10(settings: Settings) -> Table:
    """The regression that calibrates the process."""
    x, y = ((values - values.mean(0)) / values.std(0) for values in schools(settings.data))
    regressors = np.column_stack([np.ones(len(y)), -x])
    inverse = np.linalg.pinv(regressors)
    residuals = y - regressors @ (inverse @ y)
    quantities = {"coefficient": inverse @ y, "se": np.sqrt(inverse**2 @ residuals**2)}
    cells = {
        (term, quantity): (float(value), None)
        for quantity, values in quantities.items()
        for term, value in zip(("constant", *SCHOOL_COVARIATES), values, strict=True)
    }
    title = "Table 10. Least squares of the standardised outcome on the negated covariates (HC0)."
    collinear = (
        "The five race shares are nearly collinear, so their coefficients move in the second "
        "digit with the noise that the authors add to break ties."
    )
    notes, real = [STAND_IN if settings.data is None else collinear], settings.data is not None
    return Table("table10", title, ("term", "quantity"), "quantity", cells, notes, real, digits=4)


def _table(
    settings: Settings,
    name: str,
    title: str,
    more_keys: tuple[str, ...],
    across: str,
    results: dict[Any, Diagnosis],
    diagnosand: str,
) -> Table:
    cells = {key: cells_of(getattr(result, diagnosand))[0] for key, result in results.items()}
    notes = run_notes(settings, results) + [STAND_IN] * (settings.data is None)
    keys = ("design", "covariates", "factors", *more_keys)
    comparable = settings.data is not None and name.startswith("table")
    return Table(name, title, keys, across, cells, notes, comparable)
