"""Reading users' columns and tables, of any library, as numbers and labels."""

from jaxtuples.numpy._inputs._clusters import by_cluster, shared
from jaxtuples.numpy._inputs._columns import (
    DataWarning,
    as_array,
    as_column,
    as_numbers,
    as_table,
    check_alignment,
    is_missing,
    named_columns,
    rows_of,
    warn,
)
from jaxtuples.numpy._inputs._covariates import Covariates, imputed
from jaxtuples.numpy._inputs._labels import Labels
from jaxtuples.numpy._inputs._outcomes import Event, Outcome, as_outcome

__all__ = [
    "Covariates",
    "DataWarning",
    "Event",
    "Labels",
    "Outcome",
    "as_array",
    "as_column",
    "as_numbers",
    "as_outcome",
    "as_table",
    "by_cluster",
    "check_alignment",
    "imputed",
    "is_missing",
    "named_columns",
    "rows_of",
    "shared",
    "warn",
]
