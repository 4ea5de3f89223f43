"""Columns of the data sets that the paper uses."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

SCHOOL_COVARIATES = (
    "Total",
    "nativeAmerican",
    "black",
    "latino",
    "asian",
    "white",
    "male",
    "stability",
    "povertyRate",
)
SCHOOL_OUTCOME = "teachers"
GHANA_DUMMIES = (
    "male_male",
    "female_female",
    "male_mixed",
    "female_mixed",
    "highcapture",
    "highcapital",
)
GHANA_NUMBERS = ("block", "male", "high_profit", "baseline_profit", "profit_wave6", "profit_wave7")
GHANA = "the Ghana firms file"
STAND_IN = (
    "These figures come from a synthetic stand-in for the schools data, so they are not comparable "
    "with the paper's. Pass the schools file with --data."
)


def numbers(
    data: Mapping[str, Sequence[Any]] | None, names: Sequence[str], source: str
) -> Float[np.ndarray, "rows columns"]:
    """The named columns as floats."""
    if data is None:
        raise ValueError(f"This table needs {source}. Pass it with --data.")
    if absent := [name for name in names if name not in data]:
        raise ValueError(f"The data has no column {', '.join(absent)}. This needs {source}.")
    columns = []
    for name in names:
        try:
            columns.append(np.asarray(data[name], float))
        except ValueError as error:
            raise ValueError(f"Column {name} must hold numbers: {error}.") from None
    return np.column_stack(columns)


def schools(
    data: Mapping[str, Sequence[Any]] | None,
) -> tuple[Float[np.ndarray, "rows 9"], Float[np.ndarray, " rows"]]:
    """The nine covariates and the outcome, of the stand-in if there is no data."""
    if data is None:
        return _stand_in_schools()
    table = numbers(data, [*SCHOOL_COVARIATES, SCHOOL_OUTCOME], "the New York schools file")
    return table[:, :-1], table[:, -1]


def _stand_in_schools() -> tuple[Float[np.ndarray, "rows 9"], Float[np.ndarray, " rows"]]:
    """Invented schools with the same troubles: skew, ties and shares that add up to one."""
    rng, rows = np.random.default_rng(2008), 1376  # The seed is part of this data set.
    size = np.round(rng.lognormal(6.3, 0.65, rows))
    shares = 100 * rng.dirichlet([0.2, 1.5, 1.8, 0.5, 0.5], rows)
    male, stability = rng.normal(51, 6, rows), 100 * rng.beta(18, 1.5, rows)
    poverty = 100 * rng.beta(4, 2, rows) * (1 - shares[:, 4] / 150)
    x = np.column_stack([size, shares, male, stability, poverty]).round(1)
    return x, np.round(size / 17 + poverty / 4 + rng.normal(0, 8, rows))
