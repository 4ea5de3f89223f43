"""What the designs that balance without blocks have in common."""

from typing import Any

from jaxtuples.designs._allocation import Allocation
from jaxtuples.designs._design import Design
from jaxtuples.designs._shuffles import Shuffles


def equal_arms(design: Design, arms: Any) -> Allocation:
    """One slot for each arm. Unequal arms would lose the symmetry that makes chances exact."""
    allocation = Allocation.of(arms)
    if not isinstance(allocation.counts, int):
        raise ValueError(
            f"{type(design).__name__} needs arms of equal size, not {allocation.counts}. Give it "
            f"the number of arms, or use BalancedTuples({allocation.counts})."
        )
    return Allocation.of(allocation.arms)


def without_shuffles(design: Design) -> Shuffles:
    """Why its assignments cannot be shuffled, and what to do instead."""
    return Shuffles(
        False,
        f"Shuffles are not draws of {type(design).__name__}, since they would undo its balance. "
        "Pass design= and covariates=, and the test draws the design itself again.",
    )
