"""Monte Carlo studies: the whole chain, replicated."""

from jaxtuples._editions import RecompilationWarning
from jaxtuples._precision import RoundingWarning
from jaxtuples.simulation._diagnosis import Diagnosands as Diagnosands
from jaxtuples.simulation._diagnosis import Diagnosis, Replications
from jaxtuples.simulation._job import Job as Job
from jaxtuples.simulation._job import Options as Options
from jaxtuples.simulation._moments import Diagnosand
from jaxtuples.simulation._plan import Scenario
from jaxtuples.simulation._simulate import Grid as Grid
from jaxtuples.simulation._simulate import simulate, simulate_scenarios
from jaxtuples.simulation._storage import load, save
from jaxtuples.simulation._streaming import Stream, Summary
from jaxtuples.simulation._study import Studies, Study

__all__ = [
    "Diagnosand",
    "Diagnosis",
    "RecompilationWarning",
    "Replications",
    "RoundingWarning",
    "Scenario",
    "Stream",
    "Studies",
    "Study",
    "Summary",
    "load",
    "save",
    "simulate",
    "simulate_scenarios",
]
