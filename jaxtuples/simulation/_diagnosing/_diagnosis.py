"""Diagnosands and their Monte Carlo standard errors."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, cast

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxtuples._checking.shapes import is_traced
from jaxtuples._kernels.distributions import critical_value, known_critical_value
from jaxtuples._messages.status import Status
from jaxtuples._messages.text import format_table
from jaxtuples.simulation._diagnosing._labels import Exceptions
from jaxtuples.simulation._diagnosing._moments import Diagnosand, Moments, namespace, ratio, root
from jaxtuples.simulation._planning import Rows

_BUILT_IN = ("bias", "sd", "mse", "mse_ratio", "se_ratio", "rejection_rate", "coverage", "length")
_OF_INTERVALS = ("rejection_rate", "coverage", "length")
_MOST_ROWS_SHOWN = 40


class Replications(NamedTuple):
    """What a diagnosand of your own is given.

    It returns a value for each replication and contrast, and `diagnose` takes the mean over the
    replications that did not fail.

    Attributes:
        estimate: The estimates, of shape (replications, contrasts).
        std_error: Their standard errors, or NaN if the estimator gives none.
        ci_low: The lower ends of their confidence intervals.
        ci_high: The upper ends.
        truth: The true values, in a shape that broadcasts against the estimates.
    """

    estimate: Float[Array, "replications contrasts"]
    std_error: Float[Array, "replications contrasts"]
    ci_low: Float[Array, "replications contrasts"]
    ci_high: Float[Array, "replications contrasts"]
    truth: Float[Array, "#replications contrasts"]


Diagnosands = Mapping[str, Callable[[Replications], Float[ArrayLike, "replications contrasts"]]]


class Diagnosis(eqx.Module):
    """How an estimator did for each contrast, over the replications that did not fail.

    Print it for a table, or index it by the name of any `Diagnosand`. An estimator with no
    standard error has None for `se_ratio`, `rejection_rate`, `coverage` and `length`.

    Attributes:
        bias: The mean of the estimate less the truth.
        sd: The standard deviation of that error.
        mse: The mean of its square.
        mse_ratio: The MSE over that of the baseline, or None without one.
        rejection_rate: How often the two-sided test rejects a zero effect.
        coverage: How often the confidence interval holds the truth.
        length: The mean length of that interval.
        failures: The share of the replications that failed.
        statuses: The number of replications with each `Status`, indexed by its value.
        names: The names of the contrasts.
        se_ratio: The mean standard error over the SD, which is near 1 if the errors are right.
        extra: The size and power of any `tests`, and your own diagnosands, by name.
        exceptions: As `Study.exceptions`.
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
    se_ratio: Diagnosand | None = None
    extra: dict[str, Diagnosand] = eqx.field(default_factory=dict)
    exceptions: Exceptions = eqx.field(static=True, default=(), kw_only=True)

    @property
    def diagnosands(self) -> dict[str, Diagnosand]:
        """All that there are, by name."""
        own = {name: getattr(self, name) for name in _BUILT_IN if getattr(self, name) is not None}
        return own | self.extra | {"failures": self.failures}

    def __getitem__(self, name: str) -> Diagnosand:
        if name in _OF_INTERVALS and getattr(self, name) is None:
            raise KeyError(f"{name} needs a standard error, and this estimator gives none.")
        return self.diagnosands[name]

    def __repr__(self) -> str:
        if is_traced(self) or self.statuses.ndim != 1:
            return eqx.tree_pformat(self)
        shown = {name: each for name, each in self.diagnosands.items() if name != "failures"}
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
        lines += [f"Replication {number} raised {text}" for number, text in self.exceptions]
        return "\n".join(lines)


class Sums(NamedTuple):
    """All that a diagnosis needs.

    `failed` is for replications that share their samples. `errors` pairs the standard error with
    the error and with its square.
    """

    own: Moments
    paired: Moments | None
    statuses: Int[Array, " statuses"]
    failed: Moments | None = None
    errors: Moments | None = None
    extra: dict[str, Moments] | None = None

    def merge(self, other: "Sums") -> "Sums":
        """Both sets of replications together, in whatever both kept."""

        def both(first: Moments | None, second: Moments | None) -> Any:
            return first and second and first.merge(second)

        theirs = other.extra or {}
        return Sums(
            self.own.merge(other.own),
            both(self.paired, other.paired),
            self.statuses + other.statuses,
            both(self.failed, other.failed),
            both(self.errors, other.errors),
            self.extra and {name: each.merge(theirs[name]) for name, each in self.extra.items()},
        )


