"""What a result depends on, as plain values by name that can be stored and compared."""

import dataclasses
import math
import sys
from collections.abc import Iterator, Mapping
from typing import Any

import equinox as eqx
import jax.core
import jax.numpy as jnp
import numpy as np

from jaxtuples._compiling import Reading, digest_of

# By path, such as "dgp.tau": text, a number, numbers that sum up an array, or None if unknown.
Settings = dict[str, Any]

_ROW = 1024


def describe(**parts: Any) -> Settings:
    """Every field of every part. A traced value is unknown."""
    return {path: value for name, part in parts.items() for path, value in _fields(name, part)}


def describe_with_code(name: str, part: Any) -> Settings:
    """Also a digest of any code of the user's, which holds for one version of Python."""
    reading = Reading(part)
    code = {f"{name}.code:{sys.implementation.cache_tag}": reading.digest} if reading.code else {}
    return describe(**{name: part}) | code


def is_code(path: str) -> bool:
    """Whether this is the path of such a digest."""
    return ".code:" in path


def difference(path: str, then: Any, now: Any) -> str | None:
    """How one setting changed, if it did."""
    # An integrated truth is exact only to rounding, and its method may have improved.
    if _same(then, now, 1e-5 if path == "truth" else 0):
        return None
    if is_code(path):
        return f"your code in {path.partition('.')[0]} differs, or a value that it can reach"
    is_summed_up = isinstance(now, list) or isinstance(then, list)
    return f"{path} differs" if is_summed_up else f"{path} was {then} and is now {now}"


def _fields(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    if value is None or isinstance(value, str | int):
        yield name, repr(value)
    elif isinstance(value, jax.core.Tracer):
        yield name, None
    elif isinstance(value, Mapping):
        yield name, f"for {list(value)}"
        for key, item in value.items():
            yield from _fields(f"{name}.{key}", item)
    elif dataclasses.is_dataclass(value):
        yield name, type(value).__name__
        for field in dataclasses.fields(value):
            yield from _fields(f"{name}.{field.name}", getattr(value, field.name))
    elif isinstance(value, tuple | list):
        yield name, f"{len(value)} long"
        for index, item in enumerate(value):
            yield from _fields(f"{name}.{index}", item)
    elif isinstance(value, float):
        yield name, float(value)
    elif not eqx.is_array(value):
        yield name, getattr(value, "__qualname__", type(value).__name__)
    elif jnp.issubdtype(value.dtype, np.number):
        yield name, _summed_up(np.ravel(np.asarray(value, float)))
    else:  # Keys and masks.
        yield f"{name}.digest", digest_of(value)[:16]


def _summed_up(flat: np.ndarray) -> float | list[float]:
    """The size, the sum of magnitudes, and the sum of `flat[i] * cos(i)`."""
    if flat.size == 1:
        return flat.item()
    # By the cosine of a sum, rows of a long array share their weights.
    whole = flat.size - flat.size % _ROW
    with np.errstate(invalid="ignore"):
        total = flat[whole:] @ np.cos(np.arange(whole, flat.size))
        if whole:
            rows, within = flat[:whole].reshape(-1, _ROW), np.arange(_ROW)
            starts = np.arange(0, whole, _ROW)
            total += np.cos(starts) @ (rows @ np.cos(within))
            total -= np.sin(starts) @ (rows @ np.sin(within))
    return [flat.size, float(abs(flat).sum()), float(total)]


def _same(then: Any, now: Any, margin: float) -> bool:
    """Fitted arrays can differ in their last digits between machines."""
    if isinstance(then, list) and isinstance(now, list):
        tolerance = np.nan_to_num(1e-5 * now[1], posinf=0) + margin * now[0]
        return then[0] == now[0] and np.allclose(then[1:], now[1:], 0, tolerance, equal_nan=True)
    if isinstance(then, str) and isinstance(now, float) and then.lstrip("-").isdigit():
        then = float(then)  # A whole number in a float field was once kept as such.
    if isinstance(then, float) and isinstance(now, float):
        is_close = math.isclose(then, now, rel_tol=1e-5, abs_tol=margin)
        return is_close or (math.isnan(then) and math.isnan(now))
    return then == now
