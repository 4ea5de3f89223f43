"""Named linear contrasts of arm means."""

from jaxtuples.contrasts._contrast import Contrast, against_control, all_pairs, matrix, stack
from jaxtuples.contrasts._contrast import ContrastLike as ContrastLike
from jaxtuples.contrasts._contrast import as_contrast as as_contrast
from jaxtuples.contrasts._factorial import conditional, effect, factorial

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
