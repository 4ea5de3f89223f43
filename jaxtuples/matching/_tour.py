"""An order of blocks that stays useful when some of them drop out."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float, Int

_WINDOW = 2048
_TIE = 1e-6  # Costs that differ by a larger share differ in float32 too.


def tour(
    centres: Float[np.ndarray, "blocks p"], strata: Int[np.ndarray, " blocks"]
) -> Int[np.ndarray, " blocks"]:
    """The same pairs of neighbours, each followed by the nearest pair that is left.

    Dropping a block from an analysis shifts every later pair by one. In matched order alone those
    new pairs would be strangers. An odd last block, and the pair before it, stay last.
    """
    movable = max(len(centres) - 3 * (len(centres) % 2), 0)
    apart = 4 * (centres**2).sum(1).max() + 1
    order: list[int] = []
    for start in range(0, movable, _WINDOW):  # A large sample's blocks are already roughly local.
        window, last = slice(start, min(start + _WINDOW, movable)), order[-1] if order else 0
        steps = _walk(centres[window], strata[window], centres[last], strata[last], apart)
        order += [start + step for step in steps]
    return np.array([*order, *range(movable, len(centres))])


def _walk(
    centres: Float[np.ndarray, "blocks p"],
    strata: Int[np.ndarray, " blocks"],
    here: Float[np.ndarray, " p"],
    stratum: int,
    apart: float,
) -> Iterator[int]:
    """From `here` through every pair. Inner products find the nearest; distances settle ties."""
    # Each cost, less the square of `here`, is `fixed + here @ slopes`.
    squares, slopes = (centres**2).sum(1), np.ascontiguousarray(-2 * centres.T)
    fixed = squares + apart * (strata != stratum)
    rounding = 8 * (len(here) + 2) * np.finfo(centres.dtype).eps * apart
    for _ in range(len(centres) // 2):
        rough = fixed + here @ slopes
        nearest = int(rough.argmin())
        doubt = rounding + _TIE * abs(rough[nearest] + here @ here)
        if len(close := (rough <= rough[nearest] + doubt).nonzero()[0]) > 1:
            costs = ((centres[close] - here) ** 2).sum(1) + apart * (strata[close] != stratum)
            nearest = int(close[costs.astype(np.float32).argmin()])  # Rounding must not break ties.
        mate = nearest ^ 1
        yield from (nearest, mate)
        squares[nearest] = squares[mate] = fixed[nearest] = fixed[mate] = np.inf
        here = centres[mate]
        if strata[mate] != stratum:
            stratum = strata[mate]
            fixed = squares + apart * (strata != stratum)
