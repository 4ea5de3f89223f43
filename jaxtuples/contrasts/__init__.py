"""Contrasts: named weighted sums of the arms' means.

Wherever a contrast is asked for, plain weights such as `[-1, 1]` also serve. In a factorial, the
arms are numbered so that the first factor varies slowest. So two factors of two levels give the
arms (low, low), (low, high), (high, low) and (high, high).
"""

from jaxtuples.contrasts._contrast import Contrast, against_control, all_pairs, matrix, stack
from jaxtuples.contrasts._contrast import ContrastLike as ContrastLike
from jaxtuples.contrasts._contrast import as_contrast as as_contrast
from jaxtuples.contrasts._factorial import conditional, effect, factorial
from jaxtuples.contrasts._factors import Factors as Factors
from jaxtuples.contrasts._factors import FactorsLike as FactorsLike
from jaxtuples.contrasts._on_runs import OnRuns as OnRuns
from jaxtuples.contrasts._two_level import of_chains as of_chains

__all__ = [
    "Contrast",
    "against_control",
    "all_pairs",
    "conditional",
    "effect",
    "factorial",
    "matrix",
    "stack",
]
