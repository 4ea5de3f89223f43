"""Covariates give blocks of similar units, in matched order."""

from jaxtuples.matching._geometry import METRICS as METRICS
from jaxtuples.matching._matcher import METHODS as METHODS
from jaxtuples.matching._matcher import Matcher as Matcher
from jaxtuples.matching._matcher import Matching as Matching
from jaxtuples.matching._matcher import Method as Method
from jaxtuples.matching._matcher import Metric as Metric
from jaxtuples.matching._matcher import blocks

__all__ = ["blocks"]
