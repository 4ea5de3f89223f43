"""Slopes learnt within blocks, on all the folds of the blocks but one."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxtuples._kernels.batching import sequential_on_cpu
from jaxtuples._kernels.linear import matmul, rank_tolerance, row_sums, safe_divide
from jaxtuples._kernels.sweep import sweep_inverse
from jaxtuples.designs import Allocation

_FOLDS = 5
_CAUTION = 1.5  # How many times its noise a term's fit must exceed to count at all.
_MOST_ARMS_WITH_OWN_SLOPES = 7


def codings(arms: int) -> Float[np.ndarray, "terms arms"]:
    """How each term's slopes enter each arm: a common term, and then how the arms differ.

    A few arms each get their own slopes. Of more, the main effects of a 2**K factorial do.
    """
    arm = np.arange(arms)
    if arms.bit_count() == 1:
        is_few = arms <= _MOST_ARMS_WITH_OWN_SLOPES
        effects = arm if is_few else np.r_[0, 2 ** np.arange(arms.bit_length() - 1)]
        return 1.0 - 2 * (np.bitwise_count(effects[:, None] & arm) % 2)
    later = arm[1 : arms if arms <= _MOST_ARMS_WITH_OWN_SLOPES else 1, None]
    helmert = ((arm == later) * later - (arm < later)) * np.sqrt(arms / (later * (later + 1)))
    return np.vstack([np.ones(arms), helmert])


class _Geometry(NamedTuple):
    """What each regression knows before it sees the outcomes. Columns go term by term."""

    inverse: Float[Array, "folds columns columns"]
    own: Float[Array, "folds terms p p"]  # Each term's own part of the Gram matrix.
    arm_means: Float[Array, "folds arms columns"]
    exposure: Float[Array, "folds terms units"]  # Squared errors times this are the noise in a fit.


def held_out_fits(
    x: Float[Array, "blocks size p"],
    y: Float[Array, "blocks size"],
    weights: Float[Array, "blocks size"],
    coding: Float[Array, "terms arms"],
    allocation: Allocation,
) -> Float[Array, "blocks size terms"]:
    """Each term's slopes times each unit's covariates, with slopes from the other folds.

    They are those of least squares with the blocks' and the arms' means taken out, each term's
    shrunk by the share of its fit that is noise.
    """
    blocks, folds = len(x), min(_FOLDS, len(x) // 2)

    def dealt(table: Array) -> Array:
        """Pairs of neighbours go to the folds in turn, which end in blocks of no weight."""
        table = jnp.pad(table, [(0, -blocks % (2 * folds))] + [(0, 0)] * (table.ndim - 1))
        pairs = table.reshape(-1, folds, 2, *table.shape[1:])
        return pairs.swapaxes(0, 1).reshape(folds, -1, *table.shape[1:])

    own_x, y, weights = map(dealt, (x, y, weights))
    y, levels = _within(y, weights), allocation.repeat(coding)
    # One replication's columns fit in the cache, and a batch of them does not.
    known = sequential_on_cpu(functools.partial(_geometry, allocation), own_x, weights, levels)
    arm_totals = _others(_by_arm(weights * y, allocation))
    coded = (weights * y).reshape(folds, 1, -1) * jnp.tile(levels, y.shape[1])
    moments = _others(matmul(coded, lax.collapse(own_x, 1, 3)))
    moments = moments.reshape(folds, -1) - _einsum("fa,fac->fc", arm_totals, known.arm_means)
    slopes = _einsum("fcd,fd->fc", known.inverse, moments)
    arm_levels = safe_divide(arm_totals, _others(_by_arm(weights, allocation)))
    arm_levels -= _einsum("fac,fc->fa", known.arm_means, slopes)
    slopes = slopes.reshape(folds, len(coding), -1)
    every_x, every_y, every_weight = (lax.collapse(each, 0, 2) for each in (own_x, y, weights))

    def noise_in(fold: tuple[Array, Array, Array]) -> Float[Array, " terms"]:
        fitted = row_sums(every_x * matmul(levels.T, fold[0]))
        errors = every_y - _within(fitted, every_weight) - allocation.repeat(fold[1])
        return matmul(fold[2], errors.ravel() ** 2)

    # All the folds at once would be arrays of many axes: see `MANY_AXES`.
    noise = lax.map(noise_in, (slopes, arm_levels, known.exposure))
    fit = _einsum("ftp,ftpq,ftq->ft", slopes, known.own, slopes)
    slopes *= jnp.maximum(1 - _CAUTION * safe_divide(noise, fit), 0)[..., None]
    # One product for each fold, since one for each block would be slow where they are small.
    fits = matmul(lax.collapse(own_x, 1, 3), slopes.mT).reshape(
        folds, -1, 2 * x.shape[1] * len(coding)
    )
    return fits.swapaxes(0, 1).reshape(-1, x.shape[1], len(coding))[:blocks]


def _geometry(
    allocation: Allocation,
    x: Float[Array, "folds blocks size p"],
    weights: Float[Array, "folds blocks size"],
    levels: Float[Array, "terms size"],
) -> _Geometry:
    (folds, blocks, size, width), terms = x.shape, len(levels)
    columns = levels[None, :, None, None] * jnp.moveaxis(x, 3, 1)[:, None]
    columns = _within(columns.reshape(folds, -1, blocks, size), weights[:, None])
    weighted, mass = columns * weights[:, None], _others(_by_arm(weights, allocation))
    totals = _others(_by_arm(weighted, allocation))
    means = safe_divide(totals, mass[:, None])
    gram = _others(_einsum("fcbs,fdbs->fcd", weighted, columns)) - matmul(totals, means.mT)
    ridge = rank_tolerance(x) * mass.sum(1)[:, None, None] * jnp.eye(terms * width, dtype=x.dtype)
    inverse = sweep_inverse(gram + ridge)

    def own(matrix: Array) -> Float[Array, "folds terms p p"]:
        return jnp.einsum("ftptq->ftpq", matrix.reshape(folds, terms, width, terms, width))

    units = _others((weights > 0).sum((1, 2), dtype=x.dtype))
    spent = _others((weights > 0).any(2).sum(1, dtype=x.dtype)) + allocation.arms - 1
    spare = units - spent - (gram * inverse).sum((1, 2))
    reach = (weighted * columns).reshape(folds, terms, width, -1).sum(2)
    scale = (own(gram) * own(inverse)).sum((2, 3)) * (units / jnp.maximum(spare, 1))[:, None]
    scale = safe_divide(scale, _others(reach.sum(2)))[:, :, None, None]
    is_training = 1 - np.eye(folds, dtype=x.dtype)[:, None, :, None]
    exposure = scale * is_training * (reach * weights.reshape(folds, 1, -1)).swapaxes(0, 1)
    inverse *= spare[:, None, None] > 2  # With no errors left to judge a fit by, there is none.
    return _Geometry(inverse, own(gram), means.mT, exposure.reshape(folds, terms, -1))


def _within(values: Float[Array, "... size"], weights: Float[Array, "... size"]) -> Array:
    """Less the weighted mean of each block."""
    return values - safe_divide(row_sums(weights * values), row_sums(weights))[..., None]


def _by_arm(values: Float[Array, "... blocks size"], allocation: Allocation) -> Array:
    return allocation.total(values.sum(-2))


def _others(by_fold: Float[Array, "folds ..."]) -> Float[Array, "folds ..."]:
    return by_fold.sum(0) - by_fold


def _einsum(subscripts: str, *operands: Any) -> Array:
    return jnp.einsum(subscripts, *operands, precision=lax.Precision.HIGHEST)
