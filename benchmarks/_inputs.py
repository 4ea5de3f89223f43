"""The data that benchmarks share."""

import argparse
import csv
from pathlib import Path


def schools_option(description: str | None) -> dict[str, list[str]] | None:
    """The columns of the file given with --data, or None for the synthetic stand-in."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--data", type=Path, help="the New York schools file")
    return school_columns(parser.parse_args().data)


def school_columns(path: Path | None) -> dict[str, list[str]] | None:
    """The columns of the schools file, if there is one."""
    if path is None:
        print("No --data: using the synthetic stand-in for the schools.")
        return None
    with path.open(newline="") as file:
        return {name: values for name, *values in zip(*csv.reader(file), strict=True)}
