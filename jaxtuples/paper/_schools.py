"""Tables 5, 6 and 10 and the power curves: the process calibrated to New York schools."""

import collections
import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

import jaxtuples as jt
from jaxtuples._kernels.threefry import fast, split
from jaxtuples.paper._data import SCHOOL_COVARIATES, STAND_IN, schools
from jaxtuples.paper._table import Settings, Table, cells_of, run_notes
from jaxtuples.simulation import Job, Options, Scenario

UNITS = 1280
FACTORS = range(1, 7)
COVARIATES = (1, 2, 4, 6, 9)
TESTED = ("MT", "MT2", "C", "Large-4")
HYPOTHESES = {"H0": 0.0, "H1": 0.1}
CURVES = {(1, 1): 0.1, (2, 5): 0.1, (6, 5): 0.15}  # The largest tau, by covariates and factors.


class Cell(NamedTuple):
    """One scenario. No `variance` means the paper's test for the design."""

    design: str
    covariates: int
    factors: int
    tau: float = 0.0
    variance: str = ""


class Layout(NamedTuple):
    """A table of rejection rates, or of MSE ratios if it has a baseline."""

    title: str
    cells: Callable[[Sequence[int]], dict[tuple[Any, ...], Cell]]
    replications: int
    last_key: tuple[str, ...] = ()
    across: str = "factors"
    baseline: Cell | None = None


SIMULATED = {
    "table5": Layout(
        "Table 5. MSE relative to matched tuples (MT) with one covariate and one factor.",
        lambda covariates: {
            (design, p, k): Cell(design, p, k)
            for design in (*TESTED, "MP-B", "RE")
            for p, k in itertools.product(covariates, FACTORS)
        },
        replications=2000,
        baseline=Cell("MT", 1, 1),
    ),
    "table6": Layout(
        "Table 6. Rejection rates of 5% tests under H0 (tau = 0) and H1 (tau = 0.1).",
        lambda covariates: {
            (design, p, k, hypothesis): Cell(design, p, k, tau)
            for design in TESTED
            for p, k in itertools.product(covariates, FACTORS)
            for hypothesis, tau in HYPOTHESES.items()
        },
        replications=1000,
        last_key=("hypothesis",),
    ),
    "power-curves": Layout(
        "Figures 1 and 2. Rejection rates of 5% tests as tau grows.",
        lambda covariates: {
            (design, *setting, f"{tau:.4f}"): Cell(design, *setting, tau)
            for design, (setting, largest) in itertools.product(("MT", "MT2"), CURVES.items())
            for tau in np.linspace(0, largest, 24).tolist()
            if setting[0] in covariates
        },
        replications=1000,
        last_key=("tau",),
        across="design",
    ),
}


