"""Saving and loading results."""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtuples.simulation._diagnosing import Labels, Studies, Study, Summary
from jaxtuples.simulation._planning import KEPT
from jaxtuples.simulation._storing._archive import (
    PathLike,
    read_archive,
    rows_from_arrays,
    rows_to_arrays,
    sums_from_arrays,
    sums_to_arrays,
    write_archive,
)

_MORE_LABELS = ("fields", "exceptions", "truth_units")


def save(path: PathLike, result: Study | Summary | Studies, *, overwrite: bool = False) -> None:
    """Write a result to one file, which holds no pickle. It runs on the host.

    Args:
        path: The file, which appears whole or not at all.
        result: What `simulate`, `merge` or `load` returned.
        overwrite: Whether to replace a file that exists. Otherwise that is an error.
    """
    if not isinstance(result, Study | Summary | Studies):
        raise TypeError(f"Only what simulate returns can be saved, not {type(result).__name__}.")
    entries, arrays = [], {}
    for index, (name, part) in enumerate(
        result.items() if isinstance(result, Studies) else [(None, result)]
    ):
        entries.append({"name": _plain(name), "contrasts": list(part.names)})
        entries[-1]["labels"] = [[axis, _label(label)] for axis, label in part.labels.values]
        entries[-1] |= {"start": part.start, "axes": part.labels.axes}
        entries[-1]["settings"] = part.labels.settings
        entries[-1] |= {name: getattr(part.labels, name) for name in _MORE_LABELS}
        if isinstance(part, Summary):
            entries[-1]["alpha"] = part.alpha
            arrays |= sums_to_arrays(str(index), part.sums)
        else:
            entries[-1]["assignments"] = part.assignments
            arrays |= rows_to_arrays(str(index), part)
        arrays[f"{index}.truth"] = np.asarray(part.truth)
        if part.truth_se is not None:
            arrays[f"{index}.truth_se"] = np.asarray(part.truth_se)
    header = {"studies": entries, "named": isinstance(result, Studies)}
    write_archive(path, "results", header, arrays, overwrite=overwrite)


def load(path: PathLike) -> Any:
    """Read a result that `save` wrote, in this release or an earlier one. It runs on the host.

    Args:
        path: The file.

    Returns:
        The `Study`, `Summary` or `Studies`. Arrays that JAX would have to round, as float64 ones
        while it is in single precision, stay NumPy arrays.
    """
    header, arrays = read_archive(path, "results")
    parts: dict[Any, Study | Summary] = {}
    for index, entry in enumerate(header["studies"]):
        names, name = tuple(entry["contrasts"]), _hashable(entry["name"])
        values, axes = (_hashable(entry.get(field, [])) for field in ("labels", "axes"))
        later = {field: _hashable(entry[field]) for field in _MORE_LABELS if field in entry}
        labels = Labels(values, axes, entry.get("settings"), **later)
        truth, error = arrays[f"{index}.truth"], arrays.get(f"{index}.truth_se")
        start = entry.get("start", 0)
        if "alpha" in entry:
            sums = sums_from_arrays(str(index), arrays)
            parts[name] = Summary(
                sums, truth, names, entry["alpha"], labels, start=start, truth_se=error
            )
        else:
            fields = dict(zip(KEPT, rows_from_arrays(str(index), arrays), strict=False))
            fields |= {"truth": truth, "truth_se": error}
            more = {"names": names, "assignments": entry.get("assignments", 1), "labels": labels}
            parts[name] = Study(**jax.tree.map(lossless, fields), **more, start=start)
    return Studies(parts) if header["named"] else parts[None]


def lossless(array: Any) -> Any:
    """A JAX array, unless that would round it."""
    return (
        jnp.asarray(array) if jax.dtypes.canonicalize_dtype(array.dtype) == array.dtype else array
    )


def _plain(name: Any) -> Any:
    if isinstance(name, tuple):
        return [_plain(part) for part in name]
    if name is None or isinstance(name, str | bool):
        return name
    if isinstance(name, numbers.Real):
        return int(name) if isinstance(name, numbers.Integral) else float(name)
    raise TypeError(f"To be saved, a study needs a name made of text and numbers, not {name!r}.")


def _label(label: Any) -> Any:
    try:
        return _plain(label)
    except TypeError:
        return str(label)


def _hashable(name: Any) -> Any:
    return tuple(map(_hashable, name)) if isinstance(name, list) else name
