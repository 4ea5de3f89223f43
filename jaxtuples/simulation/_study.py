"""The results of a simulation."""

import warnings
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxtuples._checks import is_traced, probability
from jaxtuples._status import Status
from jaxtuples.estimators import Estimate
from jaxtuples.inference._marginal import margin, studentize
from jaxtuples.simulation._diagnosis import Diagnosis, Replications, conclude, summarize


class FailedReplicationsWarning(RuntimeWarning):
    """So few replications succeeded that diagnosands are undefined."""


class Study(eqx.Module):
    """Every replication's estimates, with the true values and the contrasts' names.

    Each run of `assignments` replications shares one sample.
    """

    estimate: Float[Array, "replications contrasts"]
    std_error: Float[Array, "replications contrasts"]
    df: Float[Array, "replications contrasts"] | None
    status: Int[Array, " replications"]
    truth: Float[Array, " contrasts"]
    names: Sequence[str] = eqx.field(static=True)
    assignments: int = eqx.field(static=True, default=1)

    def diagnose(
        self, *, alpha: Float[ArrayLike, ""] = 0.05, baseline: "Study | None" = None
    ) -> Diagnosis:
        """Bias, SD, MSE, rejection of a zero effect, coverage, interval length and failures.

        With a `baseline`, also the ratio of the MSE to its MSE, paired by replication.
        """
        probability("alpha", alpha)
        if baseline is not None and baseline.estimate.shape != self.estimate.shape:
            raise ValueError(
                f"The baseline has shape {baseline.estimate.shape} and this study "
                f"{self.estimate.shape}. Give them the same replications and contrasts."
            )
        if baseline is not None and baseline.assignments != self.assignments:
            raise ValueError("The baseline has other assignments a sample. Give both the same.")
        runs, other = self._runs(), baseline and baseline._runs()
        if is_traced((runs, alpha, other)):
            return conclude(summarize(runs, alpha, other, self.assignments), self.names)
        sums = summarize(runs.on_host(), alpha, other and other.on_host(), self.assignments)
        diagnosis = warn_if_undefined(conclude(sums, self.names))
        dtype = self.estimate.dtype
        diagnosis = jax.tree.map(
            lambda leaf: np.asarray(leaf, dtype if eqx.is_inexact_array(leaf) else None), diagnosis
        )
        return diagnosis if isinstance(self.estimate, np.ndarray) else jax.device_put(diagnosis)

    def smoothed_power(
        self, *, alpha: Float[ArrayLike, ""] = 0.05, temperature: Float[ArrayLike, ""] = 0.1
    ) -> Float[Array, " contrasts"]:
        """The rejection rate with a gradient: a logistic step in t, `temperature` wide."""
        fit = Estimate(self.estimate, self.std_error, self.df)
        kept = (self.status == Status.OK)[:, None]
        excess = jnp.where(kept, jnp.abs(fit.estimate) - margin(fit, alpha), 0)
        steps = jax.nn.sigmoid(studentize(excess, jnp.where(kept, fit.std_error, 1)) / temperature)
        return jnp.mean(steps, 0, where=kept)

    def _runs(self) -> Replications:
        return Replications(self.estimate, self.std_error, self.df, self.status, self.truth)


def warn_if_undefined(diagnosis: Diagnosis) -> Diagnosis:
    """`diagnosis`, after a warning that says why if it holds NaN."""
    if not is_traced(diagnosis) and (counts := np.asarray(diagnosis.statuses))[Status.OK] < 2:
        cause = Status(counts[1:].argmax() + 1).message if counts[1:].any() else "Run more."
        message = f"Only {counts[Status.OK]} replications succeeded. {cause}"
        warnings.warn(message, FailedReplicationsWarning, stacklevel=3)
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
        self, *, alpha: Float[ArrayLike, ""] | None = None, baseline: Hashable | None = None
    ) -> dict[Any, Diagnosis]:
        """Diagnose each study, by default at 5% or at the level of a streaming run.

        `baseline` names one study, or one part of the names, such as a design. Each MSE ratio is
        then to the study that differs in that part alone.
        """
        level = {} if alpha is None else {"alpha": alpha}
        if baseline is None:
            return {name: study.diagnose(**level) for name, study in self.items()}
        if not all(isinstance(study, Study) for study in self.values()):
            raise ValueError("A streaming run takes its baseline first: stream=Stream(baseline=).")
        return {
            name: study.diagnose(**level, baseline=self[baseline_of(name, baseline, self)])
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
