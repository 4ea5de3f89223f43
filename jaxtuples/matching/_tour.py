"""An order of blocks that stays useful when some of them drop out."""

import numpy as np
from jaxtyping import Float, Int

_WINDOW = 2048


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
        left = np.arange(start, min(start + _WINDOW, movable))
        while left.size:
            last = order[-1] if order else 0
            costs = ((centres[left] - centres[last]) ** 2).sum(1)
            costs += apart * (strata[left] != strata[last])
            nearest = left[costs.astype(np.float32).argmin()]  # Rounding must not break ties.
            order += [nearest, nearest ^ 1]
            left = left[left // 2 != nearest // 2]
    return np.array([*order, *range(movable, len(centres))])
