"""What to match on, learnt from processes or from a pilot."""

from jaxtuples.tuning._embedding._fit import fit_embedding

__all__ = ["fit_embedding"]
