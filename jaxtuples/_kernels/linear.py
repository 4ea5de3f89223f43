"""Products, scaling and least squares that tolerate constant and collinear columns."""

import functools

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from jaxtuples._kernels.batching import sequential_on_cpu
from jaxtuples._system.platforms import by_platform

_LONGEST_PRODUCT, _SHORT_ROW = 2**16, 8


def matmul(left: Float[ArrayLike, "..."], right: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
    """A product in full precision; accelerators would otherwise use TF32 or bfloat16."""
    return jnp.matmul(left, right, precision=lax.Precision.HIGHEST)


def column_means(table: Float[Array, "rows columns"]) -> Float[Array, " columns"]:
    """`table.mean(0)`, as a product: XLA's CPU reduction is slow over a few long columns."""
    if len(table) > _LONGEST_PRODUCT:  # A reduction adds in a tree, and so keeps its digits.
        return table.mean(0)
    return matmul(jnp.ones(len(table), table.dtype), table) / len(table)


def long_sums(table: Float[Array, "rows columns"]) -> Float[Array, " rows"]:
    """`table.sum(1)` as a product, for long rows. Unlike `column_means`, it transposes nothing."""
    if table.shape[1] > _LONGEST_PRODUCT:
        return table.sum(1)
    return matmul(table, jnp.ones(table.shape[1], table.dtype))


def row_sums(table: Float[Array, "*rows columns"]) -> Float[Array, "*rows"]:
    """`table.sum(-1)`. Over a few columns, XLA's CPU reduction is much slower than adding them."""
    if table.shape[-1] > _SHORT_ROW:
        return table.sum(-1)
    return functools.reduce(jnp.add, jnp.unstack(table, axis=-1))


def safe_divide(top: Float[ArrayLike, "..."], bottom: Float[Array, "..."]) -> Float[Array, "..."]:
    """`top / bottom`, and 0 with a finite gradient where `bottom` is 0."""
    return jnp.where(bottom == 0, 0, top / jnp.where(bottom == 0, 1, bottom))


def safe_sqrt(values: Float[Array, "..."]) -> Float[Array, "..."]:
    """The square root, with a gradient of 0 at 0."""
    return jnp.where(values <= 0, 0, jnp.sqrt(jnp.where(values <= 0, 1, values)))


def centre(columns: Float[Array, "n ..."]) -> Float[Array, "n ..."]:
    """Columns less their means. A constant column gives exact zeros."""
    shifted = columns - columns[0]
    return shifted - shifted.mean(0)


def standardize(columns: Float[Array, "n ..."]) -> Float[Array, "n ..."]:
    """Columns with mean 0 and variance 1 (divisor n); constant columns become 0."""
    return safe_divide(centre(columns), deviations(columns))


def deviations(columns: Float[Array, "n ..."]) -> Float[Array, "..."]:
    """Each column's standard deviation (divisor n)."""
    centred = centre(columns)
    # Scale before squaring, so that neither tiny nor huge columns leave the float range.
    largest = lax.stop_gradient(jnp.abs(centred).max(0))
    return largest * safe_sqrt(jnp.mean(safe_divide(centred, largest) ** 2, 0))


def rank_tolerance(values: Float[Array, "..."]) -> float:
    """The share of the largest singular value below which a direction is rounding error."""
    return float(jnp.finfo(values.dtype).eps) ** 0.6


def whiten(columns: Float[Array, "n p"]) -> tuple[Float[Array, "n p"], Int[Array, ""]]:
    """Columns with the same span and variance 1 in each of its directions, and their rank.

    Euclidean distance between the new rows is Mahalanobis distance between the old. The map is
    the symmetric one, which does not depend on the signs that an SVD happens to choose. It
    counts as a constant in a gradient.
    """
    scaled = standardize(columns)
    root, rank = _inverse_root(scaled)
    return matmul(scaled, root), rank  # Unlike an SVD's left vectors, this keeps equal rows equal.


def least_squares(x: Float[Array, "n p"], y: Float[Array, " n"]) -> Float[Array, " p"]:
    """The slopes of `y` on a constant and `x`; collinear columns share theirs."""
    return regress(x, y, at=x[0])[0]


def regress(
    x: Float[Array, "n p"], y: Float[Array, " n"], *, at: Float[Array, " p"]
) -> tuple[Float[Array, " p"], Float[Array, ""], Int[Array, ""]]:
    """`least_squares`, with `at' inv(x'x) at` for the centred `x`, and the rank of that."""
    x = lax.stop_gradient(x)
    scaled, scales = standardize(x), deviations(x)
    root, rank = _inverse_root(scaled)
    slopes = matmul(root, matmul(centre(y), matmul(scaled, root))) / len(y)
    distance = (matmul(root, safe_divide(at, scales)) ** 2).sum() / len(y)
    return safe_divide(slopes, scales), distance, rank


@jax.jit
def _inverse_root(scaled: Float[Array, "n p"]) -> tuple[Float[Array, "p p"], Int[Array, ""]]:
    """The correlation matrix to the power -1/2 on its range, and its rank."""
    if scaled.shape[1] == 1:
        return jnp.ones((1, 1), scaled.dtype), jnp.any(scaled != 0).astype(int)
    spread, axes = by_platform(lax.stop_gradient(scaled), cpu=_svd, default=_svd_by_eigh)
    kept = spread > rank_tolerance(scaled) * spread[0]
    scale = safe_divide(len(scaled) ** 0.5, jnp.where(kept, spread, 0))
    return matmul(axes.T * scale, axes), kept.sum()


def _svd(table: Float[Array, "n p"]) -> tuple[Float[Array, " k"], Float[Array, "k p"]]:
    """The singular values, largest first, and the right singular vectors."""
    # A batched LAPACK call would keep `simulate` to one launch at a time.
    return sequential_on_cpu(lambda a: tuple(jnp.linalg.svd(a, full_matrices=False)[1:]), table)


def _svd_by_eigh(table: Float[Array, "n p"]) -> tuple[Float[Array, " k"], Float[Array, "k p"]]:
    """The same from small symmetric problems. cuSOLVER would take a batch of SVDs one by one.

    The Gram matrix has only half the digits, but enough to make the columns nearly orthonormal. A
    second one then gives a square root `R` of the first with all of them. The eigenvectors of
    `[[0, R], [R', 0]]` are pairs of singular vectors.
    """
    width = table.shape[1]
    squares, turn = jnp.linalg.eigh(matmul(table.T, table))
    lengths = jnp.sqrt(squares.clip(min=jnp.finfo(table.dtype).eps * squares[-1]))
    even = matmul(table, safe_divide(turn, lengths))
    squares, second_turn = jnp.linalg.eigh(matmul(even.T, even))
    root = matmul((second_turn * safe_sqrt(squares)).T, (turn * lengths).T)
    zeros = jnp.zeros_like(root)
    spread, pairs = jnp.linalg.eigh(jnp.block([[zeros, root], [root.T, zeros]]))
    count = min(table.shape)
    return spread[::-1][:count], 2**0.5 * pairs[width:, ::-1].T[:count]
