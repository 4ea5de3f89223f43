"""An experiment under a sharp hypothesis: one that gives every unit's outcome in every arm."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from jaxtuples._checking.shapes import floating, one_per_unit, whole_number
from jaxtuples._kernels.indexing import take
from jaxtuples._messages.status import Status, first_failure
from jaxtuples.contrasts import Contrast, ContrastLike
from jaxtuples.designs import Assignment, Design
from jaxtuples.estimators import (
    Compliers,
    Estimate,
    Estimator,
    as_estimator,
    default_estimator,
    on_runs,
)
from jaxtuples.inference._marginal import studentize
from jaxtuples.inference._randomization._draws import Draws
from jaxtuples.inference._randomization._faults import NO_SHIFT

Column = Float[ArrayLike, " units"]
Null = Float[ArrayLike, "#contrasts"] | None


class Trial(eqx.Module):
    """The arguments that the tests share, as they were given."""

    key: PRNGKeyArray
    outcomes: Column
    assignment: Assignment
    contrast: ContrastLike
    draws: int
    estimator: Estimator | str | None
    covariates: Float[ArrayLike, "units ..."] | None
    weights: Column | None
    received: Column | None
    per: Column | None
    design: Design | None

    def prepared(self) -> "Test":
        """Checked, with the defaults chosen and any matching done."""
        assignment, contrast = on_runs(self.assignment, self.contrast)
        draws = Draws.of(self.key, assignment, self.design, self.covariates)
        chosen = default_estimator(draws.real) if self.estimator is None else self.estimator
        chosen, outcomes = as_estimator(chosen), floating(self.outcomes)
        if self.received is not None and isinstance(chosen, Compliers):
            chosen = chosen.base
        if self.received is not None and self.per is not None:
            raise ValueError("A randomization test takes received= or per=, and not both.")
        weights = assignment.weights if self.weights is None else self.weights
        given = {"outcomes": outcomes, "received": self.received, "per": self.per}
        for name, column in given.items():
            if column is not None:
                one_per_unit(name, jnp.asarray(column), len(assignment.arm))
        count = whole_number("draws", self.draws)
        return Test(self, outcomes, weights, contrast, chosen, draws, count)


class Test(NamedTuple):
    """A `Trial` while it is traced."""

    given: Trial
    outcomes: Float[Array, " units"]
    weights: Column | None
    contrast: Contrast
    estimator: Estimator
    draws: Draws
    number: int

    def fit(
        self, outcomes: Float[Array, " units"], drawn: Assignment, contrast: Contrast | None = None
    ) -> Estimate:
        """The estimate, had the experiment gone that way."""
        options = {"covariates": self.given.covariates, "weights": self.weights}
        options |= {} if self.given.per is None else {"per": self.given.per}
        contrast = self.contrast if contrast is None else contrast
        fit = self.estimator(outcomes, drawn, contrast, **options)
        if fit.std_error is not None:
            return fit
        # The estimate is then the statistic, on a scale that all the draws share.
        error = jnp.full_like(fit.estimate, (self.variance(outcomes) / len(outcomes)) ** 0.5)
        return Estimate(fit.estimate, error, status=fit.status)

    def variance(self, outcomes: Float[Array, " units"]) -> Float[Array, ""]:
        """That of the outcomes that were observed, whatever their arms."""
        return jnp.var(outcomes, where=None if self.weights is None else self.weights != 0)

    def fault(self, null: Null) -> Int[Array, ""]:
        """Whether the design did not draw the assignment, or `null` is no sharp hypothesis."""
        if null is None or self.estimator._follows_shifts:
            return jnp.asarray(self.draws.fault)
        return jnp.where((jnp.asarray(null) != 0).any(), NO_SHIFT, self.draws.fault)

    def under(self, null: Null) -> Float[Array, " units"]:
        """The outcomes without the smallest effects that give the contrasts these values."""
        if null is None:
            return self.outcomes
        if self.given.received is None:
            return self.without(self.effects(null))
        if np.size(null) != 1:
            raise ValueError("With received=, null must be one effect for all the contrasts.")
        return self.without(jnp.asarray(null, self.outcomes.dtype).reshape(()))

    def effects(self, values: Float[ArrayLike, "#contrasts"]) -> Float[Array, " arms"]:
        """The smallest effects of the arms that give the contrasts these values."""
        nu = self.contrast.matrix.astype(self.outcomes.dtype)
        return jnp.linalg.lstsq(nu, jnp.broadcast_to(jnp.asarray(values, nu.dtype), len(nu)))[0]

    def without(self, effects: Float[Array, "#arms"]) -> Float[Array, " units"]:
        """The outcomes less the arms' effects, or for compliers one effect of what was received."""
        received, per = (
            None if column is None else jnp.asarray(column, self.outcomes.dtype)
            for column in (self.given.received, self.given.per)
        )
        if received is not None:
            return self.outcomes - effects * received
        return self.outcomes - take(effects, self.draws.real.arm) * (1 if per is None else per)

    def share_as_extreme(
        self, statistic: Callable[[Assignment], Float[Array, " statistics"]], null: Null
    ) -> tuple[Float[Array, " statistics"], Int[Array, ""]]:
        """The share of the assignments whose statistic reaches the real one's, and any fault."""

        def of_draw(number: Int[Array, ""]) -> tuple[Array, Array, Array]:
            drawn = self.draws.at(number)
            return statistic(drawn), self.draws.counts(number, drawn, self.number), drawn.status

        def count(state: tuple[Array, ...], numbers: Array) -> tuple[tuple[Array, ...], None]:
            found, counts, status = of_batch(numbers)
            observed = jnp.where(numbers[0] < 0, found[0], state[0])
            extreme = (reaches(found, observed) & counts[:, None]).sum(0, dtype=jnp.int32)
            total = counts.sum(dtype=jnp.int32)
            return (observed, state[1] + extreme, state[2] + total, status.max()), None

        numbers, of_batch = self.draws.batches(self.number), jax.jit(jax.vmap(of_draw))
        like, zero = of_batch.eval_shape(numbers[0])[0], jnp.int32(0)
        start = jnp.zeros(like.shape[1], like.dtype), jnp.zeros(like.shape[1], jnp.int32)
        (_, extreme, total, status), _ = jax.lax.scan(count, (*start, zero, zero), numbers)
        fault = first_failure(jnp.where(total > 1, Status.OK, status), self.fault(null))
        total = total.astype(like.dtype) if self.draws.may_fail else self.number + 1
        return extreme.astype(like.dtype) / total, fault


def size_of(fit: Estimate) -> Float[Array, " contrasts"]:
    """The absolute t statistics, or NaN where there are none."""
    return jnp.where(fit.status == Status.OK, abs(studentize(fit.estimate, fit.std_error)), jnp.nan)


def reaches(found: Float[Array, "..."], observed: Float[Array, "..."]) -> Bool[Array, "..."]:
    """Ties, to within rounding, and statistics that do not exist count against rejection."""
    tolerance = jnp.finfo(found.dtype).eps ** 0.5
    return ~(found < observed * (1 - tolerance) - tolerance)
