"""Tables 5, 6 and 10 and the power curves: the process calibrated to New York schools."""

import itertools

import jaxtuples as jt
from jaxtuples.paper._data import STAND_IN, schools
from jaxtuples.paper._table import Settings, Table, cells_of, run_notes
from jaxtuples.simulation import Scenario, simulate_scenarios

UNITS = 1280
FACTORS = range(1, 7)
COVARIATES = (1,)
HYPOTHESES = {"H0": 0.0, "H1": 0.1}


def process(settings: Settings, covariates: int, factors: int, tau: float) -> jt.dgps.Process:
    """The process of section 4.3."""
    x, y = schools(settings.data)
    return jt.dgps.Calibrated(
        x, y, factors=factors, observed=covariates, tau=tau, noise_variance=0.1
    )


def tested_designs(factors: int) -> dict[str, jt.designs.Design]:
    """The designs for which the paper has a test."""
    return {
        "MT": jt.designs.MatchedTuples(2**factors),
        "MT2": jt.designs.MatchedTuples(2**factors, replicates=2),
        "C": jt.designs.Complete(2**factors),
        "Large-4": jt.designs.Stratified(2**factors, quantiles=4, column="random"),
    }


def table6(settings: Settings) -> Table:
    """Size and power for the main effect of factor 1."""
    results = {}
    for covariates in settings.covariates or COVARIATES:
        scenarios = {}
        for factors in FACTORS:
            dgps = {
                name: process(settings, covariates, factors, tau)
                for name, tau in HYPOTHESES.items()
            }
            designs, main = tested_designs(factors), jt.contrasts.effect(factors, 1)
            for design, hypothesis in itertools.product(designs, dgps):
                scenario = Scenario(dgps[hypothesis], designs[design], main)
                scenarios[design, covariates, factors, hypothesis] = scenario
        results |= simulate_scenarios(
            settings.key, scenarios, **settings.run(UNITS, 1000)
        ).diagnose()
    cells = {name: cells_of(result.rejection_rate)[0] for name, result in results.items()}
    title = "Table 6. Rejection rates of 5% tests under H0 (tau = 0) and H1 (tau = 0.1)."
    keys = ("design", "covariates", "factors", "hypothesis")
    notes = run_notes(settings, results) + [STAND_IN] * (settings.data is None)
    return Table("table6", title, keys, "factors", cells, notes, settings.data is not None)
