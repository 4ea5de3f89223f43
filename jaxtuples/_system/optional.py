"""Packages that come with an extra."""

import importlib
from types import ModuleType
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def require(module: str, extra: str) -> ModuleType:
    """Import `module`, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module.partition('.')[0]}. Install the '{extra}' extra: in the "
            f"checkout, pip install '.[{extra}]'."
        ) from error


def new_figure(width: float, height: float) -> "Figure":
    """A figure that needs no screen and leaves pyplot's state alone."""
    return require("matplotlib.figure", "plot").Figure((width, height), layout="constrained")
