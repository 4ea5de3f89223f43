"""How the tests with a Student t reference behave in a sample of a given size.

Each formula is for normal noise and a constant effect. It works on NumPy or JAX arrays alike.
"""

from typing import Any, NamedTuple

from jaxtuples import designs, estimators

FEWEST_NEIGHBOURS = 4  # With fewer blocks, no estimator compares neighbours.


class Reference(NamedTuple):
    """A test's degrees of freedom, and the distribution of the variance that it estimates.

    That variance is `bias` times its limit, times a chi-squared on `steadiness` degrees of
    freedom over their number.
    """

    df: Any
    steadiness: Any
    bias: Any = 1.0


def between_blocks(blocks: Any) -> Reference:
    """The sample variance of the blocks' contrasts."""
    df = (blocks - 1).clip(min=1)
    return Reference(df, df)


def by_tuples(blocks: Any, size: int) -> Reference:
    """The paper's variance, which draws on neighbours' levels too and so outdoes its `df`."""
    df, own = between_blocks(blocks).df, 1 / size
    mean = df + 1 - own
    squares = (df + 1) * (1 + own**2 + (1 - own) ** 2) / 2 - own**2
    where, is_few = df.__array_namespace__().where, blocks < FEWEST_NEIGHBOURS
    return Reference(df, where(is_few, df, mean**2 / squares), where(is_few, 1, mean / (df + 1)))


def by_contrast_pairs(blocks: Any, size: int) -> Reference:
    """Satterthwaite's mix of the differences within pairs of blocks and between them."""
    pairs, share = blocks.clip(min=FEWEST_NEIGHBOURS) / 2, 1 / (2 * size)
    within, between = (1 - share) ** 2 / pairs, share**2 / (pairs - 1)
    seen = _as_estimated(within + between, within / pairs + between / (pairs - 1))
    return Reference(1 / seen, 1 / (within + between))


def by_cells(units: Any, blocks: Any, counts: Any, weights: Any) -> Reference:
    """Neyman's variance within blocks or strata, plus the spread of their effects.

    Along their last axis, `counts` holds each arm's units in a block, and `weights` its share of
    a contrast's variance.
    """
    spare = (counts - 1).clip(min=1)
    inverse = (weights**2 / spare).sum(-1) / blocks
    seen = _as_estimated(inverse, (weights**2 / spare**2).sum(-1) / blocks)
    within, between = 1 - (blocks >= FEWEST_NEIGHBOURS) * blocks / units, (blocks - 1) / units
    bias = within + between
    return Reference(
        bias**2 / (within**2 * seen + between**2 / (units - 1)),
        bias**2 / (within**2 * inverse + between / units),
        bias,
    )


def _as_estimated(inverse: Any, second: Any) -> Any:
    """One over Satterthwaite's degrees of freedom, which chance in the parts' shares raises.

    `inverse` sums each part's squared share over its degrees of freedom, and `second` over their
    square.
    """
    return (inverse + 2 * second) / (1 + 2 * inverse)


def kind_of_reference(design: designs.AllocatedDesign, estimator: Any) -> str | None:
    """`"blocks"`, `"tuples"`, `"contrast_pairs"` or `"cells"`; None for a normal reference."""
    if estimator is None and isinstance(design, designs.BalancedTuples):
        estimator = "cross_fitted"
    chosen = None if estimator is None else estimators.as_estimator(estimator)
    chosen = chosen.base if isinstance(chosen, estimators.CrossFitted) else chosen
    if isinstance(chosen, estimators.FixedEffects):
        return "blocks" if chosen.small_sample else None
    if not isinstance(chosen, estimators.Blocked):
        return "contrast_pairs" if isinstance(chosen, estimators.ContrastPairs) else None
    if chosen.variance == "contrast_pairs":
        return "contrast_pairs"
    is_matched = isinstance(design, designs.MatchedDesign)
    return "tuples" if is_matched and design.allocation.per_arm.min() == 1 else "cells"
