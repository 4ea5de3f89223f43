"""A few axes that carry a metric's distances, found without a matrix decomposition."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Float32, Int

from jaxtuples._kernels.fusion import unfused
from jaxtuples._kernels.indexing import take
from jaxtuples._kernels.linear import rank_tolerance, safe_divide
from jaxtuples._kernels.sorting import argsort

_MOST_BINS, _HASH_BITS = 256, 12
_MOST_FOR_ONE_WORD = 2048  # Among more units, two are too likely to share a signature.


class Axes(NamedTuple):
    """The units of `rows` along each axis, in the order in which the axes are best cut.

    `places` run from 0 to 1, over a range of `lengths`. An axis's extent is the length that its
    units would fill if they were evenly spread.
    """

    rows: Int[Array, " units"]
    places: Float32[Array, "axes units"]
    lengths: Float32[Array, " axes"]
    extents: Float32[Array, " axes"]


@jax.jit(static_argnames="metric")
def find_axes(x: Float[Array, "units p"], metric: str) -> Axes:
    """As many axes as it takes halvings to reach one unit, or else one for each covariate."""
    x = jnp.where(jnp.isfinite(x), x, 0).astype(jnp.promote_types(x.dtype, jnp.float32))
    # Every later sum and tie then meets the units in an order that depends on their values alone.
    signatures, digests = unfused(_signatures, unfused(_places, _columns(x)))
    rows = argsort(signatures if len(x) <= _MOST_FOR_ONE_WORD else digests)
    if len(x) > _MOST_FOR_ONE_WORD:
        rows = take(rows, argsort(take(signatures, rows)))
    scores = _orthogonal(_columns(take(x, rows)), min(x.shape[1], len(x).bit_length()), metric)
    places, lengths = unfused(_places, scores), jnp.ptp(scores, 1).astype(jnp.float32)
    filled = jax.vmap(_share_filled)(places)
    # Every strip must bridge the gaps and long tails of the later axes, so these go first.
    order = jnp.argsort(-lengths * (1 - filled) ** 2, stable=True)
    return Axes(rows, *(take(values, order) for values in (places, lengths, lengths * filled)))


def _columns(x: Float[Array, "units p"]) -> Float[Array, "p units"]:
    """`x.T`, with each column in one piece of memory, where sums over it are quick."""
    return unfused(lambda x: x.T.ravel(), x).reshape(x.shape[::-1])


def _places(table: Float[Array, "p units"]) -> Float32[Array, "p units"]:
    """Each row of the table, scaled to run from 0 to 1."""
    lowest, lengths = table.min(1, keepdims=True), jnp.ptp(table, 1, keepdims=True)
    return safe_divide(table - lowest, lengths).astype(jnp.float32).clip(0, 1)


def _signatures(places: Float32[Array, "p units"]) -> Int[Array, "2 units"]:
    """For each unit, its place along an irregular direction ending in a hash; and the whole hash.

    The hash tells apart units that are close, and the place keeps the order stable under rounding.
    """
    numbers = np.arange(1, len(places) + 1, dtype=np.uint32)[:, None]
    slants = (numbers + np.pi) ** -0.5
    along = (places * (2.0**31 * slants / slants.sum()).astype(np.float32)).astype(jnp.uint32)
    words = (places.view(jnp.uint32) + numbers * np.uint32(0x9E3779B1)) * np.uint32(0x85EBCA77)
    words = (words ^ words >> 15) * np.uint32(0xC2B2AE3D)
    along, digest = (values.sum(0, dtype=jnp.uint32) for values in (along, words ^ words >> 16))
    signature = along >> _HASH_BITS << _HASH_BITS | digest >> 32 - _HASH_BITS
    return jnp.stack([signature, digest]).view(jnp.int32)


def _orthogonal(
    columns: Float[Array, "p units"], count: int, metric: str
) -> Float[Array, "count units"]:
    """Gram-Schmidt with pivots: the widest column, then the widest of what it does not explain.

    Mahalanobis distance gives each variance 1. Euclidean distance gives each the variance that it
    explains in all the columns. Unlike a rotation, this leaves a discrete pivot discrete.
    """
    is_whitened = metric == "mahalanobis"
    columns = unfused(lambda columns: columns - columns[:, :1], columns)  # Constants become zeros.
    columns -= columns.mean(1, keepdims=True)
    columns = safe_divide(columns, jnp.abs(columns).max(1 if is_whitened else None, keepdims=True))
    squares = (columns**2).sum(1)
    scales = squares if is_whitened else squares.max()
    # Standardized columns tie; the tilt decides between them, so that rounding does not.
    tilt = 1 / (1 + jnp.arange(len(columns), dtype=columns.dtype) / 1e3)

    def next_axis(left: Array, _: None) -> tuple[Array, Array]:
        squares = (left**2).sum(1)
        shares = safe_divide(squares, scales)
        widest = (shares * tilt).argmax()
        pivot = jnp.where(shares[widest] > rank_tolerance(left) ** 2, left[widest], 0)
        slopes = safe_divide((left * pivot).sum(1), squares[widest])
        stretch = safe_divide(1, squares[widest]) if is_whitened else (slopes**2).sum()
        return left - slopes[:, None] * pivot, pivot * jnp.sqrt(stretch)

    return lax.scan(next_axis, columns, length=count)[1]


def _share_filled(places: Float32[Array, " units"]) -> Float32[Array, ""]:
    """1 if the places are evenly spread, and about `k / bins` if they take `k` values."""
    bins = min(math.isqrt(len(places)) + 1, _MOST_BINS)
    which = jnp.minimum((places * bins).astype(jnp.int32), bins - 1)
    counts = jnp.zeros(bins, jnp.float32).at[which].add(1, mode="promise_in_bounds")
    roots = (256 * jnp.sqrt(counts)).astype(jnp.int32).sum()  # Integers add alike in any order.
    return roots.astype(jnp.float32) ** 2 / (256**2 * bins * float(len(places)))
