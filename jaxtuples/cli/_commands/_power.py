"""`power`: from a pilot file to the table of power."""

import argparse

import jaxtuples.numpy as jtn
from jaxtuples.cli._commands._cache import use_cache
from jaxtuples.cli._files import check_totals, write_figure
from jaxtuples.cli._input import open_columns, read_covariates


def run(options: argparse.Namespace) -> None:
    """Forecast and print."""
    columns = open_columns(options, [options.outcome, *options.covariates])
    check_totals(columns, [options.outcome, *options.covariates])
    remedy = "Fill it in, or leave that row out."
    x = read_covariates(columns, options.covariates, options.categorical, remedy)
    y = columns.complete(options.outcome, columns.outcome(options.outcome), remedy)
    use_cache()
    table = jtn.power(
        x,
        y,
        arms=options.arms,
        effect=options.effect,
        units=options.units,
        seed=options.seed,
        target=options.target,
        alpha=options.alpha,
        event=options.event,
    )
    write_figure(options.plot, table.plot, options.overwrite)
    print(table.to_json() if options.json else table)
