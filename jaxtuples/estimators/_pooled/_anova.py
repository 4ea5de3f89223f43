"""The table of sums of squares, and the F test of each term."""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxtuples._kernels.distributions import f_tail
from jaxtuples._kernels.linear import matmul, rank_tolerance, safe_divide
from jaxtuples.estimators._pooled._fit import Fit


class Anova(eqx.Module):
    """An analysis of variance, in which each term is adjusted for the blocks and all other terms.

    A `PooledEstimate` holds one. There is one level of error, or two in a split plot.

    Attributes:
        terms: The terms' names, with any covariates first.
        df: Each term's degrees of freedom. They count only what the data can show of it, and are 0
            if the data show nothing.
        sum_of_squares: That of each term.
        statistic: Each term's F statistic, which can be used where `df` and `denominator_df` are
            both positive.
        denominator_df: The degrees of freedom of the error that each term is tested against.
        p_value: That of each F test.
        level: Each term's level of error, which is 0 for the units and 1 for whole clusters.
        error_df: The degrees of freedom of each level's error.
        error_variance: The mean square of each level's error.
        is_lenth: Whether each level's error is Lenth's, because no residuals were left.
        block_df: The degrees of freedom of the blocks.
        block_sum_of_squares: That of the blocks, which are adjusted for nothing.
    """

    terms: tuple[str, ...] = eqx.field(static=True)
    df: Float[Array, " terms"]
    sum_of_squares: Float[Array, " terms"]
    statistic: Float[Array, " terms"]
    denominator_df: Float[Array, " terms"]
    p_value: Float[Array, " terms"]
    level: Int[Array, " terms"]
    error_df: Float[Array, " levels"]
    error_variance: Float[Array, " levels"]
    is_lenth: Bool[Array, " levels"]
    block_df: Float[Array, ""]
    block_sum_of_squares: Float[Array, ""]

    @classmethod
    def _of(cls, fit: Fit, terms: Sequence[tuple[str, list[int]]]) -> "Anova":
        """For terms given by their coefficients."""
        names, members = zip(*terms, strict=True)
        longest = max(map(len, members))
        index = np.array([[*each, *[-1] * (longest - len(each))] for each in members], np.int32)
        variances, degrees, is_lenth = (
            jnp.stack([getattr(level, name) for level in fit.levels])
            for name in ("variance", "df", "is_lenth")
        )
        products = jnp.stack([matmul(level.root, level.root.T) for level in fit.levels])
        tolerance = rank_tolerance(products)

        def test(own: Int[Array, " longest"]) -> tuple[Array, ...]:
            square, is_real = (own[:, None], own), (own[:, None] >= 0) & (own >= 0)
            lost, axes = _eigh(jnp.where(is_real, fit.lost[square], jnp.eye(longest, dtype=bool)))
            is_shown = lost < tolerance
            axes *= is_shown
            parts = matmul(axes.T, matmul(products[:, *square], axes))
            traces = jnp.trace(parts, axis1=1, axis2=2)
            is_needed = traces > tolerance * traces.sum()
            gap, df = matmul(fit.coefficients[own], axes), is_shown.sum(dtype=lost.dtype)
            # Relative to the largest, so that an error of zero leaves the others their digits.
            largest = (variances * is_needed).max()
            relative = is_needed * jnp.maximum(safe_divide(variances, largest), tolerance)
            weighted = parts * relative[:, None, None]
            inverse = _inverse(weighted.sum(0), is_shown)
            statistic = matmul(gap, matmul(inverse, gap)) / jnp.maximum(df, 1)
            statistic /= jnp.where((largest == 0) & (statistic == 0), 1, largest)
            shares = safe_divide((inverse * weighted).sum((1, 2)), df)
            bottom = safe_divide(1, safe_divide(shares**2, degrees).sum())
            bottom *= ~(is_needed & (degrees == 0)).any()
            if len(parts) > 1:
                inverse = _inverse(parts.sum(0), is_shown)
            else:
                inverse *= relative[0]
            squares = matmul(gap, matmul(inverse, gap))
            return df, squares, statistic, bottom, (len(parts) - 1) * is_needed[-1]

        df, squares, statistic, bottom, level = jax.vmap(test)(jnp.asarray(index))
        statistic = jnp.where(bottom > 0, statistic, 0)
        p_value = f_tail(statistic, jnp.maximum(df, 1), jnp.where(bottom > 0, bottom, 1))
        errors = degrees, variances, is_lenth, fit.block_df, fit.block_squares
        return cls(names, df, squares, statistic, bottom, p_value, level, *errors)


def _eigh(square: Float[Array, "n n"]) -> tuple[Float[Array, " n"], Float[Array, "n n"]]:
    return (square[0], jnp.ones_like(square)) if len(square) == 1 else jnp.linalg.eigh(square)


def _inverse(square: Float[Array, "n n"], among: Bool[Array, " n"]) -> Float[Array, "n n"]:
    """Of a matrix that is zero outside the rows and columns `among`."""
    filled = square + jnp.diag(~among)
    return 1 / filled if len(square) == 1 else jnp.linalg.inv(filled)
