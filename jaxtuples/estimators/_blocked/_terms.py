"""The variances among which `Blocked` chooses, for blocks that are not compared as neighbours."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxtuples._kernels.linear import matmul, safe_divide
from jaxtuples._messages.status import Status, flag
from jaxtuples.estimators._base import Cells, Spread, Term, satterthwaite, stata_factor


def neyman(cells: Cells, variances: Float[Array, "blocks arms"]) -> Term:
    """The sum of the cells' own variances."""
    units = safe_divide(cells.totals(cells.pull) ** 2, cells.influence())
    return Term(diagonal=variances.sum(0), df=satterthwaite(variances, jnp.maximum(units - 1, 1)))


def pashley_miratrix(
    cells: Cells, totals: Float[Array, "blocks arms"], chosen: Bool[Array, " blocks"]
) -> Term:
    """The spread of small blocks of any size. If one dominates, each against all the others."""
    shares, means = cells.shares * chosen, safe_divide(totals, cells.shares[:, None])
    whole, sizes = shares.sum(), cells.sizes * chosen
    room = sizes.sum() - 2 * sizes
    a = safe_divide(sizes**2, jnp.maximum(room, 0))
    centred = means - safe_divide(matmul(shares, means), whole)
    usual = centred * (whole * jnp.sqrt(safe_divide(a, sizes.sum() + a.sum())))[:, None]
    alone = means * safe_divide(shares, 1 - shares)[:, None]
    is_usual = room.min() > 0
    blocks = cells.effective_blocks(chosen)
    return Term(jnp.where(is_usual, usual, alone), df=jnp.maximum(blocks - 1, 1))


def leftovers(cells: Cells, scores: Float[Array, " units"]) -> Term:
    """Units that filled no block are as good as independent."""
    squares = cells.totals(scores**2)[-1]
    return Term(diagonal=squares, df=jnp.maximum(cells.counts[-1], 1))


def robust(cells: Cells, scores: Float[Array, " units"]) -> Spread:
    """HC0, with the degrees of freedom of the thinnest arm."""
    units = safe_divide(1, cells.influence().sum(0))
    squares = cells.totals(scores**2).sum(0)
    return Spread((Term(jnp.zeros_like(squares)[None], squares, jnp.maximum(units.min() - 1, 1)),))


def clustered(cells: Cells, scores: Float[Array, " units"], *, as_stata: bool) -> Spread:
    """Each block as one draw. For equal blocks this is the sample variance of their contrasts."""
    totals, influence = cells.totals(scores), cells.influence().sum(1) * ~cells.loose
    blocks = (influence > 0).sum(dtype=totals.dtype)
    if as_stata:
        scale = stata_factor(blocks, (cells.pull > 0).sum(dtype=totals.dtype), totals.shape[1])
    else:
        scale = safe_divide(1, jnp.maximum(1 - cells.totals(cells.pull).mean(1), 0))
    rows = totals * jnp.sqrt(scale * ~cells.loose)[:, None]
    term = Term(rows, df=jnp.maximum(cells.effective_blocks(~cells.loose) - 1, 1))
    return Spread((term,), status=flag(blocks < 2, Status.SINGULAR))
