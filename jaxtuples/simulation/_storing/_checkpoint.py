"""Saving a run as it goes, and resuming it only under the same settings.

Three checks tell whether they are the same. The settings are compared by name, which gives the
reason for a refusal. The program's identity notices a change inside a user's function. And the
first replications are run again, which is all that can be done across versions of Python.
"""

import dataclasses
import math
import time
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxtuples.simulation._diagnosing import Sums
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

_SINCE_FORMAT_2 = {"assignments": 1, "target": "population", "tests": "", "diagnosands": None}
_PROBES = 16
_LEAST_SECONDS, _MOST_SECONDS = 0.5, 30


class Progress(NamedTuple):
    """Replications done: sums over the first of them, and the rest in pieces, by scenario."""

    done: int = 0
    sums: tuple[Sums, ...] = ()
    pieces: tuple[list[Rows], ...] = ()

    def rows(self) -> list[Rows]:
        """The pieces, joined."""
        return jax.tree.map(lambda *leaves: np.concatenate(leaves), *self.pieces or [[]])


class Checkpoint:
    """The file of one run. With several hosts all read it, and the first writes it.

    A run that `is_from_first_release` goes on with that release's matchers and keys.
    """

    def __init__(self, path: PathLike, settings: Mapping[str, Any], identity: Identity):
        self._path, self._settings = (
            Path(path),
            {n: v for name, part in settings.items() for n, v in _describe(name, part)},
        )
        self._began = self._saved = time.monotonic()
        self._cost, self._probe, self.progress = 0.0, None, Progress()
        self._identity, self.is_from_first_release = identity, False
        if not self._path.parent.is_dir():
            raise ValueError(f"Cannot write {path}: name a file in a folder that exists.")
        if self._path.exists():
            self._read()
        if jax.process_count() > 1:
            from jax.experimental import multihost_utils

            message = "Every host must see the same checkpoint. Put it on a shared file system."
            multihost_utils.assert_equal(np.int32(self.progress.done), message)

    def verify(self, first: list[Rows]) -> None:
        """Remember the run's first replications, or compare them with those remembered."""
        parts = [part[:_PROBES, :4] for fit in first for part in (fit.estimate, fit.std_error)]
        for stored, part in zip(self._probe or parts, parts, strict=True):
            old, new = stored[: len(part)], part[: len(stored)]
            scale = np.nan_to_num(np.abs(new)).max()
            # On another machine, rounding can change the matching of the odd replication.
            if np.isclose(old, new, 0, 1e-4 * scale, equal_nan=True).mean() < 0.5:
                raise self._refusal("its first replications came out differently")
        self._probe = self._probe or parts

    def save(self, progress: Progress, *, now: bool = False) -> None:
        """Write if it is time: often at first, and never for more than a twentieth of the run."""
        start = time.monotonic()
        wait = max(_LEAST_SECONDS, min((start - self._began) / 10, _MOST_SECONDS), 20 * self._cost)
        is_due = now or not self.progress.done or start - self._saved > wait
        if jax.process_index() or not is_due or progress.done == self.progress.done:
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
        write_archive(self._path, "checkpoint", header, arrays, overwrite=True)
        self.progress, self._saved = progress, time.monotonic()
        self._cost = self._saved - start

    def _read(self) -> None:
        header, arrays = read_archive(self._path, "checkpoint")
        self.is_from_first_release = header.get("first_release", True)
        for name, value in _SINCE_FORMAT_2.items():
            header["settings"].setdefault(name, repr(value))
        for name, now in self._settings.items():
            # A setting that only one release knows of is left to the rerun.
            then = header["settings"].get(name, now)
            # An integrated truth is exact only to rounding, and its method may have improved.
            if not _same(then, now, 1e-5 if name == "truth" else 0):
                values = "differs" if isinstance(now, list) else f"was {then} and is now {now}"
                raise self._refusal(f"{name} {values}")
        if differs(header.get("identity", {}), self._identity):
            raise self._refusal(
                "its program came out differently, so your code or its values changed"
            )
        self._probe = [arrays[f"probe.{index}"] for index in range(header["probe"])]
        sums = tuple(sums_from_arrays(f"sums.{index}", arrays) for index in range(header["sums"]))
        rows = [rows_from_arrays(f"rows.{index}", arrays) for index in range(header["rows"])]
        self.progress = Progress(header["done"], sums, (rows,) if rows else ())

    def _refusal(self, reason: str) -> ValueError:
        return ValueError(
            f"The checkpoint {self._path} is from other settings: {reason}. It has been left as it "
            "is. Restore those settings, or use another path."
        )


def _describe(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """Each setting's path, with text, a number, or numbers that sum up an array."""
    if isinstance(value, Mapping):
        yield name, f"for {list(value)}"
        for key, item in value.items():
            yield from _describe(f"{name}.{key}", item)
    elif dataclasses.is_dataclass(value):
        yield name, type(value).__name__
        for field in dataclasses.fields(value):
            yield from _describe(f"{name}.{field.name}", getattr(value, field.name))
    elif isinstance(value, float) or (
        eqx.is_array(value) and jnp.issubdtype(value.dtype, np.number)
    ):
        flat = np.ravel(np.asarray(value, float))
        weights = np.cos(np.arange(flat.size))
        yield (
            name,
            flat.item()
            if flat.size == 1
            else [flat.size, float(abs(flat).sum()), float(flat @ weights)],
        )
    elif isinstance(value, tuple | list):
        yield name, f"{len(value)} long"
        for index, item in enumerate(value):
            yield from _describe(f"{name}.{index}", item)
    else:
        is_plain = value is None or isinstance(value, str | int)
        yield (
            name,
            repr(value) if is_plain else getattr(value, "__qualname__", type(value).__name__),
        )


def _same(then: Any, now: Any, margin: float) -> bool:
    """Fitted arrays can differ in their last digits between machines."""
    if isinstance(then, list) and isinstance(now, list):
        return then[0] == now[0] and np.allclose(
            then[1:], now[1:], 0, 1e-5 * now[1] + margin * now[0], equal_nan=True
        )
    if isinstance(then, str) and isinstance(now, float) and then.lstrip("-").isdigit():
        then = float(then)  # A whole number in a float field was once kept as such.
    if isinstance(then, float) and isinstance(now, float):
        return math.isclose(then, now, rel_tol=1e-5, abs_tol=margin)
    return then == now
