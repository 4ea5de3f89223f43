"""Designs that randomize within blocks of matched units."""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from jaxtuples._checks import covariate_matrix, one_of, whole_number
from jaxtuples._kernels.indexing import take
from jaxtuples._kernels.shuffling import permutations
from jaxtuples._kernels.threefry import fast
from jaxtuples._status import Status, flag
from jaxtuples.designs._allocation import Allocation, Arms
from jaxtuples.designs._assignment import Assignment
from jaxtuples.designs._design import AllocatedDesign
from jaxtuples.matching._matcher import blocks, stratum_codes


class MatchedDesign(AllocatedDesign):
    """Matching, which has no randomness and can be shared, and then a draw within blocks."""

    strata: Int[Array, " units"] | Callable[[Array], Any] | None

    @property
    @abc.abstractmethod
    def size(self) -> int:
        """Units in a block."""

    @abc.abstractmethod
    def randomize(self, key: PRNGKeyArray, blocks: Int[Array, "blocks size"]) -> Assignment:
        """Draw an assignment within given blocks."""

    def __call__(self, key: PRNGKeyArray, covariates: Float[ArrayLike, "units ..."]) -> Assignment:
        x = covariate_matrix(covariates)
        strata = self.strata(x) if callable(self.strata) else self.strata
        assignment = self.randomize(key, blocks(x, self.size, strata=strata))
        status = flag(~jnp.isfinite(x).all(), Status.NOT_FINITE)
        return eqx.tree_at(lambda drawn: drawn.status, assignment, status)


class MatchedTuples(MatchedDesign):
    """Blocks of similar units, each holding every arm."""

    def __init__(self, arms: Arms, *, replicates: int = 1, strata: Any = None):
        self.allocation = Allocation.of(arms, replicates)
        self.strata = (
            strata if strata is None or callable(strata) else stratum_codes(strata, self.size)
        )

    @property
    def size(self) -> int:
        return self.allocation.size

    def randomize(self, key: PRNGKeyArray, blocks: Int[Array, "blocks size"]) -> Assignment:
        return Assignment.from_blocks(_shuffle_rows(key, blocks), arms=self.allocation)


class FactorPairs(MatchedDesign):
    """Matched pairs for one factor, numbered from 1, and coin flips for the other factors."""

    bit: int = eqx.field(static=True)

    def __init__(self, factors: int, *, factor: int = 1):
        self.allocation = Allocation.of(2 ** whole_number("factors", factors))
        one_of("factor", factor, range(1, factors + 1))
        self.bit = factors - factor
        self.strata = None

    @property
    def size(self) -> int:
        return 2

    def randomize(self, key: PRNGKeyArray, blocks: Int[Array, "blocks size"]) -> Assignment:
        pair_key, coin_key = jax.random.split(key)
        paired = Assignment.from_blocks(_shuffle_rows(pair_key, blocks), arms=2)
        if self.arms == 2:
            return paired
        coins = jax.random.bits(fast(coin_key), (blocks.size,), jnp.uint32) % self.arms
        arm = coins.astype(jnp.int32) & ~(1 << self.bit) | paired.arm << self.bit
        return Assignment(arm, arms=self.allocation)


def _shuffle_rows(
    key: PRNGKeyArray, blocks: Int[Array, "blocks size"]
) -> Int[Array, "blocks size"]:
    return jax.vmap(take)(blocks, permutations(key, *blocks.shape))
