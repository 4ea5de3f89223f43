"""From a pilot to the power of several designs."""

import dataclasses
import json
from collections.abc import Collection, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from jaxtuples._checking.shapes import probability, whole_number
from jaxtuples._messages.text import format_table, listing
from jaxtuples._system.optional import require
from jaxtuples.numpy._inputs import Covariates, as_column, as_outcome, check_alignment, rows_of
from jaxtuples.numpy._presenting import power_plot
from jaxtuples.numpy._settings import key_of, pinned_to_cpu
from jaxtuples.tuning import DESIGNS, LEVEL, forecast

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_ARMS, _MOST_NEEDED = 256, 10**10


@dataclasses.dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class PowerTable:
    """What `power` returns: each design's power at each size, and the size that it needs.

    The designs are `complete`, `matched_tuples`, `replicates`, `tuned` and `balanced`, and the
    mappings are by those names. The intervals allow for the pilot being only a sample.

    Attributes:
        units: The numbers of units that were asked about.
        power: Each design's power at each of them.
        required_units: The units that each design needs for the `target`.
        target: The power that is wanted.
        effect: The difference between two arms that is to be detected.
        alpha: The level of the two-sided test.
        explained: The share of the outcome's variance that the covariates predict.
        weights: Each covariate's weight in the tuned design, for the Euclidean metric.
        power_interval: A lower and an upper end for each power.
        required_units_interval: A lower and an upper end for each number of units needed.
        level: The confidence level of those intervals.
        event: The labels that count as 1, if the outcome had labels.
    """

    units: tuple[int, ...]
    power: dict[str, Float[np.ndarray, " sizes"]]
    required_units: dict[str, int]
    target: float
    effect: float
    alpha: float
    explained: float
    weights: dict[str, float]
    power_interval: dict[str, Float[np.ndarray, "sizes 2"]]
    required_units_interval: dict[str, tuple[int, int]]
    level: float
    event: tuple[str, ...] = ()

    def summary(self) -> str:
        """The table, and what it assumes."""
        header = ["design", *(f"{n:,} units" for n in self.units), f"units for {self.target:.0%}"]
        rows = [
            [name, *(f"{value:.3f}" for value in values), f"{self.required_units[name]:,}"]
            for name, values in self.power.items()
        ]
        ranges = [
            [
                name,
                *(f"{low:.3f} to {high:.3f}" for low, high in self.power_interval[name]),
                f"{fewest:,} to {most:,}",
            ]
            for name, (fewest, most) in self.required_units_interval.items()
        ]
        weights = ",".join(f"{name}={weight:.3g}" for name, weight in self.weights.items())
        rate = f" on the rate of {listing(self.event)}" * bool(self.event)
        return (
            f"Power of a {100 * self.alpha:g}% test of one arm against another, for an effect of "
            f"{self.effect:g}{rate}.\n\n{format_table(header, rows)}\n\n"
            f"{self.level:.0%} intervals, since the pilot is only a sample. A skewed outcome "
            f"makes them too short.\n\n{format_table(header, ranges)}\n\n"
            f"The covariates predict {self.explained:.0%} of the outcome's variance in the pilot.\n"
            f"Tuned weights, for the euclidean metric: {weights}\n"
            "They are fitted and judged on the same pilot, so a small pilot flatters them."
        )

    __repr__ = summary

    def to_json(self) -> str:
        """Every field, as JSON."""
        return json.dumps(dataclasses.asdict(self), indent=2, default=np.ndarray.tolist)

    def to_frame(self) -> Any:
        """A pandas data frame with a row for each size and a column for each design."""
        return require("pandas", "files").DataFrame(self.power, self.units).rename_axis("units")

    def plot(self) -> "Figure":
        """Power against the number of units, with the intervals, as a matplotlib figure."""
        return power_plot(
            self.units,
            self.power,
            self.required_units,
            self.target,
            self.power_interval,
            self.required_units_interval,
        )


@pinned_to_cpu()
def power(
    x: Any,
    y: Any,
    *,
    arms: int,
    effect: float,
    units: int | Sequence[int],
    seed: int,
    target: float = 0.8,
    alpha: float = 0.05,
    categorical: Collection[str] = (),
    event: Any = None,
) -> PowerTable:
    """Forecast from a pilot the power of five designs, and the units that each needs.

    They are complete randomization, matched tuples, tuples with replicates, matching with tuned
    weights, and balanced tuples. The tests are those of `analyze`. This runs on the host, in
    float64.

    Args:
        x: The pilot's covariates: a data frame, a mapping of columns, a matrix or one column.
        y: The pilot's outcome. Yes and no count as 1 and 0.
        arms: The number of arms in the experiment, which are of one size.
        effect: The difference between two arms, in the outcome's units. For an outcome of 0 and 1
            it is the change from the pilot's rate, so its sign matters.
        units: The number of units in all the arms together, or several numbers to compare.
        seed: A whole number that fixes the simulated units that are matched.
        target: The power for which the units needed are found.
        alpha: The level of the two-sided test.
        categorical: Numeric columns of `x` to treat as categories. Text always is.
        event: The label or code of the outcome that counts as 1, or a list of them.

    Returns:
        The powers and the units needed, with intervals.

    Example:
        ```python
        import numpy as np
        import jaxtuples.numpy as jtn

        before, noise = np.random.default_rng(0).normal(size=(2, 100))
        print(jtn.power(before, before + noise, arms=2, effect=0.4, units=200, seed=0))
        ```
    """
    if whole_number("arms", arms, least=2) > _MOST_ARMS:
        raise ValueError(f"arms can be at most {_MOST_ARMS}, not {arms}. For more, use simulate.")
    probability("alpha", alpha)
    if not alpha < target < 1:
        raise ValueError(f"The target power must lie between alpha and 1, not {target!r}.")
    sizes = [whole_number("units", n, least=4 * arms) for n in as_column("units", np.ravel(units))]
    check_alignment(x, y)
    covariates = Covariates.of("x", x, categorical=categorical).complete("Fill them in.")
    outcome, counted = as_outcome("y", y, len(covariates.values), event)
    if np.isnan(outcome).any():
        raise ValueError(f"y is missing in {rows_of(np.isnan(outcome))}. Leave those rows out.")
    if not np.isfinite(effect) or 16 * arms * outcome.var() > _MOST_NEEDED * effect**2:
        raise ValueError(f"No experiment can detect an effect of {effect:g}. Give a larger one.")
    fit = forecast(key_of(seed), covariates.values, outcome, int(arms), float(effect))
    covariates.warn_if_redundant()
    powers = fit.power_interval(np.array(sizes), alpha)
    needs = fit.required_units_interval(target, alpha)
    return PowerTable(
        units=tuple(sizes),
        power=dict(zip(DESIGNS, fit.power(np.array(sizes), alpha), strict=True)),
        required_units=dict(zip(DESIGNS, fit.required_units(target, alpha), strict=True)),
        target=float(target),
        effect=float(effect),
        alpha=float(alpha),
        explained=fit.pilot.fit.explained,
        weights=dict(zip(covariates.names, fit.pilot.weights.tolist(), strict=True)),
        power_interval=dict(zip(DESIGNS, powers, strict=True)),
        required_units_interval=dict(zip(DESIGNS, needs, strict=True)),
        level=LEVEL,
        event=counted.labels if counted else (),
    )
