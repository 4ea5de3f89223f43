"""The file format of checkpoints and saved results: NumPy arrays and a JSON header, in a zip."""

import io
import json
import os
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from jaxtuples._messages.status import Status
from jaxtuples._system.atomic import write_atomically
from jaxtuples.simulation._diagnosing import Moments, Samples, Sums
from jaxtuples.simulation._planning import KEPT, Rows

FORMAT_VERSION = 4
_MOMENTS, _PARTS = Moments._fields[:-1], ("own", "paired", "failed", "errors")
PathLike = str | os.PathLike[str]
Arrays = dict[str, np.ndarray]


def write_archive(
    path: PathLike, kind: str, header: dict[str, Any], arrays: Arrays, *, overwrite: bool
) -> None:
    """The file appears whole or not at all."""
    header = {"format": f"jaxtuples {kind}", "version": FORMAT_VERSION, **header}
    content = io.BytesIO()
    text = np.frombuffer(json.dumps(header | {"arrays": sorted(arrays)}).encode(), np.uint8)
    np.savez(content, allow_pickle=False, header=text, **arrays)
    write_atomically(Path(path), content.getvalue(), overwrite=overwrite)


def read_archive(path: PathLike, kind: str) -> tuple[dict[str, Any], Arrays]:
    """The header and the arrays, each checked against its checksum."""
    content = io.BytesIO(Path(path).read_bytes())
    try:
        if zipfile.ZipFile(content).testzip() is not None:
            raise ValueError("a checksum is wrong")
        content.seek(0)
        arrays = dict(np.load(content, allow_pickle=False))
        arrays.pop("allow_pickle", None)  # NumPy 2.1 stores that option as an array.
        header = json.loads(arrays.pop("header").tobytes())
        found, is_later = header["format"], header["version"] > FORMAT_VERSION
        if not is_later and header["arrays"] != sorted(arrays):
            raise ValueError("an array is missing")
    except Exception as error:  # Damage can surface in the zip, the arrays or the header.
        raise ValueError(
            f"{path} is damaged or is not a jaxtuples {kind} file ({error}). It has been left as "
            "it is. Restore a copy, or use another path."
        ) from None
    if found != f"jaxtuples {kind}":
        raise ValueError(f"{path} is a {found} file, not a {kind} file. Use another path.")
    if is_later:
        raise ValueError(f"{path} has format version {header['version']}. Upgrade jaxtuples.")
    return header, arrays


def fields_to_arrays(prefix: str, record: Any, fields: tuple[str, ...]) -> Arrays:
    """The fields that are not None, by name."""
    values = {f"{prefix}.{field}": getattr(record, field, None) for field in fields}
    return {name: np.asarray(value) for name, value in values.items() if value is not None}


def fields_from_arrays(prefix: str, arrays: Arrays, fields: tuple[str, ...]) -> dict[str, Any]:
    """The inverse of `fields_to_arrays`."""
    return {field: arrays.get(f"{prefix}.{field}") for field in fields}


def rows_to_arrays(prefix: str, rows: Any) -> Arrays:
    """The replications of `Rows` or of a study, by name."""
    tested = {f"{prefix}.p.{name}": np.asarray(p) for name, p in (rows.p_values or {}).items()}
    return fields_to_arrays(prefix, rows, KEPT[:-1]) | tested


def rows_from_arrays(prefix: str, arrays: Arrays) -> Rows:
    """The inverse of `rows_to_arrays`."""
    tested: Any = {name: arrays[f"{prefix}.p.{name}"] for name in _under(f"{prefix}.p.", arrays)}
    return Rows(**fields_from_arrays(prefix, arrays, KEPT[:-1]), p_values=tested or None)


def sums_to_arrays(prefix: str, sums: Sums) -> Arrays:
    """Running sums, by name."""
    arrays = fields_to_arrays(prefix, sums, ("statuses",))
    parts = {name: getattr(sums, name) for name in _PARTS}
    for name, moments in (parts | {f"extra.{k}": v for k, v in (sums.extra or {}).items()}).items():
        arrays |= fields_to_arrays(f"{prefix}.{name}", moments, _MOMENTS)
        arrays |= fields_to_arrays(f"{prefix}.{name}", moments and moments.samples, Samples._fields)
    return arrays


def sums_from_arrays(prefix: str, arrays: Arrays) -> Sums:
    """The inverse of `sums_to_arrays`."""

    def moments(name: str) -> Any:
        fields = fields_from_arrays(f"{prefix}.{name}", arrays, _MOMENTS)
        more = fields_from_arrays(f"{prefix}.{name}", arrays, Samples._fields)
        samples = None if more["number"] is None else Samples(**more)
        return None if fields["size"] is None else Moments(**fields, samples=samples)

    counts = arrays[f"{prefix}.statuses"]  # An earlier release knew fewer kinds of failure.
    statuses: Any = np.pad(counts, (0, max(len(Status) - len(counts), 0)))
    names = dict.fromkeys(name.rpartition(".")[0] for name in _under(f"{prefix}.extra.", arrays))
    extra = {name: moments(f"extra.{name}") for name in names}
    return Sums(**{name: moments(name) for name in _PARTS}, statuses=statuses, extra=extra or None)


def _under(prefix: str, arrays: Arrays) -> list[str]:
    return [name.removeprefix(prefix) for name in arrays if name.startswith(prefix)]
