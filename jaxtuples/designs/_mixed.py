"""Blocks that differ in size and in the arms' shares, as real experiments have them."""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float, PRNGKeyArray

from jaxtuples._checking.shapes import covariate_matrix, one_of
from jaxtuples._compiling import lenient
from jaxtuples._kernels.indexing import place, take
from jaxtuples._kernels.shuffling import permutation, permutations
from jaxtuples._kernels.sorting import argsort
from jaxtuples._kernels.threefry import split
from jaxtuples._messages.status import Status, flag
from jaxtuples.designs._allocation import Allocation
from jaxtuples.designs._assignment import Assignment
from jaxtuples.designs._design import AllocatedDesign
from jaxtuples.designs._shuffles import DRAWS


class MixedBlocks(AllocatedDesign):
    """Blocks that differ in size and in the arms' shares, as those of real experiments do.

    The units are sorted on one covariate, and cut into blocks that take the make-ups in turn. Units
    that fill no whole turn are chosen at random and left over, with the overall shares as their
    chances. The default estimator is `Blocked()`.

    Args:
        make_ups: Each arm's count in each kind of block. `[(1, 1), (3, 2)]` alternates pairs with
            blocks of three controls and two treated.
        column: The index of the covariate to sort on.
    """

    make_ups: tuple[Allocation, ...] = eqx.field(static=True)
    column: int = eqx.field(static=True)

    def __init__(self, make_ups: Sequence[Sequence[int]], *, column: int = 0):
        if not len(make_ups) or len({np.shape(counts) for counts in make_ups}) > 1:
            raise ValueError("Give one or more make-ups, each with a count for every arm.")
        self.make_ups, self.column = tuple(map(Allocation.of, make_ups)), column
        self.allocation = Allocation.of(np.sum(make_ups, 0).tolist())

    @lenient
    def __call__(self, key: PRNGKeyArray, covariates: Float[ArrayLike, "units ..."]) -> Assignment:
        x = covariate_matrix(covariates)
        one_of("column", self.column, range(x.shape[1]))
        turns, left = divmod(len(x), self.allocation.size)
        if not turns:
            raise ValueError(f"These make-ups need {self.allocation.size} units, not {len(x)}.")
        choice_key, left_key, *keys = split(key, 2 + len(self.make_ups))
        kept, spare = jnp.split(permutation(choice_key, len(x)), [len(x) - left])
        order = jnp.concatenate([take(kept, argsort(take(x[:, self.column], kept))), spare])
        arms = [
            make_up.arm_of(permutations(key, turns, make_up.size))
            for key, make_up in zip(keys, self.make_ups, strict=True)
        ]
        spare_arms = self.allocation.arm_of(permutation(left_key, self.allocation.size)[:left])
        sizes = [make_up.size for make_up in self.make_ups] * turns + [left] * bool(left)
        return Assignment(
            place(jnp.concatenate([jnp.hstack(arms).ravel(), spare_arms]), order),
            arms=self.allocation,
            stratum=place(np.repeat(np.arange(len(sizes), dtype=np.int32), sizes), order),
            strata=len(sizes),
            status=flag(~jnp.isfinite(x).all(), Status.NOT_FINITE),
            has_leftovers=bool(left),
            estimator="auto",
        )._marked(DRAWS)
