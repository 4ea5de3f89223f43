"""Diagnosands and their Monte Carlo standard errors."""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxtuples._checks import is_traced
from jaxtuples._kernels.distributions import critical_value, known_critical_value
from jaxtuples._status import Status
from jaxtuples._text import format_table
from jaxtuples.simulation._moments import Diagnosand, Moments, namespace, ratio, root

_SHOWN = ("bias", "sd", "mse", "mse_ratio", "rejection_rate", "coverage", "length")
_MOST_ROWS_SHOWN = 40


class Replications(NamedTuple):
    """A study's arrays."""

    estimate: Float[Array, "replications contrasts"]
    std_error: Float[Array, "replications contrasts"]
    df: Float[Array, "replications contrasts"] | None
    status: Int[Array, " replications"]
    truth: Float[Array, " contrasts"]

    def on_host(self) -> "Replications":
        """In NumPy and float64, unless they are being traced."""
        if is_traced(self):
            return self
        return jax.tree.map(
            lambda leaf: np.asarray(leaf, float if eqx.is_inexact_array(leaf) else None), self
        )


class Diagnosis(eqx.Module):
    """How an estimator did for each contrast, over the replications that did not fail.

    `failures` is the share that failed, and `statuses[s]` counts those with `Status` s.
    """

    bias: Diagnosand
    sd: Diagnosand
    mse: Diagnosand
    mse_ratio: Diagnosand | None
    rejection_rate: Diagnosand
    coverage: Diagnosand
    length: Diagnosand
    failures: Diagnosand
    statuses: Int[Array, " statuses"]
    names: Sequence[str] = eqx.field(static=True)

    def __repr__(self) -> str:
        if is_traced(self) or self.statuses.ndim != 1:
            return eqx.tree_pformat(self)
        shown = {name: getattr(self, name) for name in _SHOWN if getattr(self, name) is not None}
        columns = [np.asarray(column).T for column in shown.values()]
        rows = [
            [name, *("{:.4g} ({:.2g})".format(*column[row]) for column in columns)]
            for row, name in enumerate(self.names[:_MOST_ROWS_SHOWN])
        ]
        lines = [format_table(["contrast", *shown], rows)]
        if len(self.names) > len(rows):
            lines.append(f"... and {len(self.names) - len(rows)} more contrasts.")
        counts = np.asarray(self.statuses)
        lines.append(
            f"{counts.sum()} replications, {counts[1:].sum()} failed. "
            "Monte Carlo standard errors in brackets."
        )
        lines += [f"{counts[s]} failed: {s.message}" for s in Status if s and counts[s]]
        return "\n".join(lines)


class Sums(NamedTuple):
    """All that a diagnosis needs. `failed` is for replications that share their samples."""

    own: Moments
    paired: Moments | None
    statuses: Int[Array, " statuses"]
    failed: Moments | None = None

    def merge(self, other: "Sums") -> "Sums":
        """Both sets of replications together."""
        paired = self.paired and other.paired and self.paired.merge(other.paired)
        failed = self.failed and other.failed and self.failed.merge(other.failed)
        return Sums(self.own.merge(other.own), paired, self.statuses + other.statuses, failed)


@np.errstate(invalid="ignore", over="ignore")  # Failed replications may hold anything.
def summarize(
    runs: Replications, alpha: Float[ArrayLike, ""], baseline: Replications | None, assignments: int
) -> Sums:
    """Reduce the replications, beside those of any baseline."""
    xp, (error, kept) = namespace((runs, alpha, baseline)), _errors(runs)
    critical = known_critical_value if xp is np else critical_value
    half = critical(alpha, runs.df).astype(error.dtype) * runs.std_error
    rejects, covers = xp.abs(runs.estimate) > half, xp.abs(error) <= half
    quantities = [error, error**2, rejects, covers, 2 * half]
    own = Moments.of([each.astype(error.dtype) for each in quantities], kept, assignments)
    paired = failed = None
    if baseline is not None:
        other_error, other_kept = _errors(baseline)
        squares = [error**2, xp.broadcast_to(other_error, error.shape) ** 2]
        paired = Moments.of(squares, kept & other_kept, assignments)
    if assignments > 1:
        failed = Moments.of([(~kept[:, None]).astype(error.dtype)], kept | True, assignments)
    statuses = (runs.status == np.arange(len(Status), dtype=np.int32)[:, None]).sum(1)
    return Sums(own, paired, statuses, failed)


@np.errstate(invalid="ignore", divide="ignore")
def conclude(sums: Sums, names: Sequence[str]) -> Diagnosis:
    """Turn sums into diagnosands, with delta-method errors for the SD and the MSE ratio."""
    own, paired, sd = sums.own, sums.paired, sums.own.deviation()
    bias, mse, rejection_rate, coverage, length = map(own.average, range(5))
    mse_ratio = None
    if paired is not None:
        share = paired.mean[0] / paired.mean[1]
        mse_ratio = Diagnosand(share, paired.error_of(1, -share) / paired.mean[1])
    total = sums.statuses.sum(dtype=sd.dtype)
    failed = sums.statuses[1:].sum(dtype=sd.dtype) / total
    error = sums.failed.average(0).mc_se[0] if sums.failed else root(failed * (1 - failed) / total)
    return Diagnosis(
        bias=bias,
        sd=Diagnosand(sd, ratio(own.error_of(-2 * own.mean[0], 1), 2 * sd)),
        mse=mse,
        mse_ratio=mse_ratio,
        rejection_rate=rejection_rate,
        coverage=coverage,
        length=length,
        failures=Diagnosand(failed, error),
        statuses=sums.statuses,
        names=names,
    )


def _errors(runs: Replications) -> tuple[Array, Array]:
    kept = runs.status == Status.OK
    return namespace(runs).where(kept[:, None], runs.estimate - runs.truth, 0), kept
