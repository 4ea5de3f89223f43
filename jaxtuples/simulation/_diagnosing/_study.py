"""The results of a simulation."""

import math
import warnings
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxtuples._checking.shapes import MOST_INDEXED, is_traced, one_of, probability
from jaxtuples._compiling import lenient
from jaxtuples._messages.status import Status
from jaxtuples.estimators import Estimate, spread_like
from jaxtuples.inference import margin, studentize
from jaxtuples.simulation._diagnosing._diagnosis import (
    Diagnosands,
    Diagnosis,
    Scored,
    conclude,
    summarize,
)
from jaxtuples.simulation._diagnosing._labels import Exceptions, Labels
from jaxtuples.simulation._diagnosing._moments import ratio, root
from jaxtuples.simulation._planning import Rows

# In Monte Carlo errors. A third would add 5% to one, and the advice aims lower.
_NOTICEABLE, _AIMED_AT = 1 / 3, 1 / 6


class FailedReplicationsWarning(RuntimeWarning):
    """An `OnHost` function raised, or too few replications succeeded to diagnose."""


class Study(eqx.Module):
    """Every replication's estimates, as `simulate` returns them. Call `diagnose` to sum them up.

    Attributes:
        estimate: The estimates, of shape (replications, contrasts).
        std_error: Their standard errors, or None if the estimator gives none.
        df: Their degrees of freedom, or None if tests use the normal distribution.
        status: Each replication's `Status`, which is 0 unless it failed.
        truth: The true values in the population, of shape (contrasts,).
        names: The names of the contrasts.
        assignments: How many replications in a row share one sample.
        sample_truth: Each sample's own effects, if they were the target.
        p_values: Those of any `tests`, by name.
        labels: What the study is of, for reports and for `merge`.
        start: The number of the replication in the first row.
        truth_se: The standard errors of a truth that was simulated, and otherwise None.
    """

    estimate: Float[Array, "replications contrasts"]
    std_error: Float[Array, "replications contrasts"] | None
    df: Float[Array, "replications contrasts"] | None
    status: Int[Array, " replications"]
    truth: Float[Array, " contrasts"]
    names: Sequence[str] = eqx.field(static=True)
    assignments: int = eqx.field(static=True, default=1)
    sample_truth: Float[Array, "replications contrasts"] | None = None
    p_values: dict[str, Float[Array, "replications contrasts"]] | None = None
    labels: Labels = eqx.field(static=True, default=Labels(), repr=False)
    start: int = eqx.field(static=True, default=0, kw_only=True)
    truth_se: Float[Array, " contrasts"] | None = eqx.field(default=None, kw_only=True)

    @property
    def exceptions(self) -> Exceptions:
        """Up to five pairs of a replication and the new message that an `OnHost` raised in it."""
        return self.labels.exceptions

    @lenient
    def diagnose(
        self,
        *,
        alpha: Float[ArrayLike, ""] = 0.05,
        baseline: "Study | None" = None,
        diagnosands: Diagnosands | None = None,
        target: Literal["population", "sample"] | None = None,
    ) -> Diagnosis:
        """Find the bias, SD, MSE, power, coverage, interval length and share of failures.

        Args:
            alpha: The level of the tests and intervals.
            baseline: A study on the same draws. The ratio of this study's MSE to that one's is then
                found too, paired by replication.
            diagnosands: Your own, by name. Each is a function from the `Replications` to values of
                shape (replications, contrasts), whose mean is wanted.
            target: Whether to judge by the population's effects or by each sample's own; by
                default as the run did.
        """
        probability("alpha", alpha)
        if baseline is not None and _layout(baseline) != _layout(self):
            raise ValueError(
                f"The baseline has shape {baseline.estimate.shape} and this study "
                f"{self.estimate.shape}. Give both the same replications, assignments and "
                "contrasts."
            )
        if baseline is not None and baseline.start != self.start:
            raise ValueError(
                f"The baseline starts at replication {baseline.start} and this study at "
                f"{self.start}, so they cannot be paired. Give both the same start."
            )
        if self.estimate.ndim > 2:  # From vmap.
            options = {"alpha": alpha, "diagnosands": diagnosands, "target": target}
            return jax.vmap(lambda own, other: own.diagnose(baseline=other, **options))(
                self, baseline
            )
        target = target or ("population" if self.sample_truth is None else "sample")
        runs, other = self._scored(target), baseline and baseline._scored(target)
        error = self.truth_se if target == "population" else None
        known = self.names, self.std_error is not None, self.exceptions
        if is_traced((runs, alpha, other)):
            sums = summarize(runs, other, alpha, self.assignments, diagnosands)
            return with_truth_error(conclude(sums, *known), error, self.labels)
        runs, other = runs.on_host(), other and other.on_host()
        sums = summarize(runs, other, alpha, self.assignments, diagnosands)
        dtype = self.estimate.dtype
        diagnosis = jax.tree.map(
            lambda leaf: np.asarray(leaf, dtype if eqx.is_inexact_array(leaf) else None),
            with_truth_error(warn_if_undefined(conclude(sums, *known)), error, self.labels),
        )
        return diagnosis if isinstance(self.estimate, np.ndarray) else jax.device_put(diagnosis)

    @lenient
    def smoothed_power(
        self, *, alpha: Float[ArrayLike, ""] = 0.05, temperature: Float[ArrayLike, ""] = 0.1
    ) -> Float[Array, "... contrasts"]:
        """The rejection rate, smoothed so that `jax.grad` can differentiate it.

        Args:
            alpha: The level of the tests.
            temperature: The width of the logistic curve that replaces the step at the critical
                value, in units of the t statistic.
        """
        if self.std_error is None:
            raise ValueError("Power needs a standard error, and this estimator gives none.")
        kept = (self.status == Status.OK)[..., None]
        parts = self.estimate, self.std_error, self.df
        fit = Estimate(*jax.tree.map(lambda values: jnp.where(kept, values, 1), parts))
        excess = jnp.abs(fit.estimate) - margin(fit, alpha)
        steps = jax.nn.sigmoid(studentize(excess, fit.std_error) / temperature)
        return jnp.mean(steps, -2, where=kept)

    def _scored(self, target: str) -> Scored:
        one_of("target", target, ("population", "sample"))
        truth = self.truth if target == "population" else self.sample_truth
        if truth is None:
            raise ValueError("This run kept no sample's effects. Simulate with target='sample'.")
        # A test's size was found against the run's own target.
        is_own = self.sample_truth is None or target == "sample"
        tested = {k: p for k, p in (self.p_values or {}).items() if is_own or k.endswith("power")}
        df = None if self.df is None else spread_like(self.df, self.estimate)
        return Scored(Rows(self.estimate, self.std_error, df, self.status, None, tested), truth)


