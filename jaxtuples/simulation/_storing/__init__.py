"""Studies on disk: saved results, and checkpoints."""

from jaxtuples.simulation._storing._archive import PathLike
from jaxtuples.simulation._storing._checkpoint import Checkpoint, Progress
from jaxtuples.simulation._storing._identity import identify
from jaxtuples.simulation._storing._settings import (
    Settings,
    describe,
    describe_with_code,
    difference,
    is_code,
)
from jaxtuples.simulation._storing._storage import load, lossless, save

__all__ = [
    "Checkpoint",
    "PathLike",
    "Progress",
    "Settings",
    "describe",
    "describe_with_code",
    "difference",
    "identify",
    "is_code",
    "load",
    "lossless",
    "save",
]
