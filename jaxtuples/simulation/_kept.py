"""Traced programs on disk, beside the compiled ones, so that a later process traces nothing.

Only a program made wholly of jaxtuples' own parts is kept. Its name then covers all that it
depends on, which no digest of a user's code could promise.
"""

import contextlib
import dataclasses
import hashlib
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxtuples._atomic import write_atomically
from jaxtuples._cache import enabled_folder
from jaxtuples._checks import is_traced
from jaxtuples._fingerprint import digest_of, library_digest


def kept(function: Callable[..., Any], arguments: Sequence[Any], parts: Any) -> Any:
    """`function(*arguments)` while tracing. Apart from those, it may depend only on `parts`."""
    folder = enabled_folder()
    if folder is None or (described := _describe((arguments, parts))) is None:
        return function(*arguments)
    settings = sorted((name, repr(value)) for name, value in jax.config.values.items())
    versions = [module.__version__ for module in (jax, jax.lib, eqx, np)]
    text = repr((described, settings, versions, library_digest(), jax.default_backend()))
    path = folder / f"jaxtuples-{hashlib.sha256(text.encode()).hexdigest()}-traced"
    with contextlib.suppress(OSError):
        check, content = (stored := path.read_bytes())[:32], stored[32:]
        if hashlib.sha256(content).digest() == check:
            return jax.export.deserialize(bytearray(content)).call(*arguments)
    try:
        exported = jax.export.export(jax.jit(function))(*arguments)
    except NotImplementedError:  # A host callback, as in the exact matcher.
        return function(*arguments)
    content = bytes(exported.serialize())
    with contextlib.suppress(OSError):
        write_atomically(path, hashlib.sha256(content).digest() + content, overwrite=True)
    return exported.call(*arguments)


def _describe(part: Any) -> str | None:
    """None if any of it is the user's own."""
    if part is None or type(part) in (bool, int, float, str):
        return repr(part)
    if eqx.is_array(part):  # One that is not traced is a setting, such as a NumPy scalar.
        return repr(jax.typeof(part)) if is_traced(part) else digest_of(part)
    is_ours = type(part).__module__.startswith("jaxtuples.")
    if is_ours and dataclasses.is_dataclass(part):
        children = [getattr(part, field.name) for field in dataclasses.fields(part)]
    elif type(part) in (tuple, list) or (is_ours and isinstance(part, Sequence)):
        children = part
    else:
        return None
    texts = list(map(_describe, children))
    return None if None in texts else f"{type(part).__qualname__}({' '.join(map(str, texts))})"
