"""Size and power of `contrast_pairs` and of the paper's test, in Table 6's matched tuples cells."""

import itertools

from benchmarks._inputs import schools_option
from benchmarks._timing import print_header, print_row
from jaxtuples.paper import COVARIATES, FACTORS, Cell, Settings, start_cells

TESTS = list(itertools.product((0.0, 0.1), ("tuples", "contrast_pairs")))


def main() -> None:
    """Print rejection rates of 5% tests over 4,000 replications."""
    settings = Settings(seed=0, data=schools_option(__doc__))
    header = [f"{'Power' if tau else 'Size'}, `{name}`" for tau, name in TESTS]
    print_header("Covariates", "K", *header)
    for covariates in COVARIATES:
        rows = {k: [Cell("MT", covariates, k, *test) for test in TESTS] for k in FACTORS}
        studies = start_cells(settings, itertools.chain(*rows.values()), 4000)()
        for factors, cells in rows.items():
            rates = (studies[cell].diagnose().rejection_rate.value[0] for cell in cells)
            print_row(covariates, factors, *(f"{rate:.3f}" for rate in rates))


if __name__ == "__main__":
    main()