def _layout(study: Study) -> tuple[Any, ...]:
    return study.estimate.shape, study.assignments


def with_truth_error(diagnosis: Diagnosis, error: Any, labels: Labels) -> Diagnosis:
    """With a simulated truth's error in that of the bias, after a warning if it shows there."""
    if error is None:
        return diagnosis
    own = diagnosis.bias.mc_se
    if is_traced((own, error)):
        return eqx.tree_at(lambda found: found.bias.mc_se, diagnosis, root(own**2 + error**2))
    shares = ratio(error := np.asarray(error), own)
    if (share := shares.max()) > _NOTICEABLE:
        needed = 2 ** math.ceil(math.log2(max(labels.truth_units, 1) * (share / _AIMED_AT) ** 2))
        remedy = f"Simulate again with truth_units={needed:_}"
        remedy = remedy if needed <= MOST_INDEXED else "Read them no more finely than that"
        message = (
            f"The truth of {diagnosis.names[shares.argmax()]} was simulated, with a standard error "
            f"of {error[shares.argmax()]:.2g}. That is {share:.2g} times the Monte Carlo error of "
            f"the bias. The bias's mc_se counts it, and those of the other diagnosands do not. "
            f"{remedy}."
        )
        warnings.warn(message, RuntimeWarning, stacklevel=4)
    return eqx.tree_at(lambda found: found.bias.mc_se, diagnosis, np.hypot(own, error))


