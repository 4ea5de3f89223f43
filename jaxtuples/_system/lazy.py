"""Packages that import a name when it is first used, so that a job waits only for what it needs."""

import importlib
import sys
from collections.abc import Callable
from typing import Any

_OWN = {"TYPE_CHECKING", "on_first_use"}


def on_first_use(
    package: str, **modules: list[str]
) -> tuple[Callable[[str], Any], Callable[[], list[str]]]:
    """The `__getattr__` and `__dir__` of a package that offers these modules, and names from them.

    Type checkers need the same names as plain imports, under `TYPE_CHECKING`.
    """
    known = vars(sys.modules[package])
    homes = {name: module for module, names in modules.items() for name in (module, *names)}

    def get(name: str) -> Any:
        if name not in homes:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        home = importlib.import_module(f"{package}.{homes[name]}")
        return known.setdefault(name, home if name in modules else getattr(home, name))

    return get, lambda: sorted(filter(str.isidentifier, {*known, *homes} - _OWN))
