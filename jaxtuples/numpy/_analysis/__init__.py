"""`analyze`, in stages: read the design, choose the rows, estimate, test, and present.

`assess` is the part of it that can be traced, with which its levels are simulated.
"""

from jaxtuples.numpy._analysis._analyze import analyze
from jaxtuples.numpy._analysis._assess import assess
from jaxtuples.numpy._analysis._options import Options
from jaxtuples.numpy._analysis._result import Analysis
from jaxtuples.numpy._analysis._rows import Observed
from jaxtuples.numpy._analysis._schemes import Schemes

__all__ = ["Analysis", "Observed", "Options", "Schemes", "analyze", "assess"]
