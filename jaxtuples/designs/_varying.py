"""Matched blocks whose make-ups follow the covariates."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from jaxtuples._checking.shapes import block_count, covariate_matrix, whole_number
from jaxtuples._compiling import UNSPLIT, jit_with
from jaxtuples._kernels.indexing import place, take
from jaxtuples._kernels.shuffling import shuffle_rows
from jaxtuples._kernels.sorting import argsort
from jaxtuples._messages.status import Status, first_failure, flag
from jaxtuples.designs._assignment import Assignment
from jaxtuples.designs._design import Design
from jaxtuples.designs._shuffles import DRAWS
from jaxtuples.matching import Matcher, Matching, Method, Metric


class VaryingShares(Design):
    r"""Matched blocks in which the arms' shares depend on the covariates.

    Each unit's shares $s_a$ are rounded to a *make-up*: the counts $c_a$, at least 1 each and
    `size` in all, with the least $\sum_a s_a^2 / c_a$. Units of one make-up are matched with each
    other. The few that fill no block join others of a similar make-up, and that block rounds their
    mean shares. A unit's chance of an arm is its block's count over `size`, so it is never 0.

    Chances differ between units, so a plain difference of the arms' means is biased. The default
    estimator, `Blocked()`, weights each block by its size and is not.

    Args:
        shares: A function from one unit's covariates to the arms' chances, or to numbers in
            proportion to them, such as `lambda x: jnp.array([1, jnp.exp(x[0])])`.
            `tuning.fit_shares` learns one.
        size: The number of units in a block. Larger blocks allow finer shares, and match less
            closely.
        method: As for `MatchedTuples`.
        metric: As for `MatchedTuples`.
        embedding: As for `MatchedTuples`.
    """

    shares: Callable[[Float[Array, " covariates"]], Float[ArrayLike, " arms"]]
    matcher: Matcher
    size: int = eqx.field(static=True)

    def __init__(
        self,
        shares: Callable[[Float[Array, " covariates"]], Float[ArrayLike, " arms"]],
        size: int = 8,
        *,
        method: Method = "auto",
        metric: Metric | None = None,
        embedding: Any = None,
    ):
        if not callable(shares):
            raise TypeError(
                f"shares must be a function of one unit's covariates, not {shares!r}. For shares "
                "that all units have in common, give MatchedTuples a count for each arm."
            )
        self.shares, self.size = shares, whole_number("size", size, least=2)
        if (budgeted := getattr(shares, "_budgeted_size", None)) not in (None, self.size):
            raise ValueError(
                f"These shares meet their budget in blocks of {budgeted}, and blocks of {size} "
                f"round them otherwise. Pass size={budgeted}, or fit them with size={size}."
            )
        self.matcher = Matcher(method, metric, embedding, None, self.size)

    def __call__(self, key: PRNGKeyArray, covariates: Float[ArrayLike, "units ..."]) -> Assignment:
        return _draw(self, key, covariate_matrix(covariates))


def rounded_counts(shares: Float[Array, "rows arms"], size: int) -> Int[Array, "rows arms"]:
    """Huntington and Hill's rounding: each arm gets one unit, and each other unit its best use."""
    arms = shares.shape[1]
    if size < arms:
        raise ValueError(
            f"A block of {size} cannot hold each of {arms} arms. Pass a size above {arms}, such "
            f"as size={4 * arms}."
        )

    def add_one(counts: Array, _: None) -> tuple[Array, None]:
        best = (shares**2 / (counts * (counts + 1))).argmax(1)
        return counts + (best[:, None] == np.arange(arms)), None

    return lax.scan(add_one, jnp.ones(shares.shape, jnp.int32), length=size - arms)[0]


@jit_with(UNSPLIT)
def _draw(design: VaryingShares, key: PRNGKeyArray, x: Float[Array, "units p"]) -> Assignment:
    size, blocks = design.size, block_count(len(x), design.size)
    odds = lax.stop_gradient(jax.vmap(lambda row: jnp.asarray(design.shares(row), x.dtype))(x))
    if odds.ndim != 2 or odds.shape[1] < 2:
        raise ValueError(
            f"shares must give one chance for each of two arms or more, not shape {odds.shape[1:]}."
            " For two arms, return jnp.array([1 - p, p])."
        )
    shares = odds / odds.sum(1, keepdims=True)
    is_valid = ((odds >= 0) & jnp.isfinite(shares)).all()
    counts, stratum = _make_ups(jnp.where(is_valid, shares, 1), size)
    matcher = eqx.tree_at(lambda m: m.strata, design.matcher, stratum, is_leaf=lambda x: x is None)
    matching = Matching(matcher, x, [size])
    members = matching.blocks(size)
    ends = take(counts, members[:, 0]).cumsum(1)
    slots = (np.arange(size)[:, None] >= ends[:, None]).sum(2, dtype=jnp.int32)
    order = shuffle_rows(key, members).ravel()
    return Assignment(
        place(slots.ravel(), order),
        arms=odds.shape[1],
        stratum=place(np.arange(len(x), dtype=np.int32) // size, order),
        strata=blocks,
        status=first_failure(
            flag(~jnp.isfinite(x).all(), Status.NOT_FINITE),
            flag(~is_valid, Status.INVALID_SHARES),
            matching.status(size),
        ),
        estimator="auto",
    )._marked(DRAWS)


def _make_ups(
    shares: Float[Array, "units arms"], size: int
) -> tuple[Int[Array, "units arms"], Int[Array, " units"]]:
    """Each unit's make-up, and a number for it that whole blocks of units have in common."""
    wanted = rounded_counts(shares, size)[:, :-1]
    # Every other run is reversed, so that make-ups which follow each other are alike.
    keys = jnp.where((wanted.cumsum(1) - wanted) % 2, -wanted, wanted)

    def by(order: Int[Array, " units"], key: Int[Array, " units"]) -> tuple[Array, None]:
        return take(order, argsort(take(key, order))), None

    order = argsort(shares[:, 0])
    if shares.shape[1] > 2:  # With two arms, the make-up follows the first share.
        order = lax.scan(by, order, keys.T, reverse=True)[0]
    counts = rounded_counts(take(shares, order).reshape(-1, size, shares.shape[1]).mean(1), size)
    kinds = jnp.pad((counts[1:] != counts[:-1]).any(1), (1, 0)).cumsum(dtype=jnp.int32)
    block = place(np.arange(len(shares), dtype=np.int32) // size, order)
    return take(counts, block), take(kinds, block)
