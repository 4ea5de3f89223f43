"""A smooth relaxation of matching."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxtuples._checking.shapes import covariate_matrix, floating, is_traced, whole_number
from jaxtuples._compiling import lenient
from jaxtuples._kernels.mates import STEPS, TEMPERATURE, soft_mates, spread_among_mates
from jaxtuples.contrasts import ContrastLike, as_contrast
from jaxtuples.designs import Allocation, Arms
from jaxtuples.dgps import Process
from jaxtuples.matching import embed
from jaxtuples.theory import Moments, Units, shares_of

_MOST_UNITS = 8192


@lenient
def soft_blocks(
    x: Float[ArrayLike, "units ..."],
    size: int,
    *,
    temperature: Float[ArrayLike, ""] = TEMPERATURE,
    steps: int = STEPS,
    blocks: Int[ArrayLike, "blocks size"] | None = None,
) -> Float[Array, "units units"]:
    """A smooth stand-in for matching, which `jax.grad` can differentiate.

    Sharing a block is mutual, and each unit has `size - 1` block-mates in all. Subject to that, the
    total squared Euclidean distance between mates is least, less `temperature` times the entropy.

    Real blocks also make mates of a unit's mates. So at zero temperature this is ordinary matching
    where the units fall into clear blocks, and elsewhere up to a quarter closer than blocks can be.

    Args:
        x: The covariates of up to 8,192 units, of shape (units,) or (units, covariates).
        size: The number of units in a block.
        temperature: How smooth it is, in units of a typical squared distance to a mate, so the
            scale of `x` does not matter.
        steps: The number of iterations. Low temperatures need more: about `5 / temperature`.
        blocks: Blocks from `matching.blocks`. A penalty on leaving them then grows as the
            temperature falls, and the limit is exactly those blocks.

    Returns:
        For each two units, the degree from 0 to 1 to which they share a block.
    """
    x, size = covariate_matrix(x), whole_number("size", size, least=2)
    if not size < len(x) <= _MOST_UNITS:
        raise ValueError(
            f"The relaxation needs more units than one block and at most {_MOST_UNITS:,}, not "
            f"{len(x):,}. For more, average a loss over batches."
        )
    if not is_traced(temperature) and not float(np.asarray(temperature)) > 0:
        raise ValueError(f"temperature must be positive, not {temperature!r}.")
    if blocks is not None and (np.shape(blocks)[1:] != (size,) or np.size(blocks) != len(x)):
        raise ValueError(f"blocks must hold the {len(x)} units in rows of {size}.")
    hard = None if blocks is None else jnp.asarray(blocks)
    return soft_mates(x, size - 1, floating(temperature), whole_number("steps", steps), hard)


@lenient
def relaxed_variance(
    dgp: Process,
    contrast: ContrastLike,
    *,
    covariates: Units,
    embedding: Any = None,
    arms: Arms | None = None,
    replicates: int = 1,
    **options: Any,
) -> Float[Array, "contrasts contrasts"]:
    """`theory.variance_given_blocks`, with `soft_blocks` in place of real ones.

    It is differentiable in the process and in `embedding`. Further `options` go to `soft_blocks`.

    Args:
        dgp: The process.
        contrast: The effects to estimate.
        covariates: The units to match: an array with a row for each, a `Population` or a `Sample`.
        embedding: What to match on: weights, a matrix, or an Equinox module that maps one unit's
            covariates to features.
        arms: Each arm's count in a block, such as (2, 1, 1); by default one each.
        replicates: How many times a block holds each of those.
    """
    allocation = allocation_for(dgp, arms, replicates)
    moments, contrast = Moments.of(dgp, covariates), as_contrast(contrast, dgp.arms)
    embedding = embedding if embedding is None or callable(embedding) else floating(embedding)
    sharing = soft_blocks(embed(moments.covariates, embedding), allocation.size, **options)
    unmatched, shares = spread_among_mates(sharing, moments.signal.values), shares_of(allocation)
    excess = contrast.sandwich(jnp.diag(unmatched) / shares) - contrast(contrast(unmatched).T)
    return moments.variance(contrast, shares, None) + excess / dgp.arms


def allocation_for(dgp: Process, arms: Arms | None, replicates: int) -> Allocation:
    """By default, each of the process's arms once."""
    allocation = Allocation.of(dgp.arms if arms is None else arms, replicates)
    if allocation.arms != dgp.arms:
        raise ValueError(f"arms gives {allocation.arms} arms, but the process has {dgp.arms}.")
    return allocation