def warn_if_undefined(diagnosis: Diagnosis) -> Diagnosis:
    """`diagnosis`, after a warning that says why if it holds NaN."""
    if not is_traced(diagnosis) and (counts := np.asarray(diagnosis.statuses))[Status.OK] < 2:
        cause = Status(counts[1:].argmax() + 1).message if counts[1:].any() else "Run more."
        cause += "".join(f" It raised {text}" for _, text in diagnosis.exceptions[:1])
        message = f"Only {counts[Status.OK]} replications succeeded. {cause}"
        warnings.warn(message, FailedReplicationsWarning, stacklevel=4)
    elif not is_traced(diagnosis):
        for name in (name for name, each in diagnosis.extra.items() if np.isnan(each.value).any()):
            message = f"{name} is undefined. A joint test needs more blocks than contrasts, and a "
            message += "diagnosand a finite value in every replication that did not fail."
            warnings.warn(message, FailedReplicationsWarning, stacklevel=4)
    return diagnosis


@jax.tree_util.register_pytree_node_class
class Studies(Mapping[Any, Any]):
    """Several studies on shared draws, which you read like a dictionary.

    Args:
        studies: A `Study` for each name, or after a streaming run a `Summary`.
    """

    def __init__(self, studies: Mapping[Any, Any]):
        self._studies = dict(studies)

    def __getitem__(self, name: Hashable) -> Any:
        return self._studies[name]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._studies)

    def __len__(self) -> int:
        return len(self._studies)

    def __repr__(self) -> str:
        return f"Studies({list(self)})"

    def diagnose(
        self,
        *,
        alpha: Float[ArrayLike, ""] | None = None,
        baseline: Hashable | None = None,
        diagnosands: Diagnosands | None = None,
        target: Literal["population", "sample"] | None = None,
    ) -> dict[Any, Diagnosis]:
        """Diagnose each study, and return the results by name.

        Args:
            alpha: The level of the tests and intervals; by default 5%, or that of a streaming run.
            baseline: The name of one study, with which every MSE is compared. Or it is one part of
                the names, such as a design, and each is compared with the study that differs in
                that part alone.
            diagnosands: Your own, as for `Study.diagnose`.
            target: As for `Study.diagnose`.
        """
        given = {"alpha": alpha, "diagnosands": diagnosands, "target": target}
        options = {name: value for name, value in given.items() if value is not None}
        is_streamed = not all(isinstance(study, Study) for study in self.values())
        if is_streamed and (baseline is not None or diagnosands or target):
            raise ValueError(
                "A streaming run takes these first: stream=Stream(baseline=, diagnosands=)."
            )
        if baseline is None:
            return {name: study.diagnose(**options) for name, study in self.items()}
        return {
            name: study.diagnose(**options, baseline=self[baseline_of(name, baseline, self)])
            for name, study in self.items()
        }

    def tree_flatten(self) -> tuple[list[Study], tuple[Hashable, ...]]:
        """The studies and their names, for JAX to pass through `jit`. You need not call it."""
        return list(self.values()), tuple(self)

    @classmethod
    def tree_unflatten(cls, names: tuple[Hashable, ...], studies: list[Study]) -> "Studies":
        """The inverse of `tree_flatten`, from the `names` and the `studies`."""
        return cls(dict(zip(names, studies, strict=True)))


def baseline_of(name: Hashable, baseline: Hashable, names: Mapping[Any, Any]) -> Hashable:
    """The name of the study that `name` is compared with."""
    if baseline in names:
        return baseline
    parts = name if isinstance(name, tuple) else ()
    candidates = {(*parts[:i], baseline, *parts[i + 1 :]) for i in range(len(parts))}
    matches = [candidate for candidate in candidates if candidate in names]
    if len(matches) != 1:
        raise ValueError(
            f"baseline={baseline!r} must name one study, or one process, design or estimator. "
            f"The studies are {list(names)}."
        )
    return matches[0]
