r"""Estimators: outcomes, an `Assignment` and a contrast give an `Estimate`.

Make one with its settings, and call it as `Estimator` describes. Wherever an estimator is asked
for, these names also serve: `"auto"` for `Blocked()`, `"tuples"`, `"contrast_pairs"`,
`"cross_fitted"`, `"regression"`, `"robust"`, `"fixed_effects"`, `"block_cluster"`, `"stratified"`
and `"pooled"`.

In the formulas there are $N$ units, $A$ arms, and $m$ blocks of $B$ units. $\bar{Y}$ holds the
arms' means, $\nu$ is a contrast, and $\hat{\Delta} = \nu^\top \bar{Y}$ is its estimate. "The paper"
is Bai, Liu and Tabord-Meehan, "Inference for Matched Tuples and Fully Blocked Factorial Designs".
"""

from jaxtuples.estimators._adjustment import Adjusted, CrossFitted, Regression
from jaxtuples.estimators._base import Estimate, Estimator, Experiment
from jaxtuples.estimators._base import Grouping as Grouping
from jaxtuples.estimators._base import Members as Members
from jaxtuples.estimators._base import Potential as Potential
from jaxtuples.estimators._base import Scatter as Scatter
from jaxtuples.estimators._base import on_runs as on_runs
from jaxtuples.estimators._base import spread_like as spread_like
from jaxtuples.estimators._blocked import Blocked
from jaxtuples.estimators._blocked import Regularity as Regularity
from jaxtuples.estimators._blocked import regularity as regularity
from jaxtuples.estimators._estimands import (
    ComplierEstimate,
    Compliers,
    LeeBound,
    LogOdds,
    LogRatio,
    Quantile,
)
from jaxtuples.estimators._estimands import Scored as Scored
from jaxtuples.estimators._estimands import as_means as as_means
from jaxtuples.estimators._estimands import is_noisy as is_noisy
from jaxtuples.estimators._formulas import (
    BlockCluster,
    ContrastPairs,
    FixedEffects,
    Robust,
    Stratified,
    Tuples,
)
from jaxtuples.estimators._formulas import FactorialEffects as FactorialEffects
from jaxtuples.estimators._formulas import NeighbourEstimator as NeighbourEstimator
from jaxtuples.estimators._formulas import factorial_effects as factorial_effects
from jaxtuples.estimators._host import Aim as Aim
from jaxtuples.estimators._host import Answer as Answer
from jaxtuples.estimators._host import OnHost
from jaxtuples.estimators._host import aim_of as aim_of
from jaxtuples.estimators._host import answer_of as answer_of
from jaxtuples.estimators._host import name_of as name_of
from jaxtuples.estimators._host import takes as takes
from jaxtuples.estimators._host import uses_per as uses_per
from jaxtuples.estimators._host import widened as widened
from jaxtuples.estimators._names import BY_NAME as BY_NAME
from jaxtuples.estimators._names import as_estimator as as_estimator
from jaxtuples.estimators._names import default_estimator as default_estimator
from jaxtuples.estimators._pooled import MOST_COEFFICIENTS as MOST_COEFFICIENTS
from jaxtuples.estimators._pooled import Anova, Pooled, PooledEstimate

__all__ = [
    "Adjusted",
    "Anova",
    "BlockCluster",
    "Blocked",
    "ComplierEstimate",
    "Compliers",
    "ContrastPairs",
    "CrossFitted",
    "Estimate",
    "Estimator",
    "Experiment",
    "FixedEffects",
    "LeeBound",
    "LogOdds",
    "LogRatio",
    "OnHost",
    "Pooled",
    "PooledEstimate",
    "Quantile",
    "Regression",
    "Robust",
    "Stratified",
    "Tuples",
]
