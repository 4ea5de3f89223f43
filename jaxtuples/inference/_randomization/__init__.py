"""Randomization tests, and the intervals that invert them."""

from jaxtuples.inference._randomization._draws import UncheckedShufflesWarning
from jaxtuples.inference._randomization._intervals import (
    p_value_and_interval,
    randomization_interval,
)
from jaxtuples.inference._randomization._tests import (
    joint_randomization_p_value,
    randomization_p_value,
)
from jaxtuples.inference._randomization._trial import Trial

__all__ = [
    "Trial",
    "UncheckedShufflesWarning",
    "joint_randomization_p_value",
    "p_value_and_interval",
    "randomization_interval",
    "randomization_p_value",
]
