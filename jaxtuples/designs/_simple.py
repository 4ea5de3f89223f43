"""Designs that ignore the covariates."""

import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike, Float, PRNGKeyArray

from jaxtuples._checking.shapes import block_count, covariate_matrix
from jaxtuples._compiling import lenient
from jaxtuples._kernels.shuffling import permutation
from jaxtuples._kernels.threefry import fast
from jaxtuples.designs._allocation import Allocation, Arms
from jaxtuples.designs._assignment import Assignment
from jaxtuples.designs._design import AllocatedDesign
from jaxtuples.designs._shuffles import DRAWS


class Bernoulli(AllocatedDesign):
    """Each unit draws its arm independently, so the arms' sizes are random.

    Args:
        arms: The number of equally likely arms, or their odds, such as (2, 1, 1).
    """

    def __init__(self, arms: Arms):
        self.allocation = Allocation.of(arms)

    @lenient
    def __call__(self, key: PRNGKeyArray, covariates: Float[ArrayLike, "units ..."]) -> Assignment:
        units = len(covariate_matrix(covariates))
        slot = jax.random.randint(fast(key), (units,), 0, self.allocation.size, jnp.int32)
        return Assignment(self.allocation.arm_of(slot), arms=self.allocation)._marked(DRAWS)


class Complete(AllocatedDesign):
    """Complete randomization: every assignment with the given arm sizes is equally likely.

    Args:
        arms: The number of equal arms, or the ratio of their sizes, such as (2, 1, 1). That number,
            or the sum of the ratio, must divide the number of units.
    """

    def __init__(self, arms: Arms):
        self.allocation = Allocation.of(arms)

    @lenient
    def __call__(self, key: PRNGKeyArray, covariates: Float[ArrayLike, "units ..."]) -> Assignment:
        units = len(covariate_matrix(covariates))
        block_count(units, self.allocation.size)
        arm = self.allocation.arm_of(permutation(key, units))
        return Assignment(arm, arms=self.allocation)._marked(DRAWS)
