"""Lenth's (1989) pseudo standard error, for a two-level factorial that leaves no error."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxtuples._kernels.linear import matmul, rank_tolerance, safe_divide, safe_sqrt
from jaxtuples.estimators._pooled._fit import Fit, Level

FEWEST_EFFECTS = 6


def with_lenth(fit: Fit, effects: int) -> Fit:
    """`fit`, with Lenth's error at each level that has none, if its effects are uncorrelated.

    The first `effects` coefficients are those of the factorial.
    """
    tolerance = rank_tolerance(fit.lost)
    is_estimable = jnp.diag(fit.lost)[:effects] < tolerance

    def filled(level: Level) -> Level:
        products = matmul(level.root[:effects], level.root[:effects].T)
        is_own = is_estimable & (jnp.diag(products) > tolerance)
        scale = safe_divide(is_own, safe_sqrt(jnp.diag(products)))
        correlations = products * scale * scale[:, None] - jnp.diag(is_own)
        count = is_own.sum(dtype=scale.dtype)
        is_lenth = (level.df == 0) & (count >= FEWEST_EFFECTS) & (correlations**2 < tolerance).all()
        sizes = jnp.abs(fit.coefficients[:effects] * scale)
        error = 1.5 * _median(sizes, is_own & (sizes <= 2.5 * 1.5 * _median(sizes, is_own)))
        variance = jnp.where(is_lenth, error**2, level.variance)
        return Level(level.root, variance, jnp.where(is_lenth, count / 3, level.df), is_lenth)

    return fit._replace(levels=tuple(map(filled, fit.levels)))


def _median(sizes: Float[Array, " n"], among: Bool[Array, " n"]) -> Float[Array, ""]:
    ordered, count = jnp.sort(jnp.where(among, sizes, sizes.max())), among.sum()
    return (ordered[jnp.maximum(count - 1, 0) // 2] + ordered[count // 2]) / 2
