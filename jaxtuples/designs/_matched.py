"""Designs that randomize within blocks of matched units."""

from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from jaxtuples._checking.shapes import covariate_matrix, one_of, whole_number
from jaxtuples._compiling import UNSPLIT, jit_with
from jaxtuples._kernels.indexing import take
from jaxtuples._kernels.shuffling import shuffle_rows
from jaxtuples._kernels.threefry import fast
from jaxtuples.designs._allocation import Allocation, Arms
from jaxtuples.designs._assignment import Assignment
from jaxtuples.designs._design import AllocatedDesign
from jaxtuples.designs._shuffles import DRAWS, PAIRED_ON_A_FACTOR
from jaxtuples.matching import Matcher, Matching, Method, Metric


class MatchedDesign(AllocatedDesign):
    """Matching, which has no randomness and can be shared, and then a draw within blocks."""

    matcher: Matcher
    _drawing_methods: ClassVar[tuple[str, ...]] = ("__call__", "assign", "randomize")

    @property
    def size(self) -> int:
        """Units in a block."""
        return self.allocation.size

    def randomize(self, key: PRNGKeyArray, blocks: Int[Array, "blocks size"]) -> Assignment:
        """Draw an assignment within given blocks."""
        drawn = Assignment.from_partition(shuffle_rows(key, blocks), self.allocation)
        return drawn._marked(DRAWS)

    def __call__(self, key: PRNGKeyArray, covariates: Float[ArrayLike, "units ..."]) -> Assignment:
        return _draw(self, key, covariate_matrix(covariates))

    def assign(self, key: PRNGKeyArray, matching: Matching) -> Assignment:
        """Draw an assignment from a matching that other designs may share."""
        assignment = self.randomize(key, matching.blocks(self.size))
        return eqx.tree_at(lambda drawn: drawn.status, assignment, matching.status(self.size))

    def _fits(self, drawn: Assignment, blocks: Int[Array, "blocks size"]) -> Bool[Array, ""]:
        """Whether an assignment can have come from these blocks, so far as it shows its own."""
        if drawn.block is None:
            return jnp.array(True)
        own = take(drawn.block, blocks)
        return (own == own[:, :1]).all()


class MatchedTuples(MatchedDesign):
    """Blocks of similar units, within each of which the arms are assigned at random.

    This is the design of Bai, Liu and Tabord-Meehan. With two arms it is matched pairs, and with
    the arms of a factorial it is their fully blocked design. The size of a block must divide the
    number of units.

    Args:
        arms: The number of arms, or each arm's count in a block, such as (2, 1, 1).
        replicates: How many times a block holds each of those.
        strata: A label for each unit, or a function from the whole table of covariates to each
            unit's stratum. No block mixes strata.
        method: The algorithm that matches, as for `matching.blocks`.
        metric: `"mahalanobis"` or `"euclidean"`. The default is the first without an embedding, and
            the second with one.
        embedding: What to match on in place of the covariates: weights of shape (covariates,), a
            matrix of shape (covariates, features), or a function of one unit's covariates.
    """

    def __init__(
        self,
        arms: Arms,
        *,
        replicates: int = 1,
        strata: Any = None,
        method: Method = "auto",
        metric: Metric | None = None,
        embedding: Any = None,
    ):
        self.allocation = Allocation.of(arms, replicates)
        self.matcher = Matcher(method, metric, embedding, strata, self.size)


class FactorPairs(MatchedDesign):
    """Matched pairs for one factor of a $2^K$ factorial, and coin flips for the other factors.

    Args:
        factors: The number of factors, $K$.
        factor: The one that differs within each pair, numbered from 1.
        strata: As for `MatchedTuples`.
        method: As for `MatchedTuples`.
        metric: As for `MatchedTuples`.
        embedding: As for `MatchedTuples`.
    """

    bit: int = eqx.field(static=True)

    def __init__(
        self,
        factors: int,
        *,
        factor: int = 1,
        strata: Any = None,
        method: Method = "auto",
        metric: Metric | None = None,
        embedding: Any = None,
    ):
        self.allocation = Allocation.of(2 ** min(whole_number("factors", factors), 64))
        one_of("factor", factor, range(1, factors + 1))
        self.bit = factors - factor
        self.matcher = Matcher(method, metric, embedding, strata, self.size)

    @property
    def size(self) -> int:
        return 2

    def randomize(self, key: PRNGKeyArray, blocks: Int[Array, "blocks size"]) -> Assignment:
        pair_key, coin_key = jax.random.split(key)
        paired = Assignment.from_partition(shuffle_rows(pair_key, blocks), Allocation.of(2))
        if self.arms == 2:
            return paired._marked(DRAWS)
        coins = jax.random.bits(fast(coin_key), (blocks.size,), jnp.uint32) % self.arms
        arm = coins.astype(jnp.int32) & ~(1 << self.bit) | paired.arm << self.bit
        return Assignment(arm, arms=self.allocation)._marked(PAIRED_ON_A_FACTOR)

    def _fits(self, drawn: Assignment, blocks: Int[Array, "blocks size"]) -> Bool[Array, ""]:
        return ((take(drawn.arm, blocks) >> self.bit & 1).sum(1) == 1).all()


@jit_with(UNSPLIT)  # Matching is thousands of small steps, too slow to run one by one.
def _draw(design: MatchedDesign, key: PRNGKeyArray, x: Float[Array, "units p"]) -> Assignment:
    return design.assign(key, Matching(design.matcher, x, [design.size]))
