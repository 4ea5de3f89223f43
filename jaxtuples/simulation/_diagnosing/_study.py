"""The results of a simulation."""

import dataclasses
import warnings
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxtuples._checks import is_traced, one_of, probability
from jaxtuples._compiling import lenient
from jaxtuples._status import Status
from jaxtuples.estimators import Estimate, spread_like
from jaxtuples.inference import margin, studentize
from jaxtuples.simulation._diagnosing._diagnosis import (
    Diagnosands,
    Diagnosis,
    Scored,
    conclude,
    summarize,
)
from jaxtuples.simulation._planning import Rows


class FailedReplicationsWarning(RuntimeWarning):
    """So few replications succeeded that diagnosands are undefined."""


@dataclasses.dataclass(frozen=True)
class Labels:
    """What a study is of. Studies that differ only in this are alike as pytrees.

    The `values` are for reports. Those of the `axes` make up the study's name, and `settings` is
    what `merge` compares.
    """

    values: tuple[tuple[str, Any], ...] = dataclasses.field(default=(), compare=False)
    axes: tuple[str, ...] = dataclasses.field(default=(), compare=False, repr=False)
    settings: Mapping[str, Any] | None = dataclasses.field(default=None, compare=False, repr=False)

    @classmethod
    def of(cls, scenario: Any, units: int, names: Mapping[str, Any]) -> "Labels":
        """The user's `names` for the parts of a scenario, or else their types'."""
        estimator = scenario.estimator or "default"
        found = {
            "dgp": type(scenario.dgp).__name__,
            "design": type(scenario.design).__name__,
            "estimator": estimator if isinstance(estimator, str) else type(estimator).__name__,
            "units": units,
        }
        return cls(tuple((found | dict(names)).items()), tuple(names))


class Study(eqx.Module):
    """Every replication's estimates, with the true values and the contrasts' names.

    Each run of `assignments` replications shares one sample. `sample_truth` holds each sample's
    own effects if they were the target, and `p_values` those of any `tests`. The first row is
    replication number `start`.
    """

    estimate: Float[Array, "replications contrasts"]
    std_error: Float[Array, "replications contrasts"]
    df: Float[Array, "replications contrasts"] | None
    status: Int[Array, " replications"]
    truth: Float[Array, " contrasts"]
    names: Sequence[str] = eqx.field(static=True)
    assignments: int = eqx.field(static=True, default=1)
    sample_truth: Float[Array, "replications contrasts"] | None = None
    p_values: dict[str, Float[Array, "replications contrasts"]] | None = None
    labels: Labels = eqx.field(static=True, default=Labels(), repr=False)
    start: int = eqx.field(static=True, default=0, kw_only=True)

    @lenient
    def diagnose(
        self,
        *,
        alpha: Float[ArrayLike, ""] = 0.05,
        baseline: "Study | None" = None,
        diagnosands: Diagnosands | None = None,
        target: Literal["population", "sample"] | None = None,
    ) -> Diagnosis:
        """Bias, SD, MSE, rejection of a zero effect, coverage, interval length and failures.

        With a `baseline`, also the ratio of the MSE to its MSE, paired by replication. Each of
        your own `diagnosands` maps the `Replications` to values whose mean is wanted. The `target`
        is by default the run's.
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
        if is_traced((runs, alpha, other)):
            return conclude(
                summarize(runs, other, alpha, self.assignments, diagnosands), self.names
            )
        runs, other = runs.on_host(), other and other.on_host()
        sums, dtype = (
            summarize(runs, other, alpha, self.assignments, diagnosands),
            self.estimate.dtype,
        )
        diagnosis = jax.tree.map(
            lambda leaf: np.asarray(leaf, dtype if eqx.is_inexact_array(leaf) else None),
            warn_if_undefined(conclude(sums, self.names)),
        )
        return diagnosis if isinstance(self.estimate, np.ndarray) else jax.device_put(diagnosis)

    @lenient
    def smoothed_power(
        self, *, alpha: Float[ArrayLike, ""] = 0.05, temperature: Float[ArrayLike, ""] = 0.1
    ) -> Float[Array, "... contrasts"]:
        """The rejection rate with a gradient: a logistic step in t, `temperature` wide."""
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


def warn_if_undefined(diagnosis: Diagnosis) -> Diagnosis:
    """`diagnosis`, after a warning that says why if it holds NaN."""
    if not is_traced(diagnosis) and (counts := np.asarray(diagnosis.statuses))[Status.OK] < 2:
        cause = Status(counts[1:].argmax() + 1).message if counts[1:].any() else "Run more."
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
    """A `Study` for each name, on shared draws; after a streaming run, a `Summary`."""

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
        """Diagnose each study, by default at 5% or at the level of a streaming run.

        `baseline` names one study, or one part of the names, such as a design. Each MSE ratio is
        then to the study that differs in that part alone.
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
        return list(self.values()), tuple(self)

    @classmethod
    def tree_unflatten(cls, names: tuple[Hashable, ...], studies: list[Study]) -> "Studies":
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
