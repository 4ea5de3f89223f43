"""A Monte Carlo study draws units, assigns them and estimates the effects, many times over.

`simulate` runs one, and `diagnose` turns its replications into bias, power and coverage.
`required_units` and `detectable_effect` search for a given power.
"""

from jaxtuples._checking.precision import RoundingWarning
from jaxtuples._compiling import RecompilationWarning
from jaxtuples.simulation._diagnosing import (
    Diagnosand,
    Diagnosis,
    Replications,
    Stream,
    Studies,
    Study,
    Summary,
)
from jaxtuples.simulation._diagnosing import Diagnosands as Diagnosands
from jaxtuples.simulation._job import Job as Job
from jaxtuples.simulation._merging import merge
from jaxtuples.simulation._options import Options as Options
from jaxtuples.simulation._planning import Scenario
from jaxtuples.simulation._searching import Search, SearchWarning, detectable_effect, required_units
from jaxtuples.simulation._simulate import Grid as Grid
from jaxtuples.simulation._simulate import simulate, simulate_scenarios
from jaxtuples.simulation._storing import load, save

__all__ = [
    "Diagnosand",
    "Diagnosis",
    "RecompilationWarning",
    "Replications",
    "RoundingWarning",
    "Scenario",
    "Search",
    "SearchWarning",
    "Stream",
    "Studies",
    "Study",
    "Summary",
    "detectable_effect",
    "load",
    "merge",
    "required_units",
    "save",
    "simulate",
    "simulate_scenarios",
]
