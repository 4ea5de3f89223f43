"""What the estimators of other quantities than the mean share."""

import abc
import dataclasses

import equinox as eqx

from jaxtuples._kernels.indexing import take
from jaxtuples.contrasts import Contrast
from jaxtuples.estimators._adjustment import Adjusted
from jaxtuples.estimators._base import (
    ByArm,
    Estimate,
    Estimator,
    Experiment,
    Linearised,
    MeansEstimator,
    Members,
    Rows,
    ratio_metric,
)
from jaxtuples.estimators._names import as_estimator, default_estimator


class Scored(Estimator):
    """Hands each unit's influence score to `base`, which weights, adjusts and gives the variance.

    `base` is a built-in estimator of means or its name, and by default the one for the design.
    """

    base: Estimator | str | None = eqx.field(default=None, kw_only=True)
    _members: Members | None = eqx.field(default=None, kw_only=True, repr=False)

    def __check_init__(self) -> None:
        base = None if self.base is None else as_estimator(self.base)
        if not isinstance(base, MeansEstimator | Adjusted | None):
            raise TypeError(
                f"The base of {type(self).__name__} must be a built-in estimator of means, like "
                f"Blocked() or Adjusted(), not {self.base!r}."
            )

    def _base(self, experiment: Experiment) -> Estimator:
        if self.base is None:
            return default_estimator(experiment.assignment)
        return as_estimator(self.base)

    def _rows(self, experiment: Experiment) -> Rows:
        self._refuse_unused(experiment)
        base, members = self._base(experiment), self._members
        if members is None:
            return Rows.of(experiment, base._mass)
        mass, assignment = base._mass(experiment), experiment.assignment
        by_arm = ByArm(take(assignment.arm, members.unit), assignment.arms).weighted(
            members.parts * (1 if mass is None else take(mass, members.unit))
        )
        outcomes = members.outcomes + take(experiment.outcomes - members.means, members.unit)
        return Rows(experiment, by_arm, outcomes, answered=members.answered, members=members)

    @abc.abstractmethod
    def _linearised(self, rows: Rows) -> Linearised:
        """Each arm's quantity and the scores, before any contrast is chosen."""

    def _over(self, members: Members) -> "Scored":
        """This estimator, for the distribution of the units' members' outcomes."""
        return dataclasses.replace(self, _members=members)


class ArmQuantity(Scored):
    """Contrasts of a quantity that each arm has on its own."""

    def estimate(self, experiment: Experiment, contrast: Contrast) -> Estimate:
        rows = self._rows(experiment)
        return rows.fit(self._linearised(rows), self._base(experiment).estimate, contrast)


def as_means(estimator: Estimator, experiment: Experiment) -> Experiment:
    """The experiment whose arm means are this estimator's quantities, with their variance."""
    if isinstance(estimator, Scored):
        quantity = estimator._linearised(rows := estimator._rows(experiment))
    elif experiment.per is not None:
        quantity = ratio_metric(rows := Rows.of(experiment, estimator._mass))
    else:
        return experiment
    return rows.scored(quantity._replace(offsets=quantity.offsets + quantity.level))
