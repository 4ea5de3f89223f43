"""Running sums in place of replications."""

import dataclasses
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float

from jaxtuples._checking.shapes import probability
from jaxtuples.simulation._diagnosing._diagnosis import (
    Diagnosands,
    Diagnosis,
    Scored,
    Sums,
    conclude,
    summarize,
)
from jaxtuples.simulation._diagnosing._labels import Exceptions, Labels
from jaxtuples.simulation._diagnosing._study import baseline_of, warn_if_undefined, with_truth_error
from jaxtuples.simulation._planning import Rows


@dataclasses.dataclass(frozen=True, kw_only=True)
class Stream:
    """The settings of a streaming run, which keeps running sums in place of its replications.

    Such a run must know before it starts what `diagnose` would be asked. It runs on the host.

    Attributes:
        alpha: The level of the tests and intervals.
        baseline: The study that each MSE is compared with, as for `Studies.diagnose`.
        diagnosands: Your own, as for `Study.diagnose`.
    """

    alpha: float = 0.05
    baseline: Hashable | None = None
    diagnosands: Diagnosands | None = None

    def __post_init__(self) -> None:
        probability("alpha", self.alpha)

    def baselines(self, sizes: Mapping[Any, int]) -> tuple[int | None, ...]:
        """The position of each scenario's baseline, given their numbers of contrasts as `sizes`."""
        if self.baseline is None:
            return (None,) * len(sizes)
        others = [baseline_of(name, self.baseline, sizes) for name in sizes]
        if [sizes[other] for other in others] != list(sizes.values()):
            raise ValueError("A scenario and its baseline need the same number of contrasts.")
        return tuple(map(list(sizes).index, others))


class Summary(eqx.Module):
    """What a streaming run keeps of a study. It lives on the host, in NumPy.

    Attributes:
        sums: The running sums, in float64, which `diagnose` reads.
        truth: The true values, of shape (contrasts,).
        names: The names of the contrasts.
        alpha: The level for which the sums were kept.
        labels: What the study is of, for reports and for `merge`.
        start: The number of the first replication.
        truth_se: The standard errors of a truth that was simulated, and otherwise None.
    """

    sums: Sums
    truth: Float[np.ndarray, " contrasts"]
    names: Sequence[str] = eqx.field(static=True)
    alpha: float = eqx.field(static=True)
    labels: Labels = eqx.field(static=True, default=Labels())
    start: int = eqx.field(static=True, default=0, kw_only=True)
    truth_se: Float[np.ndarray, " contrasts"] | None = eqx.field(default=None, kw_only=True)

    @property
    def exceptions(self) -> Exceptions:
        """As `Study.exceptions`."""
        return self.labels.exceptions

    def diagnose(self, *, alpha: float | None = None) -> Diagnosis:
        """As `Study.diagnose`, with the run's own settings. Any other `alpha` is refused."""
        if alpha not in (None, self.alpha):
            raise ValueError(
                f"This run kept sums for alpha={self.alpha} only. Run it again with "
                f"stream=Stream(alpha={alpha})."
            )
        has_errors = not np.isnan(self.sums.own.mean[-1]).all()  # The intervals have a length.
        found = warn_if_undefined(conclude(self.sums, self.names, has_errors, self.exceptions))
        return with_truth_error(found, self.truth_se, self.labels)


def add_batch(
    totals: list[Sums],
    fits: list[Rows],
    truths: list[np.ndarray],
    stream: Stream,
    baselines: tuple[int | None, ...],
    assignments: int,
) -> list[Sums]:
    """Each scenario's `totals`, if there are any yet, with a batch of replications added."""
    runs = [
        Scored(fit.tidied(), truth if fit.sample_truth is None else fit.sample_truth).on_host()
        for fit, truth in zip(fits, truths, strict=True)
    ]
    batch = [
        summarize(
            own,
            None if other is None else runs[other],
            stream.alpha,
            assignments,
            stream.diagnosands,
        )
        for own, other in zip(runs, baselines, strict=True)
    ]
    return [old.merge(new) for old, new in zip(totals, batch, strict=True)] if totals else batch
