"""The design's record in the assignment file: writing it, and finding it again."""

from jaxtuples.cli._assignment_file._assigned import Assigned
from jaxtuples.cli._assignment_file._record import (
    DESIGN,
    FORMAT,
    FORMAT_VERSION,
    MATCHER,
    ROW,
    SEED,
    Record,
)

__all__ = ["DESIGN", "FORMAT", "FORMAT_VERSION", "MATCHER", "ROW", "SEED", "Assigned", "Record"]
