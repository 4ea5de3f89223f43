"""The user's columns, as numbers and labels with one entry for each row."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxtuples._messages.text import unknown
from jaxtuples.numpy._analysis._records import Gap
from jaxtuples.numpy._inputs import (
    Covariates,
    Event,
    Labels,
    Outcome,
    as_column,
    as_numbers,
    as_outcome,
    as_table,
    rows_of,
)

_MOST_SUBGROUPS = 100


class Case(NamedTuple):
    """One outcome in one subgroup. `absent` rows lack the outcome or something that it needs."""

    outcome: str
    subgroup: Any
    y: Float[np.ndarray, " rows"]
    in_group: Bool[np.ndarray, " rows"]
    absent: Bool[np.ndarray, " rows"]


class Inputs(NamedTuple):
    """Everything but the arms, blocks and clusters. Missing values are NaN, but for `adjust`."""

    outcomes: dict[str, Float[np.ndarray, " rows"]]
    adjust: Covariates | None
    neighbours: Covariates | None
    received: Float[np.ndarray, " rows"] | None
    weights: Float[np.ndarray, " rows"] | None
    subgroups: Labels | None
    events: tuple[Event, ...] = ()
    gaps: tuple[Gap, ...] = ()
    per: Float[np.ndarray, " rows"] | None = None

    @classmethod
    def of(
        cls,
        y: Any,
        *,
        adjust: Any,
        neighbours: Any,
        received: Any,
        weights: Any,
        subgroup: Any,
        event: Any = None,
        per: Any = None,
    ) -> "Inputs":
        """From columns and tables of any library."""
        outcomes = _outcomes(as_table("y", y), event)
        rows = len(next(iter(outcomes.values())).values)
        taken = (
            None if received is None else as_outcome("received", received, rows, takes_event=False)
        )
        near = None if neighbours is None else Covariates.of("neighbours", neighbours, rows)
        needed = {"received": taken and taken.values, "weights": _weights(weights, rows)}
        needed["per"] = None if per is None else _denominators(per, rows)
        answered = np.isfinite([outcome.values for outcome in outcomes.values()]).sum(0) > 0
        covariates, gaps = _filled(adjust, answered)
        for name, column in needed.items():
            if column is not None and (lost := int(np.isnan(column[answered]).sum())):
                gaps.append(Gap(name, lost, is_filled=False))
        return cls(
            {name: outcome.values for name, outcome in outcomes.items()},
            covariates,
            near and near.complete("Fill them in."),
            needed["received"],
            needed["weights"],
            None if subgroup is None else _subgroups(subgroup, rows),
            tuple(each.event for each in (*outcomes.values(), taken) if each and each.event),
            tuple(gaps),
            needed["per"],
        )

    @property
    def rows(self) -> int:
        """How many there are."""
        return len(next(iter(self.outcomes.values())))

    def cases(self) -> list[Case]:
        """Every outcome in every subgroup."""
        groups = [(None, np.ones(self.rows, bool))]
        if (labels := self.subgroups) is not None:
            groups = [(name, labels.codes == i) for i, name in enumerate(labels.levels.tolist())]
        absent = {name: self.lacks(y) for name, y in self.outcomes.items()}
        return [
            Case(name, group, y, in_group, absent[name])
            for name, y in self.outcomes.items()
            for group, in_group in groups
        ]

    def lacks(self, y: Float[np.ndarray, " rows"]) -> Bool[np.ndarray, " rows"]:
        """The rows in which an outcome cannot be used."""
        absent = np.isnan(y)
        for column in (self.received, self.weights, self.per):
            absent |= False if column is None else np.isnan(column)
        return absent

    def needed(self, outcome: str) -> str:
        """Such as 'score, or a weight,'."""
        names = {"received": "what was received", "weights": "a weight", "per": "a denominator"}
        extra = "".join(f", or {names[gap.column]}" for gap in self.gaps if not gap.is_filled)
        return outcome + extra + "," * bool(extra)


def _outcomes(table: dict[str, np.ndarray], event: Any) -> dict[str, Outcome]:
    """One event for all the outcomes must not turn a count or a score into yes and no."""
    events = event if isinstance(event, Mapping) else dict.fromkeys(table, event)
    if strays := [name for name in events if name not in table]:
        raise ValueError(unknown("outcome", strays[0], list(table)))
    if event is not None and events is not event and len(table) > 1:
        for name, column in table.items():
            if column.dtype.kind in "iuf" and len(np.unique(column[column == column])) > 2:
                other = next(title for title in table if title != name)
                raise ValueError(
                    f"One event cannot serve every outcome, since {name} has over two values. "
                    f"Give each event by its outcome's name, as in event={ {other: event} }."
                )
    return {name: as_outcome(name, y, event=events.get(name)) for name, y in table.items()}


def _filled(
    adjust: Any, answered: Bool[np.ndarray, " rows"]
) -> tuple[Covariates | None, list[Gap]]:
    """The missing-indicator method. Rows with no outcome never count, so need no indicator."""
    if adjust is None:
        return None, []
    given = Covariates.of("adjust", adjust, len(answered))
    counts = dict(zip(given.sources, np.isnan(given.values[answered]).sum(0).tolist(), strict=True))
    gaps = [Gap(name, count, is_filled=True) for name, count in counts.items() if count]
    return given.imputed(among=answered), gaps


def _weights(weights: Any, rows: int) -> Float[np.ndarray, " rows"] | None:
    if weights is None:
        return None
    values = as_numbers("weights", as_column("weights", weights, rows))
    if (values < 0).any():
        raise ValueError(f"weights is negative in {rows_of(values < 0)}. Correct those weights.")
    if not (values > 0).any():
        raise ValueError("No row has a positive weight. Check that weights is the right column.")
    return values / np.nanmax(values)


def _denominators(per: Any, rows: int) -> Float[np.ndarray, " rows"]:
    (name, column), *others = as_table("per", per, rows).items()
    if others:
        raise ValueError("per must be one column. Analyse each denominator's outcomes apart.")
    return as_outcome(name, column, takes_event=False).values


def _subgroups(subgroup: Any, rows: int) -> Labels:
    labels = Labels.declared("subgroup", subgroup, rows)
    if len(labels.levels) > _MOST_SUBGROUPS:
        raise ValueError(
            f"There are {len(labels.levels):,} subgroups, and the limit is {_MOST_SUBGROUPS}. "
            "Merge them into a few."
        )
    return labels
