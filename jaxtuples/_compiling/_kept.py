"""Traced programs on disk, beside the compiled ones, so that a later process traces nothing.

Only a program made wholly of jaxtuples' own parts is kept. Its name then covers all that it
depends on, which no digest of a user's code could promise.
"""

import contextlib
import dataclasses
import hashlib
import itertools
import pickle
import types
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxtuples._checking.shapes import is_traced
from jaxtuples._compiling._cache import enabled_folder
from jaxtuples._compiling._fingerprint import digest_of, library_digest
from jaxtuples._compiling._skeleton import Skeleton
from jaxtuples._system.atomic import write_atomically
from jaxtuples._system.platforms import has_accelerator, platform

_Kept = tuple["jax.export.Exported", Skeleton]


def kept(function: Callable[..., Any], arguments: Sequence[Any], parts: Any) -> Any:
    """`function(*arguments)` while tracing. Apart from those, it may depend only on `parts`."""
    folder = enabled_folder()
    # An export has no name for an accelerator that is not the default.
    is_named = platform() in ("cpu", jax.default_backend())
    if folder is None or not is_named or (described := _describe((arguments, parts))) is None:
        return function(*arguments)
    settings = sorted((name, repr(value)) for name, value in jax.config.values.items())
    versions = [module.__version__ for module in (jax, jax.lib, eqx, np)]
    text = repr((described, settings, versions, library_digest(), platform()))
    path = folder / f"jaxtuples-{hashlib.sha256(text.encode()).hexdigest()}-traced"
    if (found := _read(path)) is None:
        try:
            found = _exported(function, arguments)
        except NotImplementedError:  # A host callback, as in the exact matcher.
            return function(*arguments)
        _write(path, *found)
    program, result = found
    return result.fill(program.call(*arguments))


def _exported(function: Callable[..., Any], arguments: Sequence[Any]) -> _Kept:
    results = []

    def flat(*arguments: Any) -> list[Any]:
        result, arrays = Skeleton.split(function(*arguments))
        results.append(result)
        return arrays

    target = [jax.export.default_export_platform()] if has_accelerator() else ["cpu"]
    return jax.export.export(jax.jit(flat), platforms=target)(*arguments), results[0]


def _read(path: Path) -> _Kept | None:
    with contextlib.suppress(OSError):
        check, content = (stored := path.read_bytes())[:32], stored[32:]
        if hashlib.sha256(content).digest() == check:
            program, result = pickle.loads(content)  # The folder is private, as it holds code.
            return jax.export.deserialize(program), Skeleton.split(result)[0]
    return None


def _write(path: Path, program: "jax.export.Exported", result: Skeleton) -> None:
    # A module's structure does not survive pickling, so the module goes, with empty arrays.
    content = pickle.dumps((program.serialize(), result.fill(itertools.repeat(np.empty(0)))))
    with contextlib.suppress(OSError):
        write_atomically(path, hashlib.sha256(content).digest() + content, overwrite=True)


def _describe(part: Any) -> str | None:
    """None if any of it is the user's own."""
    if part is None or type(part) in (bool, int, float, str):
        return repr(part)
    if eqx.is_array(part):  # One that is not traced is a setting, such as a NumPy scalar.
        return repr(jax.typeof(part)) if is_traced(part) else digest_of(part)
    if isinstance(part, types.FunctionType):
        is_plain = part.__module__.startswith("jaxtuples.") and "<" not in part.__qualname__
        return f"{part.__module__}.{part.__qualname__}" if is_plain else None
    is_ours = type(part).__module__.startswith("jaxtuples.")
    if is_ours and dataclasses.is_dataclass(part):
        children = [getattr(part, field.name) for field in dataclasses.fields(part)]
    elif type(part) in (tuple, list) or (is_ours and isinstance(part, Sequence)):
        children = part
    elif type(part) is dict:
        children = list(part.items())
    else:
        return None
    texts = list(map(_describe, children))
    return None if None in texts else f"{type(part).__qualname__}({' '.join(map(str, texts))})"
