"""Failures that depend on values, which compiled code returns instead of raising."""

import enum

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Int


class Status(enum.IntEnum):
    """Why a result cannot be used.

    Compiled code cannot raise an error that depends on the data's values, so results carry one of
    these codes in their `status`. Zero, or `OK`, means that nothing failed. For any other,
    `Status(int(result.status)).message` gives the cause and the remedy.

    Attributes:
        OK: Nothing failed.
        NOT_FINITE: The data or the result hold NaN or infinity.
        EMPTY_ARM: An arm has no unit, overall or in one of the strata.
        NO_ACCEPTABLE_ASSIGNMENT: Rerandomization accepted none of its candidates.
        NOT_A_DIFFERENCE: The estimator needs contrasts whose weights sum to zero.
        SINGULAR: The hypothesis, or the covariance of its estimates, is rank deficient.
        INVALID_STRATA: The strata do not fit the design.
        TOO_MANY_COVARIATES: The covariates use up the degrees of freedom.
        NO_TAKE_UP: The arms of a contrast do not differ in what was received.
        INVALID_ASSIGNMENT: The design repeats or omits units, or gives an impossible arm.
        UNKNOWN_TRUTH: The process's true arm means could not be found.
        CONFOUNDED: A contrast needs an effect that the fraction or the blocks give up.
        UNREPLICATED: An effect rests on one replicate, and so has no variance.
        RAISED: The function given to `OnHost` raised an exception.
        NO_EVENT: An arm has no event, or for odds nothing but events.
        NOT_POSITIVE: An arm's mean is negative, and so has no logarithm.
        NOT_A_SHARE: Odds need outcomes from 0 to 1, or from 0 to their denominator.
        NO_DENOMINATOR: An arm's denominators do not have a positive total.
        TIED_QUANTILE: Outcomes are tied at the quantile, which then has no valid standard error.
        EXTREME_QUANTILE: An arm has less than one unit beyond the quantile.
        INESTIMABLE: The layout hides a contrast, or the model leaves it out.
        NO_ERROR_LEFT: The model leaves no residuals, and Lenth's error does not apply.
        UNEQUAL_WEIGHTS: `Pooled` was given positive weights that differ.
        INVALID_SHARES: A unit's chances of the arms are negative, all zero or not finite.
    """

    OK = 0
    NOT_FINITE = 1
    EMPTY_ARM = 2
    NO_ACCEPTABLE_ASSIGNMENT = 3
    NOT_A_DIFFERENCE = 4
    SINGULAR = 5
    INVALID_STRATA = 6
    TOO_MANY_COVARIATES = 7
    NO_TAKE_UP = 8
    INVALID_ASSIGNMENT = 9
    UNKNOWN_TRUTH = 10
    CONFOUNDED = 11
    UNREPLICATED = 12
    RAISED = 13
    NO_EVENT = 14
    NOT_POSITIVE = 15
    NOT_A_SHARE = 16
    NO_DENOMINATOR = 17
    TIED_QUANTILE = 18
    EXTREME_QUANTILE = 19
    INESTIMABLE = 20
    NO_ERROR_LEFT = 21
    UNEQUAL_WEIGHTS = 22
    INVALID_SHARES = 23

    @property
    def message(self) -> str:
        """The cause and what to do about it."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.OK: "No failure.",
    Status.NOT_FINITE: (
        "The data or the result hold NaN or infinity. Give missing outcomes a weight of 0, "
        "fill in missing covariates, and rescale values that overflow."
    ),
    Status.EMPTY_ARM: (
        "An arm has no unit, overall or in one of the strata. Use more units or fewer strata."
    ),
    Status.NO_ACCEPTABLE_ASSIGNMENT: (
        "Rerandomization found no acceptable assignment. Raise max_tries or acceptance."
    ),
    Status.NOT_A_DIFFERENCE: (
        "Block fixed effects and covariate adjustment give no valid level of the outcome, so the "
        "weights of each contrast must sum to zero. Change the contrast, or do without them."
    ),
    Status.SINGULAR: (
        "The hypothesis or the covariance of its estimates is rank deficient. Drop the "
        "restrictions that follow from the others, or use more blocks."
    ),
    Status.INVALID_STRATA: (
        "The strata do not fit the design. For matching, each must fill whole blocks; for "
        "Stratified, they must be indices from 0 to count - 1."
    ),
    Status.TOO_MANY_COVARIATES: (
        "The covariates use up the degrees of freedom. Adjust for fewer of them, or for none."
    ),
    Status.NO_TAKE_UP: (
        "The arms of a contrast do not differ in what was received, so it has no compliers. "
        "Estimate only contrasts of arms whose take-up differs, or the effects of assignment."
    ),
    Status.INVALID_ASSIGNMENT: (
        "The design repeats or omits units, or gives an arm that does not exist or that its blocks "
        "contradict. Check its indices; matching gives -1 where covariates hold NaN."
    ),
    Status.UNKNOWN_TRUTH: (
        "The true arm means are not finite, or cannot be integrated because a unit's outcome "
        "depends on other units, as through a sample's quantile or SD. Give them with means=, or "
        "with a means method."
    ),
    Status.CONFOUNDED: (
        "A contrast needs an effect that the fraction or the blocks give up. Ask only for "
        "factorial effects that the design keeps, such as those of design.effects()."
    ),
    Status.UNREPLICATED: (
        "An effect rests on one replicate, which leaves nothing to estimate its variance from. Use "
        "two units or more for each arm, or ask only for effects of a lower order."
    ),
    Status.RAISED: (
        "The function given to OnHost raised an exception. Mend it, or have it handle such samples."
    ),
    Status.NO_EVENT: (
        "An arm has no event, or for odds nothing but events, so a ratio is 0 or infinite. "
        "Estimate the difference instead, or use more units."
    ),
    Status.NOT_POSITIVE: (
        "An arm's mean is not positive, so it has no logarithm and a ratio means nothing. "
        "Estimate the difference instead."
    ),
    Status.NOT_A_SHARE: (
        "Odds need outcomes from 0 to 1, or from 0 to their denominator. Code the event as 1 and "
        "the rest as 0, or estimate the ratio of the means instead."
    ),
    Status.NO_DENOMINATOR: (
        "An arm's denominators do not have a positive total, so it has no ratio metric. Check "
        "that per is the right column, or use more units."
    ),
    Status.TIED_QUANTILE: (
        "Many outcomes are tied at the quantile, or one unit has much of the weight there, so it "
        "has no valid standard error. Estimate the share of outcomes above that value instead, or "
        "pass allow_ties=True and use a randomization test."
    ),
    Status.EXTREME_QUANTILE: (
        "An arm has less than one unit beyond the quantile, so the data do not reach it. Choose a "
        "level nearer to 0.5, or use more units."
    ),
    Status.INESTIMABLE: (
        "The blocks, the covariates or empty cells hide a contrast, or the model leaves it out. "
        "Ask only for those that is_estimable marks, or fit a model of a lower order."
    ),
    Status.NO_ERROR_LEFT: (
        "The model leaves no residuals, and Lenth's error needs six or more uncorrelated effects "
        "of two-level factors. Fit a model of a lower order, or use more units."
    ),
    Status.UNEQUAL_WEIGHTS: (
        "Pooled counts every observed unit equally, and these weights differ. Use Blocked(), or "
        "only weights of 0 and 1."
    ),
    Status.INVALID_SHARES: (
        "A unit's shares are negative, all zero or not finite. Have the function give chances, as "
        "jax.nn.softmax does."
    ),
}


def flag(failed: Bool[ArrayLike, ""], status: Status) -> Int[Array, ""]:
    """`status` where `failed` holds, and OK otherwise."""
    return jnp.where(failed, jnp.int32(status), jnp.int32(Status.OK))


def first_failure(*statuses: Int[ArrayLike, ""]) -> Int[Array, ""]:
    """The earliest status that is not OK, so that a cause hides its consequences."""
    result = jnp.int32(Status.OK)
    for status in reversed(statuses):
        result = jnp.where(status != Status.OK, jnp.asarray(status, jnp.int32), result)
    return result
