"""Searching by simulation for the sample size, or the effect, at which a test has some power."""

from jaxtuples.simulation._searching._questions import detectable_effect, required_units
from jaxtuples.simulation._searching._result import Search, SearchWarning

__all__ = ["Search", "SearchWarning", "detectable_effect", "required_units"]
