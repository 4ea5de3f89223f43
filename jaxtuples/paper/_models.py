"""Tables 3, 4 and 8: Models 1 to 6."""

from collections.abc import Sequence
from typing import Any

import jax
from jaxtyping import PRNGKeyArray

import jaxtuples as jt
from jaxtuples.paper._table import Settings, Started, Table, cells_of, run_notes
from jaxtuples.simulation import Grid, Job, Options

MODELS = range(1, 7)
SIZES = (40, 80, 160, 480, 1000)
HYPOTHESES = {"H0": 0.0, "H1": 0.2}
VARIANCES = {name: name for name in ("tuples", "robust", "block_cluster")}


def parameters() -> jt.contrasts.Contrast:
    """The five parameters of the paper's Table 2."""
    return jt.contrasts.matrix(
        jt.contrasts.stack(
            jt.contrasts.effect(2, 1),
            jt.contrasts.effect(2, 2),
            jt.contrasts.effect(2, 1, 2),
            jt.contrasts.conditional(2, 1, given={2: 1}),
            jt.contrasts.conditional(2, 1, given={2: -1}),
        ),
        names=["main_1", "main_2", "interaction", "factor_1_given_high_2", "factor_1_given_low_2"],
    )


def tested_designs() -> dict[str, jt.designs.Design]:
    """The designs for which the paper has a test."""
    return {
        "B-B": jt.designs.Bernoulli(4),
        "C": jt.designs.Complete(4),
        "MT": jt.designs.MatchedTuples(4),
        "Large-2": jt.designs.Stratified(4, quantiles=2),
        "Large-4": jt.designs.Stratified(4, quantiles=4),
    }


def table3(settings: Settings) -> Started:
    """MSE of seven designs, relative to matched tuples."""
    dgps = {model: jt.dgps.TwoFactor(model) for model in MODELS}
    designs = {
        **tested_designs(),
        "MP-B": jt.designs.FactorPairs(2),
        "RE": jt.designs.Rerandomized(4),
    }
    grid = Grid.of(dgps, designs, parameters(), None)
    job = _job(settings.key, grid, settings.run("table3", 1000, 4000))

    def finish() -> Table:
        results = job.run().diagnose(baseline="MT")
        cells = {
            (model, parameter, design): cell
            for (model, design), result in results.items()
            for parameter, cell in zip(result.names, cells_of(result.mse_ratio), strict=True)
        }
        title = "Table 3. MSE relative to matched tuples (MT), 1,000 units."
        keys = ("model", "parameter", "design")
        return Table("table3", title, keys, "design", cells, run_notes(settings, results))

    return finish


def table4(settings: Settings) -> Started:
    """Size and power of five designs, each with its own test."""
    dgps = {
        (model, hypothesis): jt.dgps.TwoFactor(model, tau)
        for model in MODELS
        for hypothesis, tau in HYPOTHESES.items()
    }
    grid = Grid.of(dgps, tested_designs(), parameters(), None)
    job = _job(settings.key, grid, settings.run("table4", 1000, 2000))

    def finish() -> Table:
        results = job.run().diagnose()
        cells = {
            (model, parameter, design, hypothesis): cell
            for ((model, hypothesis), design), result in results.items()
            for parameter, cell in zip(result.names, cells_of(result.rejection_rate), strict=True)
        }
        title = "Table 4. Rejection rates of 5% tests under H0 (tau = 0) and H1 (tau = 0.2)."
        keys = ("model", "parameter", "design", "hypothesis")
        return Table("table4", title, keys, "design", cells, run_notes(settings, results))

    return finish


def table8(settings: Settings) -> Started:
    """Coverage and length of three intervals, in super and finite populations."""
    return coverage_table(
        settings,
        ("table8", "Table 8. Coverage and length of 95% intervals, Models 1 to 6.", "model"),
        {model: jt.dgps.TwoFactor(model) for model in MODELS},
        jt.designs.MatchedTuples(4),
        jt.contrasts.conditional(2, 1, given={2: -1}),
        sizes=SIZES,
    )


def coverage_table(
    settings: Settings,
    heading: tuple[str, str, str],
    processes: dict[int, jt.dgps.Process],
    design: jt.designs.Design,
    contrast: jt.contrasts.Contrast,
    *,
    sizes: tuple[int, ...],
    notes: Sequence[str] = (),
) -> Started:
    """The layout of Tables 8 and 9. `heading` is the name, the title and the first key."""
    population_key, key = jax.random.split(settings.key)
    jobs = []
    for units in sizes:
        dgps = {}
        for name, process in processes.items():
            dgps[name, "super", units] = process
            dgps[name, "finite", units] = jt.dgps.FinitePopulation(
                process, population_key, units=units
            )
        run = settings.run(f"{heading[0]}-{units}", units, 2000)
        jobs.append(_job(key, Grid.of(dgps, design, contrast, VARIANCES), run))

    def finish() -> Table:
        results = {name: result for job in jobs for name, result in job.run().diagnose().items()}
        cells = {
            (name, variance, population, units, quantity): cells_of(getattr(result, quantity))[0]
            for ((name, population, units), variance), result in results.items()
            for quantity in ("coverage", "length")
        }
        every_note = [
            *run_notes(settings, results),
            "Each finite population is one draw, so only the pattern of those rows can match.",
            *notes,
        ]
        keys = (heading[2], "variance", "population", "units", "quantity")
        return Table(heading[0], heading[1], keys, "units", cells, every_note)

    return finish


def _job(key: PRNGKeyArray, grid: Grid, run: dict[str, Any]) -> Job:
    return Job(key, grid.scenarios, Options(**run), grid.labels)
