"""Units that arrive in waves. Each wave is a design with a record of its own, numbered on."""

import itertools
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int

from jaxtuples._messages.text import counted, listing
from jaxtuples.numpy._recording._baseline import Baseline, Categories
from jaxtuples.numpy._recording._record import ROLES, Reader, Record, Role, Wave

# One analysis takes all the waves, and pools their leftovers, so these cannot change.
_SHARED = ("arms", "factors", "cluster_factors", "generators", "block_size", "balance")
_COLUMNS: dict[Role, str] = {"id": "ids", "cluster": "clusters"}
_PADDING = re.compile(r"(?<![^ ])0+(?=[0-9]+(?![^ ]))")  # The zeros that lead a whole number.


class Earlier(NamedTuple):
    """The waves so far: the last one's record, the blocks of all, and a reader of all."""

    record: Record
    blocks: int
    read: Reader

    def followed_by(self, record: Record, read: Reader) -> Wave:
        """Where a wave with this record and these columns starts, if it may follow."""
        if problem := misfit(self.record, record):
            raise ValueError(
                f"{problem} Give the new wave the same, or design it as an experiment of its own."
            )
        for role, kind in _COLUMNS.items():
            if getattr(record, role) and (both := _in_both(role, self.read(role), read(role))):
                raise ValueError(
                    f"An earlier wave already assigned {len(both):,} of these {kind}: "
                    f"{listing(both)}. Give only the new {'units' if role == 'id' else kind}, "
                    "with labels of their own."
                )
        if not (record.id or record.cluster) and self._is_repeated_in(record, read):
            raise ValueError(
                f"The first {counted(self.record.last_row, 'row')} have the covariates of those "
                "that are assigned already. Give only the new rows."
            )
        return Wave(self.record.wave.number + 1, self.record.last_row, self.blocks)

    def _is_repeated_in(self, record: Record, read: Reader) -> bool:
        if record.covariates != self.record.covariates or record.rows < self.record.last_row:
            return False
        old, new = (_texts(each("covariates")) for each in (self.read, read))
        # Where few rows are distinct, they can agree by chance.
        return old == new[: len(old)] and len(set(old)) > len(old) // 2


def misfit(first: Record, second: Record) -> str | None:
    """A sentence on what keeps two waves from being one experiment."""
    names = (*_SHARED, "covariates", "categorical") if first.balance else _SHARED
    if bool(first.factors) != bool(second.factors):
        old, new = ("factors", "arms") if first.factors else ("arms", "factors")
        return f"The earlier wave has {old}, and the later {new}."
    for name in names:
        if (old := repr(getattr(first, name))) != (new := repr(getattr(second, name))):
            return f"The waves differ in {name}: the earlier has {old}, and the later {new}."
    for role, kind in _COLUMNS.items():
        if (old := len(getattr(first, role))) != (new := len(getattr(second, role))):
            return f"The earlier wave has {counted(old, 'column')} of {kind}, and the later {new}."
    if first.strata and not second.strata:
        return "The earlier wave has strata, and the later has none."
    return None


def stacked(
    role: Role,
    waves: Sequence[dict[str, Any]],
    rows: Int[np.ndarray, " rows"] | slice = slice(None),
) -> dict[str, Any]:
    """These `rows` of the columns that all the waves have in a role, one wave after another."""
    if role in _COLUMNS:  # These are matched by place, since an array has no name.
        waves = [dict(zip(waves[-1], wave.values(), strict=True)) for wave in waves]
    table = {}
    for title in (title for title in waves[-1] if all(title in wave for wave in waves)):
        parts = [wave[title] for wave in waves]
        is_numeric = all(np.asarray(part).dtype.kind in "biuf" for part in parts)
        whole = np.concatenate([np.asarray(part, None if is_numeric else object) for part in parts])
        table[title] = Categories(whole[rows]) if isinstance(parts[-1], Categories) else whole[rows]
    return table


def stacked_baseline(waves: Sequence[tuple[Record, Baseline]]) -> Baseline:
    """The same for every role, with the waves' indexes if they had any."""
    if len(waves) == 1:
        return waves[0][1]
    tables: dict[Role, dict[str, Any]] = {
        role: stacked(role, [each.read(role) for _, each in waves]) for role in ROLES
    }
    if all(each.is_counted for _, each in waves):
        return Baseline(tables, None)
    indexes = [range(r.rows) if each.index is None else each.index.tolist() for r, each in waves]
    return Baseline(tables, np.fromiter(itertools.chain(*indexes), object))


def _in_both(role: Role, old: dict[str, Any], new: dict[str, Any]) -> list[str]:
    """A spreadsheet turns 007 into 7, and a file's reader takes North and north for one cluster."""

    def stem(label: str) -> str:
        return _PADDING.sub("", label.casefold() if role == "cluster" else label)

    taken = set(map(stem, _texts(old)))
    return [label for label in dict.fromkeys(_texts(new)) if stem(label) in taken]


def _texts(table: dict[str, Any]) -> list[str]:
    """Each row as text, in which 7, 7.0 and "7" are one label."""

    def spelt(label: Any) -> str:
        return str(int(label) if isinstance(label, float) and label.is_integer() else label)

    columns = (map(spelt, np.asarray(column).tolist()) for column in table.values())
    return list(map(" ".join, zip(*columns, strict=True)))
