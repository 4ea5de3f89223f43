"""Tuning learns a design: what to match on, and what share of the units each arm should get.

`fit_weights`, `fit_embedding` and `fit_shares` each solve one such problem. `minimize` tunes
anything that you can write as a random loss.
"""

from jaxtuples.dgps import fit_weights
from jaxtuples.tuning._counts import best_counts, best_shares
from jaxtuples.tuning._embedding import fit_embedding
from jaxtuples.tuning._forecast import DESIGNS as DESIGNS
from jaxtuples.tuning._forecast import forecast as forecast
from jaxtuples.tuning._minimize import Minimum, TuningWarning, minimize
from jaxtuples.tuning._relaxation import relaxed_variance, soft_blocks
from jaxtuples.tuning._shares import fit_shares
from jaxtuples.tuning._uncertainty import LEVEL as LEVEL

__all__ = [
    "Minimum",
    "TuningWarning",
    "best_counts",
    "best_shares",
    "fit_embedding",
    "fit_shares",
    "fit_weights",
    "minimize",
    "relaxed_variance",
    "soft_blocks",
]
