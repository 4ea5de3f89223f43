"""Intervals and tests from an `Estimate`."""

from jaxtuples.inference._marginal import interval, p_value
from jaxtuples.inference._wald import JointTest, wald

__all__ = ["JointTest", "interval", "p_value", "wald"]
