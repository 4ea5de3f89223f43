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


def drawing_of(design: Any, units: int) -> Drawing | None:
    """That of a plan, or None where shuffles serve. `units` are those that the analysis sees."""
    drawing = getattr(design, "_drawing", design)
    if getattr(design, "_origin", None) and design.cluster_factors:
        raise ValueError(
            "design= tells a randomization test what to draw, and a split plot has no such test. "
            "Call plan.analyze(y), or leave out design= and give all the factors and cluster=."
        )
    is_clustered = drawing is Shuffled and getattr(design, "clusters", None)
    if is_clustered and units > sum(wave.clusters for wave in design._waves()):
        raise ValueError(
            "This plan assigned whole clusters, and design= does not say which rows are in each. "
            "Call plan.analyze(y), or give them as cluster=."
        )
    if design is None or drawing is Shuffled:
        return None
    if not isinstance(drawing, Drawing):
        raise ValueError(
            "design must be a plan from jaxtuples.numpy.design: call that again with the same "
            "data, seed and method. For another design, use "
            "jaxtuples.inference.randomization_p_value."
        )
    return drawing
