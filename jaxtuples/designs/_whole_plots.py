"""The clusters of a split plot, as an assignment records them."""

from collections.abc import Collection

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike, Int

from jaxtuples.contrasts import Factors

ArmTable = tuple[tuple[int, ...], ...]


class WholePlots(eqx.Module):
    """Each unit's `cluster`, of `clusters` in all, which lies in one block.

    A whole cluster is assigned a row of `arms`, and each of its units an arm of that row. Only
    `Blocked` needs that table.
    """

    cluster: Int[ArrayLike, " units"]
    clusters: int = eqx.field(static=True)
    arms: ArmTable = eqx.field(static=True, default=())

    @property
    def table(self) -> Int[np.ndarray, "cluster_arms unit_arms"]:
        """`arms`, as an array."""
        return np.array(self.arms, np.int32)


def arm_table(factors: Factors, of_clusters: Collection[int]) -> ArmTable:
    """A factorial's arms, in a row for each combination of the factors at these positions."""
    order = sorted(range(len(factors.names)), key=lambda position: position not in of_clusters)
    arms = np.arange(factors.arms).reshape(factors.shape).transpose(order)
    rows = np.prod(arms.shape[: len(of_clusters)])
    return tuple(map(tuple, arms.reshape(rows, -1).tolist()))
