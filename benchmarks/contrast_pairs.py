"""Size and power of `contrast_pairs` and of the paper's test, in Table 6's matched tuples cells."""

import itertools

import jax
from inputs import schools_option
from timing import print_header, print_row

import jaxtuples as jt
from jaxtuples.paper import Settings
from jaxtuples.paper._schools import COVARIATES, FACTORS, UNITS, matched_designs, processes

CELLS = list(itertools.product((0.0, 0.1), ("tuples", "contrast_pairs")))


def main() -> None:
    """Print rejection rates of 5% tests over 4,000 replications."""
    process = processes(Settings(seed=0, data=schools_option(__doc__)))
    header = [f"{'Power' if tau else 'Size'}, `{name}`" for tau, name in CELLS]
    print_header("Covariates", "K", *header)
    for covariates in COVARIATES:
        scenarios = {}
        for factors in FACTORS:
            design, main = (
                matched_designs(factors, covariates)["MT"],
                jt.contrasts.effect(factors, 1),
            )
            dgps = {tau: process(observed=covariates, factors=factors, tau=tau) for tau, _ in CELLS}
            for tau, name in CELLS:
                scenarios[factors, tau, name] = jt.simulation.Scenario(
                    dgps[tau], design, main, name
                )
        results = jt.simulation.simulate_scenarios(
            jax.random.key(0), scenarios, units=UNITS, replications=4000
        ).diagnose()
        for factors in FACTORS:
            rates = (results[factors, *cell].rejection_rate.value[0] for cell in CELLS)
            print_row(covariates, factors, *(f"{rate:.3f}" for rate in rates))


if __name__ == "__main__":
    main()
