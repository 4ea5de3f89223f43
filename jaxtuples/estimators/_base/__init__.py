"""What estimators share: their interface, arm means, and the parts of a covariance."""

from jaxtuples.estimators._base._by_arm import ByArm, ByColumn, sum_by
from jaxtuples.estimators._base._cells import FEWEST_REGULAR, Cells, EqualCells, blocks_of, may_hold
from jaxtuples.estimators._base._estimator import (
    Estimate,
    Estimator,
    Experiment,
    Potential,
    Scatter,
    on_runs,
    spread_like,
    with_status,
)
from jaxtuples.estimators._base._means import (
    ArmMeans,
    Evidence,
    Grouping,
    MeansEstimator,
    SpreadEstimator,
    arm_means,
    block_means,
    block_table,
    combine,
    typical,
)
from jaxtuples.estimators._base._neighbours import Run
from jaxtuples.estimators._base._scores import (
    Linearised,
    Members,
    Rows,
    ratio_metric,
    with_ratio_metrics,
)
from jaxtuples.estimators._base._spread import (
    MOST_CONTRASTS_WITH_COVARIANCE,
    Spread,
    Term,
    scatter_of,
)
from jaxtuples.estimators._base._variances import heterogeneity, satterthwaite, stata_factor

__all__ = [
    "FEWEST_REGULAR",
    "MOST_CONTRASTS_WITH_COVARIANCE",
    "ArmMeans",
    "ByArm",
    "ByColumn",
    "Cells",
    "EqualCells",
    "Estimate",
    "Estimator",
    "Evidence",
    "Experiment",
    "Grouping",
    "Linearised",
    "MeansEstimator",
    "Members",
    "Potential",
    "Rows",
    "Run",
    "Scatter",
    "Spread",
    "SpreadEstimator",
    "Term",
    "arm_means",
    "block_means",
    "block_table",
    "blocks_of",
    "combine",
    "heterogeneity",
    "may_hold",
    "on_runs",
    "ratio_metric",
    "satterthwaite",
    "scatter_of",
    "spread_like",
    "stata_factor",
    "sum_by",
    "typical",
    "with_ratio_metrics",
    "with_status",
]
