"""What a randomization test needs to draw a plan's design again."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

if TYPE_CHECKING:  # The command line reads records before it imports JAX.
    from jaxtuples.designs import BalancedTuples


class Drawing(NamedTuple):
    """A balanced design with its `blocks` and the `points` that it balanced, and its rows.

    `unit` is each row's place among the points, or -1 if it was left over, and `arm` its arm there.
    """

    design: "BalancedTuples"
    points: Float[np.ndarray, "units p"]
    blocks: Int[np.ndarray, "blocks size"]
    unit: Int[np.ndarray, " rows"]
    arm: Int[np.ndarray, " rows"]

    def of_rows(self, rows: Int[np.ndarray, " chosen"]) -> "Drawing":
        """The same, for a table that has the design's rows in this order."""
        return self._replace(unit=self.unit[rows], arm=self.arm[rows])


class Shuffled:
    """Stands for any design whose draws are the shuffles within its blocks."""


def drawing_of(design: Any) -> Drawing | None:
    """That of a plan, or None where shuffles serve."""
    drawing = getattr(design, "_drawing", design)
    if design is None or drawing is Shuffled:
        return None
    if not isinstance(drawing, Drawing):
        raise ValueError(
            "design must be a plan from jaxtuples.numpy.design: call that again with the same "
            "data, seed and method. For another design, use "
            "jaxtuples.inference.randomization_p_value."
        )
    return drawing