class Scored(NamedTuple):
    """Replications beside the truth that they are judged by."""

    rows: Rows
    truth: Float[ArrayLike, "#replications contrasts"]

    def on_host(self) -> "Scored":
        """In NumPy and float64."""
        return jax.tree.map(
            lambda leaf: np.asarray(leaf, float if eqx.is_inexact_array(leaf) else None), self
        )

    def errors(self) -> tuple[Array, Array]:
        """The estimates' errors, and which replications count."""
        kept = self.rows.status == Status.OK
        return namespace(self).where(kept[:, None], self.rows.estimate - self.truth, 0), kept


@np.errstate(invalid="ignore", over="ignore")  # Failed replications may hold anything.
def summarize(
    runs: Scored,
    baseline: Scored | None,
    alpha: Float[ArrayLike, ""],
    assignments: int,
    diagnosands: Diagnosands | None,
) -> Sums:
    """Reduce the replications, beside those of any baseline."""
    xp, rows, (error, kept) = namespace((runs, alpha, baseline)), runs.rows, runs.errors()

    def moments(*quantities: Any, among: Array = kept) -> Moments:
        return Moments.of([each.astype(error.dtype) for each in quantities], among, assignments)

    std_error = rows.std_error
    std_error = xp.full(error.shape, np.nan, error.dtype) if std_error is None else std_error
    critical = known_critical_value if xp is np else critical_value
    half = critical(alpha, rows.df).astype(error.dtype) * std_error
    own = moments(error, error**2, xp.abs(rows.estimate) > half, xp.abs(error) <= half, 2 * half)
    paired = None
    if baseline is not None:
        other, other_kept = baseline.errors()
        paired = moments(
            error**2, xp.broadcast_to(other, error.shape) ** 2, among=kept & other_kept
        )
    # A test that could not be made, as with a singular covariance, does not count.
    extra = {
        name: moments(p < alpha, among=kept & xp.isfinite(p).all(1))
        for name, p in (rows.p_values or {}).items()
    }
    given = Replications(
        rows.estimate, std_error, rows.estimate - half, rows.estimate + half, xp.asarray(runs.truth)
    )
    for name, function in (diagnosands or {}).items():
        if name in (*_BUILT_IN, "failures", *extra):
            raise ValueError(f"There is already a diagnosand {name!r}. Give yours another name.")
        if (values := xp.asarray(function(given))).shape != error.shape:
            raise ValueError(
                f"Diagnosand {name!r} must give a value for each replication and contrast, of "
                f"shape {error.shape}, not {values.shape}. Leave the averaging to diagnose."
            )
        extra[name] = moments(values)
    return Sums(
        own,
        paired,
        (rows.status == np.arange(len(Status), dtype=np.int32)[:, None]).sum(1),
        moments(~kept[:, None], among=kept | True) if assignments > 1 else None,
        moments(xp.tile(std_error, 2), xp.hstack([error, error**2])),
        extra or None,
    )


@np.errstate(invalid="ignore", divide="ignore")
def conclude(
    sums: Sums, names: Sequence[str], has_errors: bool, exceptions: Exceptions
) -> Diagnosis:
    """Turn sums into diagnosands, with delta-method errors for the SD and the ratios."""
    own, paired = sums.own, sums.paired
    sd = own.deviation()
    sd = Diagnosand(sd, ratio(own.error_of(-2 * own.mean[0], 1), 2 * sd))
    bias, mse, *of_intervals = map(own.average, range(5))
    rejection_rate, coverage, length = of_intervals if has_errors else [cast(Any, None)] * 3
    mse_ratio = None
    if paired is not None:
        share = paired.mean[0] / paired.mean[1]
        mse_ratio = Diagnosand(share, paired.error_of(1, -share) / paired.mean[1])
    total = sums.statuses.sum(dtype=own.mean.dtype)
    failed = sums.statuses[1:].sum(dtype=total.dtype) / total
    error = sums.failed.average(0).mc_se[0] if sums.failed else root(failed * (1 - failed) / total)
    return Diagnosis(
        bias=bias,
        sd=sd,
        mse=mse,
        mse_ratio=mse_ratio,
        se_ratio=_se_ratio(sums.errors, own.mean[0], sd) if sums.errors and has_errors else None,
        rejection_rate=rejection_rate,
        coverage=coverage,
        length=length,
        extra={name: each.average(0) for name, each in (sums.extra or {}).items()},
        failures=Diagnosand(failed, error),
        statuses=sums.statuses,
        names=names,
        exceptions=exceptions,
    )


def _se_ratio(errors: Moments, bias: Array, sd: Diagnosand) -> Diagnosand:
    """The mean standard error over the SD."""
    typical = errors.average(0)
    mean, own = (each[: len(bias)] for each in typical)
    with_error, with_square = errors.covariance().reshape(2, -1)
    shared = ratio(with_square - 2 * bias * with_error, 2 * sd.value)
    value = ratio(mean, sd.value)
    return Diagnosand(
        value, ratio(root(own**2 - 2 * value * shared + (value * sd.mc_se) ** 2), sd.value)
    )
