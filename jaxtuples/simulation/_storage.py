"""Saving and loading results."""

import numbers
from typing import Any

import jax
import jax.numpy as jnp

from jaxtuples.simulation._archive import (
    PathLike,
    fields_from_arrays,
    fields_to_arrays,
    read_archive,
    sums_from_arrays,
    sums_to_arrays,
    write_archive,
)
from jaxtuples.simulation._streaming import Summary
from jaxtuples.simulation._study import Studies, Study

_FIELDS = ("estimate", "std_error", "df", "status", "truth")


def save(path: PathLike, result: Study | Summary | Studies, *, overwrite: bool = False) -> None:
    """Write what `simulate` returned to one file, which holds no pickle."""
    if not isinstance(result, Study | Summary | Studies):
        raise TypeError(f"Only what simulate returns can be saved, not {type(result).__name__}.")
    entries, arrays = [], {}
    for index, (name, part) in enumerate(
        result.items() if isinstance(result, Studies) else [(None, result)]
    ):
        entries.append({"name": _plain(name), "contrasts": list(part.names)})
        if isinstance(part, Summary):
            entries[-1]["alpha"] = part.alpha
            arrays |= sums_to_arrays(str(index), part.sums)
        else:
            entries[-1]["assignments"] = part.assignments
        arrays |= fields_to_arrays(
            str(index), part, _FIELDS if isinstance(part, Study) else ("truth",)
        )
    header = {"studies": entries, "named": isinstance(result, Studies)}
    write_archive(path, "results", header, arrays, overwrite=overwrite)


def load(path: PathLike) -> Any:
    """What `save` wrote. Arrays that JAX would now have to round stay NumPy arrays."""
    header, arrays = read_archive(path, "results")
    parts: dict[Any, Study | Summary] = {}
    for index, entry in enumerate(header["studies"]):
        names, name = tuple(entry["contrasts"]), _hashable(entry["name"])
        if "alpha" in entry:
            sums = sums_from_arrays(str(index), arrays)
            parts[name] = Summary(sums, arrays[f"{index}.truth"], names, entry["alpha"])
        else:
            fields = jax.tree.map(_lossless, fields_from_arrays(str(index), arrays, _FIELDS))
            parts[name] = Study(**fields, names=names, assignments=entry.get("assignments", 1))
    return Studies(parts) if header["named"] else parts[None]


def _lossless(array: Any) -> Any:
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


def _hashable(name: Any) -> Any:
    return tuple(map(_hashable, name)) if isinstance(name, list) else name
