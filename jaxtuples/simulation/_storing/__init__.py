"""Studies on disk: saved results, and checkpoints."""

from jaxtuples.simulation._storing._archive import PathLike
from jaxtuples.simulation._storing._checkpoint import Checkpoint, Progress
from jaxtuples.simulation._storing._identity import identify
from jaxtuples.simulation._storing._storage import load, save

__all__ = ["Checkpoint", "PathLike", "Progress", "identify", "load", "save"]
