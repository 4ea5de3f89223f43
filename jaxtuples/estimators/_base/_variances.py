"""The formulas that several variances share, apart from those that compare neighbours."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxtuples._kernels.linear import matmul, safe_divide
from jaxtuples.estimators._base._cells import Cells
from jaxtuples.estimators._base._spread import Term


def heterogeneity(
    cells: Cells,
    totals: Float[Array, "blocks arms"],
    alone: Bool[ArrayLike, "#blocks"],
    *together: Bool[Array, " blocks"],
) -> Term:
    """Groups' effects differ, and a sample draws its share of each group at random.

    Each block that is `alone` is a group, and so is each set of blocks that go `together`.
    """
    sizes = cells.sizes * alone
    if together:
        groups = jnp.stack(together).astype(totals.dtype)
        sizes = jnp.concatenate([matmul(groups, cells.sizes), sizes])
        totals = jnp.concatenate([matmul(groups, totals), totals])
    return Term(totals * safe_divide(1, jnp.sqrt(sizes))[:, None], df=cells.sizes.sum() - 1)


def satterthwaite(
    parts: Float[Array, "parts columns"], degrees: Float[Array, "parts _"]
) -> Float[Array, " columns"]:
    """The degrees of freedom of each column's sum of independent variances, or 1 if that is 0."""
    inverse = (safe_divide(parts, parts.sum(0)) ** 2 / degrees).sum(0)
    return 1 / jnp.where(inverse > 0, inverse, 1)


def stata_factor(blocks: Float[Array, ""], units: Float[Array, ""], arms: int) -> Float[Array, ""]:
    """What Stata multiplies a clustered variance by, or 0 where no degree of freedom is left."""
    return safe_divide(blocks * (units - 1), (blocks - 1) * (units - arms))
