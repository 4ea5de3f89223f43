"""What a design is."""

import abc

import equinox as eqx
from jaxtyping import ArrayLike, Float, PRNGKeyArray

from jaxtuples.designs._allocation import Allocation
from jaxtuples.designs._assignment import Assignment


class Design(eqx.Module):
    """A rule for assigning units to arms. A subclass defines `__call__`."""

    @abc.abstractmethod
    def __call__(self, key: PRNGKeyArray, covariates: Float[ArrayLike, "units ..."]) -> Assignment:
        """Draw one assignment."""


class AllocatedDesign(Design):
    """A design whose arms have fixed shares."""

    allocation: Allocation = eqx.field(static=True)

    @property
    def arms(self) -> int:
        """The number of arms."""
        return self.allocation.arms
