"""An exact, stable argsort that is fast under `vmap` on a CPU.

XLA's CPU sort calls a comparator for each comparison, and is slowest with two operands. So a
coarse copy of each value is packed with its index into one 32-bit word, the words go through a
sorting network with one replication in each SIMD lane, and the few values that the coarse copy
could not tell apart are then put right.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool, Int, Real, UInt32

from jaxtuples._compiling import lenient
from jaxtuples._kernels.fusion import unfused
from jaxtuples._kernels.indexing import take
from jaxtuples._system.platforms import by_platform

_LANES = 64  # With fewer, LLVM unrolls the loop over lanes instead of vectorising it.
_FEWEST_ROWS = 16  # Below this, the empty lanes cost more than the network saves.
_LONGEST_ROW = 2**14  # Beyond this, the index leaves too few bits for the value.
_REPAIR_PASSES, _FOLDS = 24, 8


@jax.jit
def argsort(values: Real[Array, " n"]) -> Int[Array, " n"]:
    """The same result as `jnp.argsort(values, stable=True)`, as int32."""
    rows = lax.stop_gradient(values)[None]
    if not 2 <= len(values) <= _LONGEST_ROW:
        return native_argsort(rows)[0]
    return by_platform(rows, cpu=packed_argsort, default=native_argsort)[0]


def native_argsort(rows: Real[Array, "rows n"]) -> Int[Array, "rows n"]:
    """XLA's own sort, which accelerators do well."""
    return jnp.argsort(rows, axis=-1, stable=True, dtype=jnp.int32)


@custom_vmap
def packed_argsort(rows: Real[Array, "rows n"]) -> Int[Array, "rows n"]:
    """The CPU route. Every level of `vmap` is folded into the rows."""
    count, length = rows.shape
    if count < _FEWEST_ROWS:
        return _repair(rows, lax.sort(_pack(rows), is_stable=False).T)
    groups = jnp.pad(rows, ((0, -count % _LANES), (0, 0))).reshape(-1, _LANES, length)
    order = lax.map(lambda group: _repair(group, _bitonic_sort(_pack(group).T)), groups)
    return order.reshape(-1, length)[:count]


@packed_argsort.def_vmap
@lenient
def _fold_batch(_size: int, _batched: list[bool], rows: Array) -> tuple[Array, bool]:
    return packed_argsort(rows.reshape(-1, rows.shape[-1])).reshape(rows.shape), True


def _index_bits(length: int) -> int:
    return max((length - 1).bit_length(), 9)  # float32 resolves only 23 bits of the value.


def _pack(rows: Real[Array, "rows n"]) -> UInt32[Array, "rows n"]:
    bits = _index_bits(rows.shape[1])
    top = 2.0 ** (32 - bits) - 1
    rows = rows.astype(jnp.promote_types(rows.dtype, jnp.float32))
    low, high = (_folded(pick, rows) for pick in (jnp.minimum, jnp.maximum))
    level = (rows - low) * (top / jnp.where(high > low, high - low, 1))
    level = jnp.clip(level, 0, top).astype(jnp.int32).astype(jnp.uint32)
    return level << bits | lax.broadcasted_iota(jnp.uint32, rows.shape, 1)


def _folded(pick: Any, rows: Real[Array, "rows n"]) -> Real[Array, "rows 1"]:
    """Each row's extreme. A reduction is slow, so stretches that may overlap are compared first."""
    width = -(-rows.shape[1] // _FOLDS)
    starts = np.linspace(0, rows.shape[1] - width, _FOLDS).round().astype(int).tolist()
    folded = functools.reduce(pick, (rows[:, start : start + width] for start in starts))
    return pick.reduce(folded, 1, keepdims=True)


@jax.jit
def _bitonic_sort(words: UInt32[Array, "n lanes"]) -> UInt32[Array, "n lanes"]:
    """Sort each column, two stages to a pass. One row of large words stands for all padding."""
    length, largest = len(words), np.uint32(2**32 - 1)
    masks = []
    for level in range((length - 1).bit_length()):
        masks += [2 ** (level + 1) - 1, *(2**step for step in reversed(range(level)))]

    def exchange(words: Array, masks: Array) -> Array:
        def after(position: Array, stages: int) -> Array:
            if not stages:
                return take(words, jnp.minimum(position, length))
            partner = position ^ masks[stages - 1]
            flip = jnp.where(position < partner, np.uint32(0), largest)[:, None]  # For the maximum.
            own, other = after(position, stages - 1), after(partner, stages - 1)
            return jnp.minimum(own ^ flip, other ^ flip) ^ flip

        return after(jnp.arange(length + 1, dtype=jnp.int32), len(masks))

    def there_and_back(words: Array, pair: Array) -> tuple[Array, None]:  # One pass would copy.
        return exchange(unfused(exchange, words, pair[0]), pair[1]), None

    passes = np.array(masks + [0] * (-len(masks) % 4), np.int32).reshape(-1, 2, 2)
    padded = jnp.pad(words, ((0, 1), (0, 0)), constant_values=largest)
    return lax.scan(there_and_back, padded, jnp.asarray(passes))[0][:-1]


@jax.jit
def _repair(rows: Real[Array, "rows n"], words: UInt32[Array, "n rows"]) -> Int[Array, "rows n"]:
    """The order from sorted words, put right in the rows where two share a coarse value."""
    bits = _index_bits(rows.shape[1])
    has_ties = (words[1:] ^ words[:-1]).min(0) < 2**bits

    def repair_row(state: tuple[Array, Array]) -> tuple[Array, Array]:
        order, waiting = state
        row = waiting.argmax()
        return order.at[row].set(_finish(rows[row], order[row])), waiting.at[row].set(False)

    order = (words.T & (2**bits - 1)).astype(jnp.int32)
    return lax.while_loop(lambda state: state[1].any(), repair_row, (order, has_ties))[0]


@jax.jit
def _finish(values: Real[Array, " n"], order: Int[Array, " n"]) -> Int[Array, " n"]:
    """Finish a nearly sorted order by swapping neighbours, or give up and sort natively."""

    def descents(order: Array) -> Bool[Array, " n+2"]:
        ordered = unfused(take, values, order)
        return jnp.pad(~(ordered[:-1] <= ordered[1:]), (2, 1))  # NaN counts as out of order.

    def swap(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        order, descent, passes = state
        leads_run = descent[1:] & ~descent[:-1]  # These swaps cannot overlap.
        padded = unfused(lambda order: jnp.pad(order, 1), order)
        order = jnp.where(leads_run[1:], padded[2:], jnp.where(leads_run[:-1], padded[:-2], order))
        return order, descents(order), passes + 1

    order, descent, _ = lax.while_loop(
        lambda state: state[1].any() & (state[2] < _REPAIR_PASSES),
        swap,
        (order, descents(order), jnp.int32(0)),
    )
    return lax.cond(descent.any(), lambda: native_argsort(values[None])[0], lambda: order)
