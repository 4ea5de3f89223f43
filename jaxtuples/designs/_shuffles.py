"""Whether shuffling the arms within blocks gives draws of the design that assigned them."""

import dataclasses


@dataclasses.dataclass(frozen=True)
class Shuffles:
    """What is known of an assignment's shuffles, with the reason for any doubt.

    `is_claim` marks the word of whoever built it, until a design returns it as its own.
    """

    are_draws: bool | None
    reason: str = ""
    is_claim: bool = False


DRAWS, CLAIMED = Shuffles(True), Shuffles(True, is_claim=True)
_REMEDY = "Pass design= and covariates=, and the test draws the design itself again."
UNKNOWN = Shuffles(
    None,
    "This randomization test takes every order of the arms within a block or stratum, or among all "
    "units where there are none, to have been equally likely. If so, build the Assignment with "
    "exchangeable=True. It is wrong if chances depended on covariates, or if some draws were "
    f"rejected. {_REMEDY}",
)
DENIED = Shuffles(
    False,
    "This assignment has exchangeable=False, so its shuffles are not draws of its design. "
    f"{_REMEDY}",
)
UNDECLARED = Shuffles(
    False,
    "This assignment's design has not said that shuffles of the arms are draws of it. "
    f"{_REMEDY} Or, if every order of the arms within a block or stratum, or among all units where "
    "there are none, is equally likely, build the Assignment with exchangeable=True.",
)
REDRAWN = Shuffles(
    False, f"Shuffles are not draws of Rerandomized, which would reject most of them. {_REMEDY}"
)
PAIRED_ON_A_FACTOR = Shuffles(
    False, f"Shuffles are not draws of FactorPairs, since they would break its pairs. {_REMEDY}"
)
BALANCED = Shuffles(False, f"Shuffles within blocks are not draws of a balanced design. {_REMEDY}")
MINIMIZED, WALKED = (
    Shuffles(False, f"Shuffles are not draws of {name}, since they undo its balance. {_REMEDY}")
    for name in ("Minimization", "GramSchmidtWalk")
)
NESTED = Shuffles(
    False, f"Shuffles are not draws of a split plot, since they would break its clusters. {_REMEDY}"
)
