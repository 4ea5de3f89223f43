"""A digest of the user's own code in some objects, with the values that it can reach.

JAX knows a function by its identity, so it misses a change in a global or a closure's variable.
"""

import dataclasses
import functools
import hashlib
import numbers
import sys
import sysconfig
import types
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import jax
import jax.core
import numpy as np
from jax.extend import core

_INSTALLED = tuple({sysconfig.get_path(kind) for kind in ("stdlib", "purelib", "platlib")})
_DEEPEST = 24


def fingerprint(*parts: Any) -> str:
    """The same for the same code and values, in any process of one version of Python."""
    return Reading(parts).digest


def digest_of(value: Any) -> str:
    """Of an array or any other value."""
    walk = _Walk()
    walk.value(value, ())
    return walk.digest.hexdigest()


@functools.cache
def library_digest() -> str:
    """Of jaxtuples' own source."""
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    return hashlib.sha256(b"".join(source.read_bytes() for source in sources)).hexdigest()


def digest_of_program(program: core.ClosedJaxpr) -> str:
    """Of what was traced."""
    _digest(program, digest := hashlib.sha256(), {})
    return digest.hexdigest()


class Reading:
    """The user's `code` in some parts, its `digest`, the `names` in it, and what is `jitted`."""

    def __init__(self, parts: Any):
        walk = _Walk()
        walk.fields(parts)
        self.code, self.names, self.jitted = walk.code, walk.names, walk.jitted
        self.digest = walk.digest.hexdigest()


class _Walk:
    def __init__(self) -> None:
        self.digest, self.seen, self.jitted = hashlib.sha256(), {}, []
        self.code: list[Any] = []
        self.names: set[str] = set()

    def fields(self, part: Any) -> None:
        """Modules and containers, whose numbers and arrays JAX itself keeps track of."""
        if dataclasses.is_dataclass(part) and not isinstance(part, type):
            self.code += [type(part)] * _is_users(type(part))
            self.value(type(part), ())
            for field in dataclasses.fields(part):
                self.fields(getattr(part, field.name, None))
        elif isinstance(part, tuple | list | dict):
            for item in part.values() if isinstance(part, dict) else part:
                self.fields(item)
        elif callable(part) or (hasattr(part, "__dict__") and _is_users(type(part))):
            self.code.append(part)
            self.value(part, ())

    def value(self, value: Any, names: tuple[str, ...], depth: int = 0) -> None:
        """Anything that code can read. Of a module, that is only the `names` in the code."""
        if value is None or isinstance(value, numbers.Number | str | bytes | range):
            self.digest.update(repr(value).encode())
        elif isinstance(value, np.ndarray | np.generic | jax.Array):
            self._array(value)
        elif depth < _DEEPEST and (identity := self._identity(value, names)) not in self.seen:
            for child, wanted in self._children(value, names, identity):
                self.value(child, wanted, depth + 1)

    def _identity(self, value: Any, names: tuple[str, ...]) -> Any:
        return id(value), names if isinstance(value, types.ModuleType) else ()

    def _array(self, array: Any) -> None:
        if isinstance(array, jax.core.Tracer) or not getattr(array, "is_fully_addressable", True):
            return
        if isinstance(array, jax.Array) and jax.numpy.issubdtype(array.dtype, jax.dtypes.prng_key):
            with jax.ensure_compile_time_eval():
                array = jax.random.key_data(array)
        array = np.asarray(array)
        content = repr(array.tolist()).encode() if array.dtype == object else array.tobytes()
        self.digest.update(f"{array.dtype}{array.shape}".encode() + content)

    def _children(
        self, value: Any, names: tuple[str, ...], identity: Any
    ) -> Iterator[tuple[Any, tuple[str, ...]]]:
        is_definition = isinstance(value, types.ModuleType | types.FunctionType | type)
        if is_definition and not _is_users(value) and not hasattr(value, "__wrapped__"):
            return
        self.seen[identity] = value  # Held, so that no other object takes its id.
        if isinstance(value, types.FunctionType) and _is_users(value):
            names, children = tuple(_names(value.__code__)), _read_by(value)
            self.names.update(names)
        elif isinstance(value, types.CodeType):
            children = [value.co_code, value.co_names, value.co_consts]
        elif isinstance(value, types.ModuleType):
            children = [vars(value).get(name) for name in names]
        elif isinstance(value, type):
            own = vars(value).items()
            children = [v for k, v in own if k == "__call__" or not k.startswith(("__", "_abc"))]
            children += value.__bases__
        elif isinstance(value, Mapping):
            children = list(value.items())
        elif isinstance(value, tuple | list):
            children = list(value)
        elif isinstance(value, set | frozenset):
            children = sorted(map(repr, value))
        else:
            self.jitted += [value] * hasattr(type(value), "clear_cache")
            children = _parts_of(value)
        yield from ((child, names) for child in children)