class FirstFactor(jt.estimators.Estimator):
    """The difference in means over factor 1, which is not the contrast if arms are unequal."""

    def estimate(
        self, experiment: jt.estimators.Experiment, contrast: jt.contrasts.Contrast
    ) -> jt.estimators.Estimate:
        drawn = experiment.assignment
        level = jt.designs.Assignment(drawn.arm // (drawn.arms // 2), arms=2)
        return jt.estimators.Robust()(experiment.outcomes, level, [-1, 1])


class RandomQuartiles(jt.designs.Design):
    """`Stratified(quantiles=4, column="random")`, among the columns that are not padding."""

    arms: int

    def __call__(self, key: PRNGKeyArray, covariates: Any) -> jt.designs.Assignment:
        return jt.designs.Stratified(self.arms, quantiles=4)(key, _random_column(key, covariates))


@jax.jit
def _random_column(key: PRNGKeyArray, x: Float[Array, "units p"]) -> Float[Array, " units"]:
    """It depends on nothing of one design's own, so all of them share it and its sorts."""
    observed = x.any(0).sum(dtype=jnp.int32)
    return x[:, jax.random.randint(fast(split(key, 3)[0]), (), 0, observed, jnp.int32)]


def _widened(dgp: jt.dgps.Calibrated, columns: int) -> jt.dgps.Calibrated:
    """The same process with columns of zeros, which no design heeds."""

    def padded(values: Array) -> Array:
        widths = [(0, 0)] * (values.ndim - 1) + [(0, columns - values.shape[-1])]
        return jax.device_put(np.pad(values, widths))

    return eqx.tree_at(lambda own: (own.source.table, own.slopes), dgp, replace_fn=padded)


def start_cells(
    settings: Settings, cells: Iterable[Cell], replications: int, name: str = "cells"
) -> Callable[[], dict[Cell, jt.simulation.Study]]:
    """The main effect of factor 1. Cells with the same covariates share draws and matching.

    Two covariates or more are widened to the most, and given the same cells, to share a program.
    """
    (x, y), cells = schools(settings.data), set(cells)
    several = {cell.covariates for cell in cells} - {1}
    cells |= {c._replace(covariates=p) for c in cells for p in several if c.covariates in several}
    main = functools.cache(lambda factors: jt.contrasts.effect(factors, 1))
    designs, pooled = functools.cache(_designs), FirstFactor()

    @functools.cache
    def process(covariates: int, factors: int, tau: float) -> jt.dgps.Process:
        dgp = jt.dgps.Calibrated(
            x, y, observed=covariates, factors=factors, tau=tau, noise_variance=0.1
        )
        return dgp if covariates == 1 else _widened(dgp, max(several))

    runs = collections.defaultdict(dict)
    for cell in sorted(cells):
        runs[cell.covariates][cell] = Scenario(
            process(cell.covariates, cell.factors, cell.tau),
            designs(cell.covariates, cell.factors)[cell.design],
            main(cell.factors),
            cell.variance or (pooled if cell.design == "MP-B" else None),
        )

    def start(covariates: int) -> Job:
        options = Options(**settings.run(f"{name}-{covariates}", UNITS, replications))
        return Job(settings.key, runs[covariates], options)

    jobs = list(map(start, list(runs)[:2]))

    def finish() -> dict[Cell, jt.simulation.Study]:
        studies = {cell: study for job in jobs for cell, study in job.run().items()}
        for covariates in list(runs)[2:]:  # These find their program compiled.
            studies |= start(covariates).run()
        return studies

    return finish


def start_tables(settings: Settings, names: Sequence[str]) -> Callable[[], list[Table]]:
    """Any of `SIMULATED`, in one pass. Each takes the first of the replications that it needs."""
    layouts = [SIMULATED[name] for name in names]
    keyed = [layout.cells(settings.covariates or COVARIATES) for layout in layouts]
    cells = {cell for table in keyed for cell in table.values()}
    cells |= {layout.baseline for layout in layouts if layout.baseline}
    most = max(layout.replications for layout in layouts)
    run = start_cells(settings, cells, most, "-".join(names))
    return lambda: _tables(settings, dict(zip(names, keyed, strict=True)), run())


def _tables(
    settings: Settings,
    keyed: dict[str, dict[tuple[Any, ...], Cell]],
    studies: dict[Cell, jt.simulation.Study],
) -> list[Table]:
    real, tables = settings.data is not None, []
    for name, table in keyed.items():
        layout = SIMULATED[name]
        count = settings.replications or layout.replications
        baseline = layout.baseline and _first(studies[layout.baseline], count)
        results = {
            key: _first(studies[cell], count).diagnose(baseline=baseline)
            for key, cell in table.items()
        }
        values = {k: cells_of(r.mse_ratio or r.rejection_rate)[0] for k, r in results.items()}
        notes = run_notes(settings, results) + [STAND_IN] * (not real)
        keys = ("design", "covariates", "factors", *layout.last_key)
        published = real and name.startswith("table")
        tables.append(Table(name, layout.title, keys, layout.across, values, notes, published))
    return tables


def _designs(covariates: int, factors: int) -> dict[str, jt.designs.Design]:
    arms, method = 2**factors, "sort" if covariates == 1 else "quick"
    return {
        "MT": jt.designs.MatchedTuples(arms, method=method),
        "MT2": jt.designs.MatchedTuples(arms, replicates=2, method=method),
        "MP-B": jt.designs.FactorPairs(factors, method=method),
        "C": jt.designs.Complete(arms),
        "Large-4": RandomQuartiles(arms),
        "RE": jt.designs.Rerandomized(arms, metric="standardized"),
    }


def _first(study: jt.simulation.Study, count: int) -> jt.simulation.Study:
    fields = ("estimate", "std_error", "status")
    first = {field: np.asarray(getattr(study, field))[:count] for field in fields}
    return dataclasses.replace(study, **first)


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
