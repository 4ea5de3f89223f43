"""What a design delivers in large samples, without simulating it.

The theory covers `Bernoulli`, `Complete`, `Stratified`, `MatchedTuples`, `BalancedTuples` and
`FactorPairs`. Its variances are on the paper's scale: with $N$ units and $A$ arms, they are $N / A$
times the covariance of the estimates. Results can be differentiated with `jax.grad`, in a process's
parameters and in the arms' shares.
"""

from jaxtuples.theory._copies import warn_if_copies as warn_if_copies
from jaxtuples.theory._moments import Moments as Moments
from jaxtuples.theory._moments import Units as Units
from jaxtuples.theory._power import minimum_detectable_effect, power, required_units, size
from jaxtuples.theory._reference import Reference as Reference
from jaxtuples.theory._reference import by_cells as by_cells
from jaxtuples.theory._reference import by_contrast_pairs as by_contrast_pairs
from jaxtuples.theory._reference import by_tuples as by_tuples
from jaxtuples.theory._variance import shares_of as shares_of
from jaxtuples.theory._variance import variance, variance_given_blocks, variance_limit

__all__ = [
    "minimum_detectable_effect",
    "power",
    "required_units",
    "size",
    "variance",
    "variance_given_blocks",
    "variance_limit",
]
