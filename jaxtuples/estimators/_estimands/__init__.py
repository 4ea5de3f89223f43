"""Effects other than a difference in means."""

from jaxtuples.estimators._estimands._compliers import ComplierEstimate, Compliers
from jaxtuples.estimators._estimands._lee_bound import LeeBound
from jaxtuples.estimators._estimands._logs import LogOdds, LogRatio
from jaxtuples.estimators._estimands._noisy import is_noisy
from jaxtuples.estimators._estimands._quantile import Quantile
from jaxtuples.estimators._estimands._scored import Scored, as_means

__all__ = [
    "ComplierEstimate",
    "Compliers",
    "LeeBound",
    "LogOdds",
    "LogRatio",
    "Quantile",
    "Scored",
    "as_means",
    "is_noisy",
]