def _read_by(function: types.FunctionType) -> list[Any]:
    cells = []
    for cell in function.__closure__ or ():
        try:
            cells.append(cell.cell_contents)
        except ValueError:  # Not yet assigned.
            cells.append(None)
    found = [function.__globals__.get(name) for name in _names(function.__code__)]
    return [function.__code__, function.__defaults__, function.__kwdefaults__, *cells, *found]


def _parts_of(value: Any) -> list[Any]:
    """What a wrapper wraps, or what an object holds."""
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, property):
        return [value.fget]
    if isinstance(value, types.FunctionType) or hasattr(type(value), "clear_cache"):
        return [getattr(value, "__wrapped__", None)]
    if hasattr(type(value), "get_params") and not _is_users(type(value)):  # From scikit-learn.
        return [type(value).__qualname__, value.get_params(deep=False)]
    if hasattr(type(value), "__array__") and hasattr(type(value), "__len__"):  # A data frame.
        return [np.asarray(value)]
    is_plain = dataclasses.is_dataclass(value) or isinstance(value, types.SimpleNamespace)
    if is_plain or _is_users(type(value)) or type(value).__module__ == "argparse":
        return [type(value), getattr(value, "__dict__", None)]
    return [getattr(value, name, None) for name in ("__wrapped__", "method", "fun")]


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names(constant)


def _is_users(definition: Any) -> bool:
    """Whether a module, function or class is neither ours nor installed."""
    if isinstance(definition, types.FunctionType):  # A wrapper may have taken another's name.
        return _is_users_module(definition.__globals__.get("__name__", ""))
    is_module = isinstance(definition, types.ModuleType)
    return _is_users_module(definition.__name__ if is_module else definition.__module__)


@functools.cache
def _is_users_module(name: str) -> bool:
    package = name.partition(".")[0]
    if package == "jaxtuples" or package in sys.stdlib_module_names:
        return False
    path = getattr(sys.modules.get(package), "__file__", None) or ""
    return name == "__main__" or not (path.startswith(_INSTALLED) or "site-packages" in path)


def _digest(part: Any, digest: Any, numbers: dict[Any, int]) -> None:
    """Steps, their wiring and their constants, but no name, line or address."""
    children: Any = ()
    if isinstance(part, core.Var):
        text = f"v{numbers.setdefault(part, len(numbers))}{part.aval}"
    elif isinstance(part, core.Literal):
        text, children = str(part.aval), [np.asarray(part.val)]
    elif isinstance(part, core.JaxprEqn):
        settings = [value for name, value in sorted(part.params.items()) if name != "name"]
        text, children = part.primitive.name, [part.invars, part.outvars, settings]
    elif isinstance(part, core.Jaxpr):
        text, numbers = "jaxpr", {}
        children = [
            part.constvars,
            part.invars,
            part.eqns,
            part.outvars,
            getattr(part, "consts", ()),
        ]
    elif isinstance(part, core.ClosedJaxpr):
        text, children = "closed", [part.jaxpr, part.consts]
    elif isinstance(part, tuple | list):
        text, children = str(len(part)), part
    elif hasattr(part, "shape") and hasattr(part, "__array__") and not isinstance(part, type):
        text = digest_of(part if isinstance(part, jax.Array) else np.asarray(part))
    else:
        is_plain = part is None or isinstance(part, str | int | float | np.dtype)
        text = repr(part) if is_plain else type(part).__name__
    digest.update(text.encode())
    for child in children:
        _digest(child, digest, numbers)
