"""Matching groups units with similar covariates into blocks.

The matched designs do this for you. Call `blocks` to get the blocks alone.
"""

from jaxtuples._checking.choices import METHODS as METHODS
from jaxtuples._checking.choices import METRICS as METRICS
from jaxtuples._checking.choices import Method as Method
from jaxtuples._checking.choices import Metric as Metric
from jaxtuples.matching._geometry import coordinates as coordinates
from jaxtuples.matching._geometry import embed as embed
from jaxtuples.matching._matcher import Matcher as Matcher
from jaxtuples.matching._matcher import Matching as Matching
from jaxtuples.matching._matcher import blocks
from jaxtuples.matching._matcher import resolve as resolve
from jaxtuples.matching._matcher import stratum_codes as stratum_codes
from jaxtuples.matching._tour import tour as tour

__all__ = ["blocks"]
