"""The covariance of the arm means, and what it gives for a contrast.

It is a sum of terms of the form `rows' rows + diag(diagonal)`. That is positive semidefinite, does
not cancel in float32, and gives a contrast's variance with no arms-by-arms matrix.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from jaxtuples._kernels.linear import long_sums, matmul, safe_divide, safe_sqrt
from jaxtuples._messages.status import Status
from jaxtuples.contrasts import Contrast
from jaxtuples.estimators._base._estimator import Estimate, Scatter

MOST_CONTRASTS_WITH_COVARIANCE = 256
_MOST_ARMS_WITH_LOADINGS = 4096
_LONG_ROW = 2**16  # From here on, rows go through a contrast one by one, to stay in the cache.


class Term(NamedTuple):
    """One independently estimated part of the covariance.

    `df` is None for a normal reference. A diagonal on its own has one for each arm.
    """

    rows: Float[Array, "_ arms"] | None = None
    diagonal: Float[Array, " arms"] | None = None
    df: Float[ArrayLike, "#arms"] | None = None

    def times(self, factor: Float[ArrayLike, ""]) -> "Term":
        """This term scaled. A factor of 0 turns it off under `jit`."""
        rows = None if self.rows is None else self.rows * jnp.sqrt(factor)
        return Term(rows, None if self.diagonal is None else self.diagonal * factor, self.df)

    def variance(self, contrast: Contrast) -> Float[Array, " contrasts"]:
        """This term's part of each contrast's variance."""
        if self.rows is None:
            assert self.diagonal is not None
            return contrast.squared(self.diagonal)
        squares = _sum_of_squares(contrast, self.rows)
        return squares if self.diagonal is None else squares + contrast.squared(self.diagonal)

    def covariance(self, contrast: Contrast) -> Float[Array, "contrasts contrasts"]:
        """This term's part of their covariance."""
        if self.rows is None:
            assert self.diagonal is not None
            return contrast.sandwich(self.diagonal)
        applied = contrast(self.rows)
        products = matmul(applied.T, applied)
        return products if self.diagonal is None else products + contrast.sandwich(self.diagonal)

    def inverse_df(self, contrast: Contrast) -> Float[ArrayLike, "#contrasts"]:
        """One over the degrees of freedom of `variance`."""
        assert self.df is not None
        if self.rows is not None or self.diagonal is None:
            return 1 / self.df
        relative = safe_divide(self.diagonal, self.diagonal.max())
        return safe_divide(contrast.quartic(relative**2 / self.df), contrast.squared(relative) ** 2)


class Spread(NamedTuple):
    """The terms of the covariance, and any others that a joint test takes in their place."""

    terms: tuple[Term, ...]
    joint: tuple[Term, ...] | None = None
    status: Int[ArrayLike, ""] = Status.OK

    @property
    def joint_terms(self) -> tuple[Term, ...]:
        """The terms for a joint test."""
        return self.terms if self.joint is None else self.joint

    @property
    def rows(self) -> tuple[Float[Array, "_ arms"], ...]:
        """Those of the terms that have any."""
        return tuple(term.rows for term in self.terms if term.rows is not None)

    @property
    def diagonal(self) -> Float[Array, " arms"] | None:
        """The sum of the terms' diagonals."""
        parts = [term.diagonal for term in self.terms if term.diagonal is not None]
        return sum(parts[1:], parts[0]) if parts else None

    @property
    def degrees(self) -> tuple[Float[ArrayLike, "#arms"], ...] | None:
        """Each term's degrees of freedom, or None for a normal reference."""
        return tuple(term.df for term in self.terms if term.df is not None) or None

    def estimate(self, values: Float[Array, " contrasts"], contrast: Contrast) -> Estimate:
        """`values`, the contrast of the arm means, with their errors."""
        parts = [term.variance(contrast) for term in self.terms]
        variance = sum(parts[1:], parts[0])
        covariance = df = scatter = None
        if self.terms[0].df is not None:  # Welch and Satterthwaite's approximation.
            inverse = sum(
                safe_divide(part, variance) ** 2 * term.inverse_df(contrast)
                for part, term in zip(parts, self.terms, strict=True)
            )
            df = (1 / jnp.where(variance > 0, inverse, 1)).astype(variance.dtype)
        if len(values) <= MOST_CONTRASTS_WITH_COVARIANCE:
            covariance = jnp.stack([term.covariance(contrast) for term in self.terms]).sum(0)
            if df is not None:
                pieces = [term.covariance(contrast) for term in self.joint_terms]
                scatter = scatter_of(self.joint_terms, pieces, contrast)
        status = jnp.int32(self.status)
        return Estimate(values, safe_sqrt(variance), df, covariance, status, scatter)


def scatter_of(
    terms: Sequence[Term],
    covariances: Sequence[Float[Array, "contrasts contrasts"]],
    contrast: Contrast,
) -> Scatter:
    """Sort terms by how they vary. A diagonal may have a row for each contrast."""
    free, shaped, loadings = [], [], []
    for term, covariance in zip(terms, covariances, strict=True):
        df = jnp.asarray(term.df, covariance.dtype)
        if term.diagonal is None:
            free.append((covariance, df))
        elif term.rows is not None:
            shaped.append((covariance, df))
        elif (arms := contrast.shape[1]) > _MOST_ARMS_WITH_LOADINGS:
            shaped.append((covariance, df.mean() * arms))
        else:
            loading = contrast.matrix.astype(df.dtype) * safe_sqrt(term.diagonal)
            loadings.append((loading, jnp.broadcast_to(df, arms)))
    return Scatter(jnp.stack(covariances).sum(0), tuple(free), tuple(shaped), tuple(loadings))


def _sum_of_squares(
    contrast: Contrast, rows: Float[Array, "rows arms"]
) -> Float[Array, " contrasts"]:
    if rows.shape[1] < _LONG_ROW:
        return long_sums(contrast(rows).T ** 2)
    start = jnp.zeros(contrast.shape[0], rows.dtype)
    return jax.lax.scan(lambda total, row: (total + contrast(row) ** 2, None), start, rows)[0]
