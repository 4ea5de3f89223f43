"""Any smooth quantity of an arm, handed to an estimator of means.

Each unit's outcome is replaced by its arm's quantity plus its influence score. The mean of those is
the quantity, and their variance is its variance (Bai, Liu, Shaikh and Tabord-Meehan, arXiv
2307.15181). An estimator that adjusts for covariates thereby takes one Newton step.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar, cast

from jaxtyping import Array, ArrayLike, Float, Int

from jaxtuples._kernels.linear import safe_divide
from jaxtuples._messages.status import Status, first_failure, flag
from jaxtuples.contrasts import Contrast
from jaxtuples.designs import by_block, tabled
from jaxtuples.estimators._base._by_arm import ByArm, ByColumn, sum_by
from jaxtuples.estimators._base._estimator import Estimate, Experiment, with_status

_Method = TypeVar("_Method", bound=Callable[..., Estimate])


class Members(NamedTuple):
    """The rows that make up each unit, such as a cluster's people, and their `parts` of its weight.

    Where a unit's outcome is moved from its entry of `means`, its rows' `outcomes` move with it.
    """

    unit: Int[Array, " rows"]
    parts: Float[Array, " rows"]
    outcomes: Float[Array, " rows"]
    means: Float[Array, " units"]
    answered: Float[Array, " rows"] | None = None


class Linearised(NamedTuple):
    """Each arm's quantity, as an offset from a common `level`, and each row's influence on it."""

    offsets: Float[Array, " arms"]
    scores: Float[Array, " rows"]
    status: Int[ArrayLike, ""] = Status.OK
    level: Float[Array, ""] | float = 0.0


@dataclasses.dataclass(frozen=True)
class Rows:
    """What quantities are computed on. They are the experiment's units, or else their `members`.

    `answered` is how much of each row responded, where the weights do not already allow for that.
    """

    experiment: Experiment
    by_arm: ByArm
    outcomes: Float[Array, " rows"]
    per: Float[Array, " rows"] | None = None
    answered: Float[Array, " rows"] | None = None
    members: Members | None = None

    @classmethod
    def of(
        cls, experiment: Experiment, mass: Callable[[Experiment], Float[Array, " units"] | None]
    ) -> "Rows":
        """The units, weighted as the estimator whose `mass` this is weights them."""
        by_arm = ByArm((assignment := experiment.assignment).arm, assignment.arms)
        if assignment.members is not None:
            columns = {
                name: by_block(assignment, values).reshape(values.shape)
                for name, values in vars(experiment).items()
                if name != "assignment" and values is not None
            }
            experiment = Experiment(assignment=tabled(assignment), **columns)
            by_arm = ByColumn.of(assignment.allocation, len(assignment.arm))
        plain = dataclasses.replace(experiment, per=None)
        return cls(plain, by_arm.weighted(mass(plain)), experiment.outcomes, experiment.per)

    def to_units(self, values: Float[Array, " rows"]) -> Float[Array, " units"]:
        """Each unit's mean."""
        if self.members is None:
            return values
        return sum_by(values * self.members.parts, self.members.unit, len(self.experiment.outcomes))

    def scored(self, quantity: Linearised) -> Experiment:
        """The experiment whose arm means are the quantity's offsets."""
        values = self.by_arm.at_rows(quantity.offsets) + quantity.scores
        return self.experiment.of(self.to_units(values))

    def fit(
        self,
        quantity: Linearised,
        estimate: Callable[[Experiment, Contrast], Estimate],
        contrast: Contrast,
    ) -> Estimate:
        """What `estimate`, an estimator of means, makes of the quantity."""
        fit = estimate(self.scored(quantity), contrast)
        level = quantity.level * contrast.totals().astype(fit.estimate.dtype)
        is_empty = (self.by_arm.sizes(level.dtype) == 0).any()
        fit = dataclasses.replace(fit, estimate=fit.estimate + level)
        return with_status(fit, first_failure(flag(is_empty, Status.EMPTY_ARM), quantity.status))


def ratio_metric(rows: Rows) -> Linearised:
    """`r = mean(y) / mean(per)`, whose score is `(y - r per) / mean(per)`."""
    assert rows.per is not None
    arms, usual = rows.by_arm, rows.by_arm.mean(rows.per)
    ratios = safe_divide(arms.mean(rows.outcomes), usual)
    scores = (rows.outcomes - arms.at_rows(ratios) * rows.per) * arms.at_rows(safe_divide(1, usual))
    return Linearised(ratios, scores, flag((usual <= 0).any(), Status.NO_DENOMINATOR))


def with_ratio_metrics(estimate: _Method) -> _Method:
    """The `estimate` method of an estimator of means, extended to experiments that have `per`."""

    @functools.wraps(estimate)
    def extended(self: Any, experiment: Experiment, contrast: Contrast) -> Estimate:
        if experiment.per is None:
            return estimate(self, experiment, contrast)
        rows = Rows.of(experiment, self._mass)
        return rows.fit(ratio_metric(rows), functools.partial(estimate, self), contrast)

    return cast(_Method, extended)
