"""Every effect of a fully blocked factorial, straight from its table of outcomes."""

from collections.abc import Sequence
from typing import Literal

import equinox as eqx
from jaxtyping import Array, ArrayLike, Float

from jaxtuples._checking.shapes import floating, one_of
from jaxtuples._compiling import lenient
from jaxtuples.contrasts import Contrast, FactorsLike, factorial
from jaxtuples.designs import Allocation
from jaxtuples.estimators._base import Estimate, block_means, combine, with_status
from jaxtuples.estimators._formulas._contrast_pairs import ContrastPairs
from jaxtuples.estimators._formulas._tuples import NeighbourEstimator, Tuples

_VARIANCES = {"tuples": Tuples(), "contrast_pairs": ContrastPairs()}


class FactorialEffects(Estimate):
    """An `Estimate` whose `names` are made on demand."""

    names: Sequence[str] = eqx.field(static=True, kw_only=True)


@lenient
def factorial_effects(
    table: Float[ArrayLike, "blocks arms *replicates"],
    *,
    order: int | None = None,
    variance: Literal["tuples", "contrast_pairs"] = "tuples",
    factors: FactorsLike | None = None,
) -> FactorialEffects:
    """Every main effect and interaction of a fully blocked factorial, from its table of outcomes.

    The effects are those of `contrasts.factorial`. No matrix of weights is formed, so $N$ units and
    $K$ factors take time of order $N K$ and memory of order $N$.

    Args:
        table: Of shape (blocks, arms), where `table[j, d]` is the outcome of arm `d` in block `j`.
            The blocks must be in matched order. A third axis may hold each arm's replicates.
        order: The most factors in an effect. By default there is no limit.
        variance: `"tuples"` for that of `estimators.Tuples`, or `"contrast_pairs"` for that of
            `estimators.ContrastPairs`, which keeps its level with many arms.
        factors: The factors, as for `contrasts.factorial`. By default they have two levels each.

    Returns:
        An `estimators.Estimate` that also has the effects' `names`.

    Example:
        ```python
        import numpy as np
        import jaxtuples as jt

        table = np.random.default_rng(0).normal(size=(10, 4)) + [0, 0, 1, 1]
        fit = jt.factorial_effects(table, factors=["price", "ads"])
        print(fit.names, fit.estimate, fit.std_error)
        ```
    """
    table = floating(table)
    one_of("variance", variance, _VARIANCES)
    arms = table.shape[1] if table.ndim in (2, 3) else 0
    if factors is None and (arms.bit_count() != 1 or arms < 2):
        raise ValueError(
            "The table must have shape (blocks, 2**K) or (blocks, 2**K, replicates), not "
            f"{table.shape}. For other levels, give factors as a mapping."
        )
    contrast = factorial(arms.bit_length() - 1 if factors is None else factors, order=order)
    if contrast.shape[1] != arms:
        raise ValueError(
            f"These factors have {contrast.shape[1]} arms, but the table has shape {table.shape}. "
            "Give names for all its factors, and a column for each arm."
        )
    fit = _effects(table, contrast, _VARIANCES[variance])
    return FactorialEffects(**vars(fit), names=contrast.names)


@eqx.filter_jit
def _effects(
    table: Float[Array, "blocks arms ..."], contrast: Contrast, estimator: NeighbourEstimator
) -> Estimate:
    allocation = Allocation.of(table.shape[1], table.shape[2] if table.ndim == 3 else 1)
    means = block_means(table.reshape(len(table), allocation.size), allocation)
    return with_status(combine(means, estimator.table_spread(means, allocation), contrast))
