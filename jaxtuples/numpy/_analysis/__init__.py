"""`analyze`, in stages: read the design, choose the rows, estimate, test, and present."""

from jaxtuples.numpy._analysis._analyze import analyze
from jaxtuples.numpy._analysis._result import Analysis

__all__ = ["Analysis", "analyze"]
