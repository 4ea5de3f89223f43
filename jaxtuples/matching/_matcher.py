"""Blocks from covariates."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxtuples._checks import block_count, covariate_matrix, is_traced, one_per_unit, whole_number
from jaxtuples._kernels.indexing import take
from jaxtuples._kernels.sorting import argsort


def blocks(
    x: Float[ArrayLike, "units ..."], size: int, *, strata: Int[ArrayLike, " units"] | None = None
) -> Int[Array, "blocks size"]:
    """Unit indices in blocks of `size`; blocks 0 and 1 are close, then 2 and 3, and so on."""
    x = covariate_matrix(x)
    block_count(len(x), whole_number("size", size))
    if strata is not None:
        strata = stratum_codes(strata, size)
        one_per_unit("strata", strata, len(x))
    if x.shape[1] != 1:
        raise ValueError(f"Sorting needs one covariate, not {x.shape[1]}.")
    order = argsort(x[:, 0])
    if strata is not None:
        order = take(order, argsort(take(strata, order)))
    return order.reshape(-1, size)


def stratum_codes(strata: Any, size: int = 1) -> Int[Array, " units"]:
    """Known labels of any type as 0, 1, ..., each stratum filling whole blocks of `size`."""
    if is_traced(strata):
        return strata
    labels, codes, counts = np.unique(strata, return_inverse=True, return_counts=True)
    if (uneven := np.flatnonzero(counts % size)).size:
        raise ValueError(
            f"Stratum {labels[uneven[0]].item()!r} has {counts[uneven[0]]} units, which cannot be "
            f"divided into blocks of {size}. Merge strata or set the leftover units aside."
        )
    return jnp.asarray(codes, jnp.int32)
