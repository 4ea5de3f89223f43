"""Compiled programs, kept for the latest few states of the user's code.

JAX knows a function by its identity. So it misses a change in a value that the function reads,
and it keeps a program for every closure that it was ever given.
"""

import collections
import threading
import types
import warnings
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

from jaxtuples._compiling._fingerprint import Reading

Made = TypeVar("Made")

_MOST_KEPT = 16  # A study's programs hold some 15 MB, and 500 of a process's 65,000 memory maps.
_TOO_OFTEN = 10


class RecompilationWarning(UserWarning):
    """The same code is compiled again and again, for values that could be traced."""


class Edition:
    """One state of the user's code in `parts`, with whatever has been made for it."""

    def __init__(self, *parts: Any):
        reading = Reading(parts)
        self._parts = parts if reading.code else None
        self._shelf = _shelf(reading) if reading.code else _OURS

    def keep(self, make: Callable[..., Made], *arguments: Hashable) -> Made:
        """`make(*arguments)`, once. A jitted function that is let go takes its programs with it."""
        made, name = self._shelf.made, (make, *arguments)
        return made[name] if name in made else made.setdefault(name, make(*arguments))

    def traced(self) -> None:
        """Whatever the code changed while it was traced, such as a counter, is no new edition."""
        if self._parts is not None:
            self._shelf.digests.add(Reading(self._parts).digest)


class _Shelf:
    def __init__(self, reading: Reading):
        self.code, self.digests = reading.code, {reading.digest}
        self.made: dict[Hashable, Any] = {}

    def serves(self, reading: Reading) -> bool:
        is_same = list(map(_identity, self.code)) == list(map(_identity, reading.code))
        return is_same and reading.digest in self.digests


_OURS, _LOCK = _Shelf(Reading(())), threading.RLock()
_SHELVES: collections.deque[_Shelf] = collections.deque(maxlen=_MOST_KEPT)
_VERSIONS: collections.Counter[tuple[types.CodeType, ...]] = collections.Counter()


def _shelf(reading: Reading) -> _Shelf:
    with _LOCK:
        if found := next((shelf for shelf in _SHELVES if shelf.serves(reading)), None):
            _SHELVES.remove(found)
        elif not any(reading.digest in shelf.digests for shelf in _SHELVES):
            for function in reading.jitted:  # The user's own jit would keep the old values too.
                function.clear_cache()
        _SHELVES.append(shelf := found or _Shelf(reading))
    if not found:
        _count(reading.code)
    return shelf


def _identity(code: Any) -> Any:
    """A method is a new object each time that it is named."""
    return (id(code.__self__), code.__func__) if isinstance(code, types.MethodType) else id(code)


def _count(code: list[Any]) -> None:
    functions = (getattr(each, "func", each) for each in code)  # A partial stands for its own.
    bodies = tuple(each.__code__ for each in functions if isinstance(each, types.FunctionType))
    _VERSIONS[bodies] += 1
    if bodies and _VERSIONS[bodies] == _TOO_OFTEN:
        message = (
            f"{bodies[0].co_name} has been compiled {_TOO_OFTEN} times, because it is made anew or "
            "reads values that change. Define it once, and give it those values through "
            "FromFunction(parameters=) or a module's fields, which compile once."
        )
        place = bodies[0].co_filename, bodies[0].co_firstlineno
        warnings.warn_explicit(message, RecompilationWarning, *place)
