"""What a reproduction is given, and the table that it returns."""

import csv
import dataclasses
import functools
import io
from collections.abc import Callable, Mapping, Sequence
from importlib import resources
from pathlib import Path
from typing import Any

import jax
from jaxtyping import PRNGKeyArray

import jaxtuples as jt
from jaxtuples._messages.text import format_table

Cell = tuple[float, float | None]  # A value and its Monte Carlo standard error.


@dataclasses.dataclass(frozen=True, kw_only=True)
class Settings:
    """`replications=None` means the paper's count, and `data` maps column names to values.

    Each simulation keeps a file of its own in the folder `checkpoint`, if there is one.
    """

    seed: int
    replications: int | None = None
    data: Mapping[str, Sequence[Any]] | None = None
    covariates: Sequence[int] | None = None
    checkpoint: Path | None = None

    @property
    def key(self) -> PRNGKeyArray:
        """The key of every simulation."""
        return jax.random.key(self.seed)

    def run(self, name: str, units: int, replications: int) -> dict[str, Any]:
        """The keyword arguments of a simulation that the paper replicates this many times."""
        chosen = replications if self.replications is None else self.replications
        path = self.checkpoint and self.checkpoint / f"{name}.ckpt"
        return {"units": units, "replications": chosen, "checkpoint": path}


@dataclasses.dataclass(frozen=True)
class Table:
    """Cells by the values of `keys`, printed with the key `across` as columns."""

    name: str
    title: str
    keys: tuple[str, ...]
    across: str
    cells: Mapping[tuple[Any, ...], Cell]
    notes: Sequence[str] = ()
    comparable: bool = True
    digits: int = 3

    @functools.cached_property
    def published(self) -> dict[tuple[str, ...], str]:
        """The paper's figures as printed, or none if ours come from other data."""
        if not self.comparable:
            return {}
        text = (resources.files("jaxtuples.paper") / "published" / f"{self.name}.csv").read_text(
            "utf-8"
        )
        return {
            tuple(row[key] for key in self.keys): row["value"]
            for row in csv.DictReader(text.splitlines())
        }

    def to_csv(self) -> str:
        """One cell a row: the keys, then `value`, `mc_se` and `published`."""
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow([*self.keys, "value", "mc_se", "published"])
        for key, (value, error) in self._ordered():
            error = "" if error is None else f"{error:.7g}"
            writer.writerow([*key, f"{value:.7g}", error, self.published.get(key, "")])
        return text.getvalue()

    def __str__(self) -> str:
        split = self.keys.index(self.across)
        rows: dict[tuple[str, ...], dict[str, str]] = {}
        for key, (value, _) in self._ordered():
            beside = f" [{self.published[key]}]" if key in self.published else ""
            row = rows.setdefault((*key[:split], *key[split + 1 :]), {})
            row[key[split]] = f"{value:.{self.digits}f}{beside}"
        columns = list(dict.fromkeys(column for row in rows.values() for column in row))
        labels = [key for key in self.keys if key != self.across]
        header = [f"{self.across}={name}" if name.isdigit() else name for name in columns]
        body = format_table(
            [*labels, *header],
            [[*label, *(row.get(name, "") for name in columns)] for label, row in rows.items()],
            labels=len(labels),
        )
        legend = "\nOurs, with the published value in brackets." if self.published else ""
        return "\n\n".join(filter(None, [self.title + legend, body, "\n".join(self.notes)]))

    def _ordered(self) -> list[tuple[tuple[str, ...], Cell]]:
        place = {key: row for row, key in enumerate(self.published)}
        cells = [(tuple(map(str, key)), cell) for key, cell in self.cells.items()]
        return sorted(cells, key=lambda item: place.get(item[0], len(place)))


# A table whose programs have been traced, and are being compiled. Calling it runs them.
Started = Callable[[], Table]


def cells_of(diagnosand: jt.simulation.Diagnosand | None) -> list[Cell]:
    """One cell for each contrast."""
    assert diagnosand is not None
    return list(zip(diagnosand.value.tolist(), diagnosand.mc_se.tolist(), strict=True))


def run_notes(settings: Settings, diagnoses: Mapping[Any, jt.simulation.Diagnosis]) -> list[str]:
    """How many replications ran, and any that were left out."""
    counts = {name: diagnosis.statuses.tolist() for name, diagnosis in diagnoses.items()}
    return [
        f"{sum(next(iter(counts.values()))):,} replications, seed {settings.seed}.",
        *(
            f"{name}: {count} failed and were left out. {jt.Status(status).message}"
            for name, statuses in counts.items()
            for status, count in enumerate(statuses)
            if status and count
        ),
    ]
