"""A plan's balanced design, drawn again for the units that an analysis uses."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int, PRNGKeyArray

from jaxtuples._kernels.indexing import take
from jaxtuples.designs import Assignment, BalancedTuples, Design
from jaxtuples.numpy._analysis._layout import Layout
from jaxtuples.numpy._analysis._rows import Observed
from jaxtuples.numpy._recording import Drawing


class Redrawn(Design):
    """Every matched unit takes part in each draw, whether or not it is analysed.

    `unit` places the units of `data` among the `points`, and `code` gives the analysis's number for
    each of the design's arms. Leftovers, which were drawn apart, keep their arms.
    """

    design: BalancedTuples
    points: Float[np.ndarray, "matched p"]
    blocks: Int[np.ndarray, "blocks size"]
    unit: Int[np.ndarray, " units"]
    code: Int[np.ndarray, " arms"]
    data: Observed

    @classmethod
    def of(cls, drawing: Drawing, layout: Layout, data: Observed) -> "Redrawn":
        """For a layout that has passed `check_drawn`."""
        unit, code = np.empty(layout.units, np.int32), np.empty(drawing.design.arms, np.int32)
        unit[layout.unit_of_row] = drawing.unit
        code[drawing.arm] = layout.arm_of_unit[layout.unit_of_row]
        return cls(drawing.design, drawing.points, drawing.blocks, unit[data.units], code, data)

    def __call__(self, key: PRNGKeyArray, covariates: Any) -> Assignment:
        real = self.data.experiment().assignment
        drawn = self.design._within(key, jnp.asarray(self.blocks), jnp.asarray(self.points))
        arm = take(self.code, take(drawn.arm, jnp.maximum(self.unit, 0)))
        arm = jnp.where(self.unit < 0, real.arm, arm)
        if (members := real.members) is not None:
            members = members[:, :1] + jnp.argsort(arm.reshape(members.shape)).astype(jnp.int32)
        return real._with(arm=arm, members=members, _is_tabled=False)


def check_drawn(drawing: Drawing, layout: Layout) -> None:
    """Refuse rows, arms, blocks or clusters that draws of this design would not fit."""
    if len(drawing.unit) != len(layout.unit_of_row):
        raise ValueError(
            f"There are {len(layout.unit_of_row):,} rows, and the design has "
            f"{len(drawing.unit):,}. Give one for each, in the design's order, with NaN where "
            "there is no outcome."
        )
    is_matched, block = drawing.unit >= 0, np.empty(drawing.blocks.size, int)
    block[drawing.blocks] = np.arange(len(drawing.blocks))[:, None]
    unit, own = drawing.unit[is_matched], layout.unit_of_row[is_matched]
    fits = {
        "arms": _decides(drawing.arm, layout.arms.labels.codes),
        "clusters": _decides(unit, own) and _decides(layout.unit_of_row, drawing.unit),
        "blocks": _decides(block[unit], layout.blocks.codes[is_matched]),
    }
    if misfits := [name for name, holds in fits.items() if not holds]:
        raise ValueError(
            f"These {misfits[0]} are not those that the design drew, so its draws give no "
            "randomization test. Restore them, with the covariates and the order of the rows that "
            "it was given, or leave out draws=."
        )


def _decides(first: Int[np.ndarray, " rows"], second: Int[np.ndarray, " rows"]) -> bool:
    """Whether rows that share the first label share the second."""
    seen = np.empty(first.max() + 1, second.dtype)
    seen[first] = second
    return bool((seen[first] == second).all())
