"""Items in arrays of a fixed capacity, and costs between them without a table of costs."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Float32, Int

from jaxtuples._kernels.indexing import take
from jaxtuples._system.platforms import by_platform
from jaxtuples.matching._geometry import MOST_COLUMNS_UNROLLED

DIAMETER = 2.0  # Points lie within the unit ball.
BARRIER = 64 * DIAMETER**2  # More than any chain of exchanges can save.


class Items(NamedTuple):
    """Points in the unit ball, and their strata."""

    points: Float32[Array, "... p"]
    strata: Int[Array, "..."] | None

    def at(self, index: Int[Array, "..."]) -> "Items":
        """The items at `index`."""
        return jax.tree.map(lambda values: take(values, index), self)

    def run(self, start: Int[Array, ""] | int, length: int) -> "Items":
        """Consecutive items."""
        return jax.tree.map(lambda values: cut(values, start, length), self)

    def padded(self, capacity: int) -> "Items":
        """The same items, and then zeros."""
        spare = capacity - len(self.points)
        strata = None if self.strata is None else jnp.pad(self.strata, (0, spare))
        return Items(jnp.pad(self.points, ((0, spare), (0, 0))), strata)

    @property
    def is_narrow(self) -> bool:
        """Whether `between` is one expression, which a minimum can take in without a table."""
        return self.points.shape[-1] <= MOST_COLUMNS_UNROLLED

    def columns(self) -> "Columns":
        """The same, laid out for arithmetic on many at once."""
        return Columns(jnp.moveaxis(self.points, -1, 0), self.strata)


class Columns(NamedTuple):
    """Items with the coordinate as the first axis."""

    points: Float32[Array, "p ..."]
    strata: Int[Array, "..."] | None

    def reshape(self, *shape: int) -> "Columns":
        """The same items in another shape."""
        strata = None if self.strata is None else self.strata.reshape(shape)
        return Columns(self.points.reshape(len(self.points), *shape), strata)


def between(first: Columns, second: Columns) -> Float32[Array, "..."]:
    """Squared distances, with a barrier between strata. The two shapes broadcast."""
    total = jnp.zeros(jnp.broadcast_shapes(first.points.shape[1:], second.points.shape[1:]), "f4")
    if first.strata is not None:
        total = jnp.where(first.strata != second.strata, BARRIER, total)

    def add(total: Array, columns: tuple[Array, Array]) -> tuple[Array, None]:
        return total + square(columns[0] - columns[1]), None

    if len(first.points) > MOST_COLUMNS_UNROLLED:
        return lax.scan(add, total, (first.points, second.points), unroll=4)[0]
    for columns in zip(first.points, second.points, strict=True):
        total, _ = add(total, columns)
    return total


def between_few(
    items: Items, first: Int[Array, "..."], second: Int[Array, "..."]
) -> Float32[Array, "..."]:
    """`between` the items at these places, for few enough that the costs can be written out."""
    one, other = items.at(first), items.at(second)

    def in_one_kernel() -> Array:  # A GPU would write out every column of the gathered points.
        total = square(one.points - other.points).sum(-1)
        return total if items.strata is None else total + BARRIER * (one.strata != other.strata)

    return by_platform(cpu=lambda: between(one.columns(), other.columns()), default=in_one_kernel)


def square(values: Float32[Array, "..."]) -> Float32[Array, "..."]:
    """The square less its last bit: clearing that keeps it out of a fused multiply-add."""
    return (lax.square(values).view(jnp.int32) & -2).view(jnp.float32)


def runs(count: Int[Array, ""], length: int) -> Int[Array, ""]:
    """How many runs of `length` it takes to hold `count` items."""
    return lax.div(count + length - 1, jnp.int32(length))


def cut(values: Array, start: Int[Array, ""] | int, length: int) -> Array:
    """`values[start : start + length]`."""
    return lax.dynamic_slice_in_dim(values, start, length, allow_negative_indices=False)


def paste(values: Array, part: Array, start: Int[Array, ""] | int) -> Array:
    """`values` with `part` written from `start` on."""
    return lax.dynamic_update_slice_in_dim(values, part, start, 0, allow_negative_indices=False)


def in_unit_ball(points: Float[Array, "n p"]) -> Float32[Array, "n p"]:
    """Points scaled by a power of two, which rounds nothing."""
    _, exponent = jnp.frexp((jnp.abs(points).max() * points.shape[1] ** 0.5).astype(jnp.float32))
    return points.astype(jnp.float32) * (127 - exponent << 23).view(jnp.float32)
