"""The options of a run, checked."""

import dataclasses
from collections.abc import Sequence
from typing import Any

from jaxtuples._checking.shapes import MOST_INDEXED, one_of, unit_count, whole_number
from jaxtuples.simulation._diagnosing import Stream
from jaxtuples.simulation._planning import TESTS
from jaxtuples.simulation._storing import PathLike

_MOST_REPLICATIONS = 2**31 - 1


@dataclasses.dataclass(kw_only=True)
class Options:
    """Those of `simulate_scenarios`."""

    units: int
    replications: int
    start: int = 0
    assignments: int = 1
    target: str = "population"
    tests: str | Sequence[str] = ()
    stream: bool | Stream = False
    checkpoint: PathLike | None = None
    chunk: int | None = None
    memory: int | None = None
    devices: Sequence[Any] | str | None = None
    progress: bool = True
    truth_units: int | None = None

    def __post_init__(self) -> None:
        self.units = unit_count(self.units)
        for name in ("replications", "assignments", "chunk", "memory"):
            if (value := getattr(self, name)) is not None or name not in ("chunk", "memory"):
                setattr(self, name, whole_number(name, value))
        if self.truth_units is not None:
            self.truth_units = whole_number("truth_units", self.truth_units)
            if self.truth_units > MOST_INDEXED:
                raise ValueError(f"truth_units can be at most {MOST_INDEXED:,}. Use fewer.")
        self.start = whole_number("start", self.start, least=0)
        if self.start + self.replications > _MOST_REPLICATIONS:
            raise ValueError(
                f"start + replications can be at most {_MOST_REPLICATIONS:,}. Use several keys."
            )
        for name, count in ("replications", self.replications), ("start", self.start):
            if short := -count % self.assignments:
                raise ValueError(
                    f"{name} counts every assignment of every sample, so it must be a multiple "
                    f"of {self.assignments}. Use {count + short}."
                )
        one_of("target", self.target, ("population", "sample"))
        self.tests = (self.tests,) if isinstance(self.tests, str) else tuple(self.tests)
        for test in self.tests:
            one_of("A test", test, TESTS)
        self.stream = Stream() if self.stream is True else self.stream
