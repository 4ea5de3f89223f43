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
UNKNOWN = Shuffles(
    None,
    "This randomization test takes every order of the arms within a block or stratum, or among all "
    "units where there are none, to have been equally likely. It is wrong if chances depended on "
    "covariates, or if some draws were rejected. Otherwise say so: build the Assignment with "
    "exchangeable=True.",
)
DENIED = Shuffles(
    False,
    "This assignment has exchangeable=False, so its shuffles are not draws of its design and give "
    "no randomization test. Use inference.p_value with an estimator that suits the design.",
)
UNDECLARED = Shuffles(
    False,
    "This assignment's design has not said that shuffles of the arms are draws of it, as a "
    "randomization test needs. If every order of the arms within a block or stratum, or among all "
    "units where there are none, is equally likely, build the Assignment with exchangeable=True. "
    "If chances depend on covariates, or some draws are rejected, shuffles give no valid test: "
    "make strata of the units that have the same chances, or check another test with simulate.",
)
REDRAWN = Shuffles(
    False,
    "Shuffles are not draws of Rerandomized, which would reject most of them, so they give no "
    "randomization test. Use inference.p_value, which is conservative under this design, or "
    "assign with MatchedTuples.",
)
PAIRED_ON_A_FACTOR = Shuffles(
    False,
    "Shuffles are not draws of FactorPairs, since they would break its pairs, so they give no "
    "randomization test. Use inference.p_value, which is conservative under this design, or "
    "assign with MatchedTuples.",
)
BALANCED = Shuffles(
    False,
    "Shuffles within blocks are not draws of a balanced design, so they give no randomization "
    "test. Use the p-value of the cross_fitted estimator.",
)
