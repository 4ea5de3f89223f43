"""Every effect of a fully blocked factorial, straight from its table of outcomes."""

from collections.abc import Sequence
from typing import Literal

import equinox as eqx
from jaxtyping import Array, ArrayLike, Float

from jaxtuples._checks import floating, one_of
from jaxtuples._compiling import lenient
from jaxtuples.contrasts import Contrast, factorial
from jaxtuples.designs import Allocation
from jaxtuples.estimators._contrast_pairs import ContrastPairs
from jaxtuples.estimators._estimator import Estimate, with_status
from jaxtuples.estimators._means import block_means, combine
from jaxtuples.estimators._tuples import NeighbourEstimator, Tuples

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
    factors: Sequence[str] | None = None,
) -> FactorialEffects:
    """All `2**K - 1` effects, or those of up to `order` factors, by Walsh-Hadamard transform.

    `table[j, d]` is the outcome of arm `d` in block `j`, with blocks in matched order. A third
    axis holds replicates. Time is `O(units * K)` and memory `O(units)`.
    """
    table = floating(table)
    if table.ndim not in (2, 3) or table.shape[1].bit_count() != 1 or table.shape[1] < 2:
        raise ValueError(
            "The table must have shape (blocks, 2**K) or (blocks, 2**K, replicates), not "
            f"{table.shape}."
        )
    one_of("variance", variance, _VARIANCES)
    count = table.shape[1].bit_length() - 1
    if factors is not None and len(factors) != count:
        raise ValueError(f"The table has {count} factors, so give {count} names, not {factors!r}.")
    contrast = factorial(count if factors is None else factors, order=order)
    fit = _effects(table, contrast, _VARIANCES[variance])
    return FactorialEffects(**vars(fit), names=contrast.names)


@eqx.filter_jit
def _effects(
    table: Float[Array, "blocks arms ..."], contrast: Contrast, estimator: NeighbourEstimator
) -> Estimate:
    allocation = Allocation.of(table.shape[1], table.shape[2] if table.ndim == 3 else 1)
    means = block_means(table.reshape(len(table), allocation.size), allocation)
    return with_status(combine(means, estimator.table_spread(means, allocation), contrast))
