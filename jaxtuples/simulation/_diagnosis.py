"""Diagnosands and their Monte Carlo standard errors."""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxtuples._checks import is_traced
from jaxtuples._kernels.linear import safe_divide, safe_sqrt
from jaxtuples._status import Status
from jaxtuples._text import format_table
from jaxtuples.estimators import Estimate
from jaxtuples.inference._marginal import margin

_SHOWN = ("bias", "sd", "mse", "mse_ratio", "rejection_rate", "coverage", "length")
_MOST_ROWS_SHOWN = 40


class Diagnosand(NamedTuple):
    """A Monte Carlo estimate and its standard error."""

    value: Float[Array, "..."]
    mc_se: Float[Array, "..."]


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


class Moments(NamedTuple):
    """Means and centred sums of squares of some quantities, and the cross sum of the first two."""

    size: Float[Array, ""]
    mean: Float[Array, "quantities contrasts"]
    squares: Float[Array, "quantities contrasts"]
    cross: Float[Array, " contrasts"]

    @classmethod
    def of(
        cls,
        quantities: list[Float[Array, "replications contrasts"]],
        kept: Bool[Array, " replications"],
    ) -> "Moments":
        """Over the replications that are `kept`."""
        values = jnp.where(kept[:, None], jnp.stack(quantities), 0)
        count = kept.sum(dtype=values.dtype)
        mean = safe_divide(values.sum(1), count)
        centred = jnp.where(kept[:, None], values - mean[:, None], 0)
        return cls(count, mean, (centred**2).sum(1), (centred[0] * centred[1]).sum(0))

    def merge(self, other: "Moments") -> "Moments":
        """Both sets of replications together (Chan, Golub and LeVeque, 1983). For NumPy arrays."""
        size = self.size + other.size
        gap, share = other.mean - self.mean, other.size / np.maximum(size, 1)
        squares = self.squares + other.squares + gap**2 * self.size * share
        cross = self.cross + other.cross + gap[0] * gap[1] * self.size * share
        return Moments(size, self.mean + gap * share, squares, cross)

    def average(self, quantity: int) -> Diagnosand:
        """One quantity's mean."""
        mean = jnp.where(self.size > 0, self.mean[quantity], jnp.nan)
        return Diagnosand(mean, self._standard_error(self.squares[quantity]))

    def error_of(self, first: Array | float, second: Array | float) -> Array:
        """The standard error of the first two means, combined with these coefficients."""
        squares = first**2 * self.squares[0] + second**2 * self.squares[1]
        return self._standard_error(squares + 2 * first * second * self.cross)

    def _standard_error(self, squares: Float[Array, " contrasts"]) -> Float[Array, " contrasts"]:
        error = safe_sqrt(safe_divide(squares, self.size * (self.size - 1)))
        return jnp.where(self.size > 1, error, jnp.inf)


class Sums(NamedTuple):
    """All that a diagnosis needs from the replications."""

    own: Moments
    paired: Moments | None
    statuses: Int[Array, " statuses"]

    def merge(self, other: "Sums") -> "Sums":
        """Both sets of replications together."""
        paired = self.paired.merge(other.paired) if self.paired and other.paired else None
        return Sums(self.own.merge(other.own), paired, self.statuses + other.statuses)


def summarize(
    fit: Estimate,
    truth: Float[Array, " contrasts"],
    alpha: Float[ArrayLike, ""],
    baseline: tuple[Estimate, Float[Array, " contrasts"]] | None = None,
) -> Sums:
    """Reduce estimates with a leading axis of replications, beside a baseline and its truth."""
    error, kept = _errors(fit, truth)
    half = margin(fit, alpha)
    rejects, covers = jnp.abs(fit.estimate) > half, jnp.abs(error) <= half
    own = Moments.of([error, error**2, rejects, covers, 2 * half], kept)
    paired = None
    if baseline is not None:
        other_error, other_kept = _errors(*baseline)
        other_error = jnp.broadcast_to(other_error, error.shape)
        paired = Moments.of([error**2, other_error**2], kept & other_kept)
    return Sums(own, paired, jnp.bincount(fit.status, length=len(Status)))


def conclude(sums: Sums, names: Sequence[str]) -> Diagnosis:
    """Turn sums into diagnosands, with delta-method errors for the SD and the MSE ratio."""
    own, paired = sums.own, sums.paired
    bias, mse, rejection_rate, coverage, length = map(own.average, range(5))
    sd = jnp.where(own.size > 1, safe_sqrt(safe_divide(own.squares[0], own.size - 1)), jnp.nan)
    sd_error = safe_divide(own.error_of(-2 * own.mean[0], 1), 2 * sd)
    mse_ratio = None
    if paired is not None:
        ratio = paired.mean[0] / paired.mean[1]
        mse_ratio = Diagnosand(ratio, paired.error_of(1, -ratio) / paired.mean[1])
    total = sums.statuses.sum(dtype=sd.dtype)
    failed = sums.statuses[1:].sum(dtype=sd.dtype) / total
    return Diagnosis(
        bias=bias,
        sd=Diagnosand(sd, sd_error),
        mse=mse,
        mse_ratio=mse_ratio,
        rejection_rate=rejection_rate,
        coverage=coverage,
        length=length,
        failures=Diagnosand(failed, jnp.sqrt(failed * (1 - failed) / total)),
        statuses=sums.statuses,
        names=names,
    )


def _errors(fit: Estimate, truth: Float[Array, " contrasts"]) -> tuple[Array, Array]:
    kept = fit.status == Status.OK
    return jnp.where(kept[:, None], fit.estimate - truth, 0), kept
