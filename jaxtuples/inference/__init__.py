"""Intervals and tests, from an `Estimate` or by drawing the assignment again.

All tests are two-sided. The reference distribution is Student's t where an estimate has degrees of
freedom, and otherwise it is normal.
"""

from jaxtuples.inference._anderson_rubin import AndersonRubin, anderson_rubin
from jaxtuples.inference._imbens_manski import ImbensManski, imbens_manski
from jaxtuples.inference._marginal import interval, p_value
from jaxtuples.inference._marginal import margin as margin
from jaxtuples.inference._marginal import studentize as studentize
from jaxtuples.inference._multiplicity import (
    benjamini_hochberg,
    holm,
    simultaneous_interval,
    simultaneous_p_value,
)
from jaxtuples.inference._randomization import Trial as Trial
from jaxtuples.inference._randomization import (
    UncheckedShufflesWarning,
    joint_randomization_p_value,
    randomization_interval,
    randomization_p_value,
)
from jaxtuples.inference._randomization import p_value_and_interval as p_value_and_interval
from jaxtuples.inference._wald import JointTest, wald

__all__ = [
    "AndersonRubin",
    "ImbensManski",
    "JointTest",
    "UncheckedShufflesWarning",
    "anderson_rubin",
    "benjamini_hochberg",
    "holm",
    "imbens_manski",
    "interval",
    "joint_randomization_p_value",
    "p_value",
    "randomization_interval",
    "randomization_p_value",
    "simultaneous_interval",
    "simultaneous_p_value",
    "wald",
]
