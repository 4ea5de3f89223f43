"""The answer of a search."""

import dataclasses
from typing import NamedTuple

from jaxtuples._messages.text import format_table


class SearchWarning(RuntimeWarning):
    """A search's answer is less precise than was asked, or its test rejects too often."""


class Tried(NamedTuple):
    """The weakest contrast's power `at` one sample size or effect, and the share that failed."""

    at: float
    power: float
    mc_se: float
    replications: int
    failures: float


@dataclasses.dataclass(frozen=True, repr=False)
class Search:
    """The least sample size or effect that has the power. Print it to see what was tried.

    Attributes:
        value: The estimate.
        interval: A 95% interval for the value that endless replications would give.
        converged: Whether both ends are as close to `value` as was asked.
        tried: What was simulated, in rising order. Each entry has the size or effect that it was
            `at`, the weakest contrast's `power` with its `mc_se`, the number of `replications`, and
            the share of `failures`.
    """

    value: float
    interval: tuple[float, float]
    converged: bool
    tried: tuple[Tried, ...]

    def __repr__(self) -> str:
        value, low, high = map(number, (self.value, *self.interval))
        rows = [
            [number(at), f"{power:.4f} ({error:.2g})", f"{count:,}", f"{failures:.1%}"]
            for at, power, error, count, failures in self.tried
        ]
        doubt = "" if self.converged else ", which is wider than was asked"
        table = format_table(["at", "power", "replications", "failed"], rows)
        return f"{value}, with a 95% Monte Carlo interval from {low} to {high}{doubt}.\n{table}"


def number(value: float) -> str:
    """A sample size in full, or an effect to four digits."""
    return f"{value:,}" if isinstance(value, int) else f"{value:.4g}"
