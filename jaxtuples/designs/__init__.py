"""A design is a rule that assigns units to arms.

Call one as `design(key, covariates)` to draw an `Assignment`, or pass it to `simulate`. The key,
such as `jax.random.key(0)`, is JAX's seed: the same key gives the same draw. Arms are numbered
from 0, and in a factorial the first factor changes most slowly.
"""

from jaxtuples.designs._allocation import Allocation as Allocation
from jaxtuples.designs._allocation import Arms as Arms
from jaxtuples.designs._assignment import Assignment
from jaxtuples.designs._assignment import Confounding as Confounding
from jaxtuples.designs._balance import balance as balance
from jaxtuples.designs._balanced import BalancedTuples
from jaxtuples.designs._design import AllocatedDesign as AllocatedDesign
from jaxtuples.designs._design import Design
from jaxtuples.designs._fractional import ConfoundedBlocks, MatchedFraction
from jaxtuples.designs._fractional import FractionalDesign as FractionalDesign
from jaxtuples.designs._leftovers import assign_with_leftovers as assign_with_leftovers
from jaxtuples.designs._matched import FactorPairs, MatchedTuples
from jaxtuples.designs._matched import MatchedDesign as MatchedDesign
from jaxtuples.designs._minimization import Minimization
from jaxtuples.designs._mixed import MixedBlocks
from jaxtuples.designs._rerandomized import Rerandomized, UnequalChancesWarning
from jaxtuples.designs._shuffles import UNDECLARED as UNDECLARED
from jaxtuples.designs._simple import Bernoulli, Complete
from jaxtuples.designs._split_plot import SplitPlot
from jaxtuples.designs._stratified import Stratified
from jaxtuples.designs._tabled import by_block as by_block
from jaxtuples.designs._tabled import tabled as tabled
from jaxtuples.designs._varying import VaryingShares
from jaxtuples.designs._varying import rounded_counts as rounded_counts
from jaxtuples.designs._walk import GramSchmidtWalk
from jaxtuples.designs._whole_plots import WholePlots as WholePlots
from jaxtuples.designs._whole_plots import arm_table as arm_table

__all__ = [
    "Assignment",
    "BalancedTuples",
    "Bernoulli",
    "Complete",
    "ConfoundedBlocks",
    "Design",
    "FactorPairs",
    "GramSchmidtWalk",
    "MatchedFraction",
    "MatchedTuples",
    "Minimization",
    "MixedBlocks",
    "Rerandomized",
    "SplitPlot",
    "Stratified",
    "UnequalChancesWarning",
    "VaryingShares",
]
