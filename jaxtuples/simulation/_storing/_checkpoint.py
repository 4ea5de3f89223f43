"""Saving a run as it goes, and resuming it only under the same settings.

Three checks tell whether they are the same. The settings are compared by name, which gives the
reason for a refusal. The program's identity notices a change inside a user's function. And the
first replications are run again, which is all that can be done across versions of Python.
"""

import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxtuples.simulation._diagnosing import Exceptions, Sums, earliest
from jaxtuples.simulation._planning import Rows
from jaxtuples.simulation._storing._archive import (
    PathLike,
    read_archive,
    rows_from_arrays,
    rows_to_arrays,
    sums_from_arrays,
    sums_to_arrays,
    write_archive,
)
from jaxtuples.simulation._storing._identity import Identity, differs
from jaxtuples.simulation._storing._settings import Settings, describe, difference

_UNLESS_STORED = describe(start=0, assignments=1, target="population", tests="", diagnosands=None)
_PROBES = 16
_LEAST_SECONDS, _MOST_SECONDS = 0.5, 30


class Progress(NamedTuple):
    """Replications done: sums over the first of them, and the rest in pieces, by scenario."""

    done: int = 0
    sums: tuple[Sums, ...] = ()
    pieces: tuple[list[Rows], ...] = ()

    @property
    def summed(self) -> int:
        """How many are in the sums."""
        return self.done - sum(len(piece[0].status) for piece in self.pieces)

    def rows(self) -> list[Rows]:
        """The pieces, joined."""
        return jax.tree.map(lambda *leaves: np.concatenate(leaves), *self.pieces or [[]])


class Checkpoint:
    """The file of one run. With several hosts all read it, and the first writes it.

    A run that `is_from_first_release` goes on with that release's matchers and keys.
    """

    def __init__(self, path: PathLike, settings: Settings, identity: Identity):
        self._path, self._settings = Path(path), settings
        self._began = self._saved = time.monotonic()
        self._cost, self._probe, self.progress = 0.0, None, Progress()
        self._identity, self.is_from_first_release = identity, False
        self.exceptions: list[Exceptions] = []
        if not self._path.parent.is_dir():
            raise ValueError(f"Cannot write {path}: name a file in a folder that exists.")
        if self._path.exists():
            self._read()
        if jax.process_count() > 1:
            from jax.experimental import multihost_utils

            if np.ptp(multihost_utils.process_allgather(np.int32(self.progress.done))):
                raise ValueError(
                    f"The hosts do not all see the same {path}. Put it on a shared file system."
                )

    def first(self, replications: int) -> Progress:
        """What it holds of that many."""
        progress = self.progress
        if progress.done <= replications:
            return progress
        if (wanted := replications - progress.summed) < 0:
            raise ValueError(
                f"The checkpoint {self._path} holds {progress.done:,} replications as sums, from "
                f"which {replications:,} cannot be taken. It has been left as it is. Ask for "
                f"{progress.done} or more, or use another path."
            )
        rows = jax.tree.map(lambda leaf: leaf[:wanted], progress.rows())
        return Progress(replications, progress.sums, (rows,) if wanted else ())

    def verify(self, first: list[Rows]) -> None:
        """Remember the run's first replications, or compare them with those remembered."""
        parts = jax.tree.leaves([(fit.estimate, fit.std_error) for fit in first])
        parts = [part[:_PROBES, :4] for part in parts]
        if len(self._probe or parts) != len(parts):
            raise self._refusal("an estimator has gained or lost its standard error")
        for stored, part in zip(self._probe or parts, parts, strict=True):
            old, new = stored[: len(part)], part[: len(stored)]
            scale = np.nan_to_num(np.abs(new)).max()
            # On another machine, rounding can change the matching of the odd replication.
            if np.isclose(old, new, 0, 1e-4 * scale, equal_nan=True).mean() < 0.5:
                raise self._refusal("its first replications came out differently")
        self._probe = self._probe or parts

    def save(
        self, progress: Progress, exceptions: Sequence[Exceptions], *, now: bool = False
    ) -> None:
        """Write if it is time: often at first, and never for more than a twentieth of the run."""
        start = time.monotonic()
        wait = max(_LEAST_SECONDS, min((start - self._began) / 10, _MOST_SECONDS), 20 * self._cost)
        is_due = now or not self.progress.done or start - self._saved > wait
        if jax.process_index() or not is_due or progress.done <= self.progress.done:
            return
        arrays: dict[str, Any] = {
            f"probe.{index}": part for index, part in enumerate(self._probe or ())
        }
        for index, sums in enumerate(progress.sums):
            arrays |= sums_to_arrays(f"sums.{index}", sums)
        for index, fit in enumerate(rows := progress.rows()):
            arrays |= rows_to_arrays(f"rows.{index}", fit)
        counts = {"probe": len(self._probe or ()), "sums": len(progress.sums), "rows": len(rows)}
        header = {"settings": self._settings, "done": progress.done, **counts}
        header |= {"identity": self._identity, "first_release": self.is_from_first_release}
        header["exceptions"] = exceptions
        write_archive(self._path, "checkpoint", header, arrays, overwrite=True)
        self.progress, self._saved = progress, time.monotonic()
        self._cost = self._saved - start

    def _read(self) -> None:
        header, arrays = read_archive(self._path, "checkpoint")
        self.is_from_first_release = header.get("first_release", True)
        stored = _UNLESS_STORED | header["settings"]
        for name, now in self._settings.items():
            # A setting that only one release knows of is left to the rerun.
            if reason := difference(name, stored.get(name, now), now):
                raise self._refusal(reason)
        if differs(header.get("identity", {}), self._identity):
            raise self._refusal(
                "its program came out differently, so your code or its values changed"
            )
        self.exceptions = list(map(earliest, header.get("exceptions", ())))
        self._probe = [arrays[f"probe.{index}"] for index in range(header["probe"])]
        sums = tuple(sums_from_arrays(f"sums.{index}", arrays) for index in range(header["sums"]))
        rows = [rows_from_arrays(f"rows.{index}", arrays) for index in range(header["rows"])]
        self.progress = Progress(header["done"], sums, (rows,) if rows else ())

    def _refusal(self, reason: str) -> ValueError:
        return ValueError(
            f"The checkpoint {self._path} is from other settings: {reason}. It has been left as it "
            "is. Restore those settings, or use another path."
        )
