"""A data generating process says how units arise, and what their outcomes are in each arm.

It has two parts. A `Source` draws what is random about the units, and the `Process` turns that
into outcomes. Pass a process to `simulate`, or call it as `process(key, units)` to draw one
`Population`. Start with `FromFunction` or `FromPilot`.
"""

from jaxtuples.dgps._calibrated import Calibrated
from jaxtuples.dgps._even import even_dimensions as even_dimensions
from jaxtuples.dgps._even import even_sample as even_sample
from jaxtuples.dgps._finite import FinitePopulation
from jaxtuples.dgps._finite import fixed_sample as fixed_sample
from jaxtuples.dgps._frozen import refuse_frozen_outcomes as refuse_frozen_outcomes
from jaxtuples.dgps._function import FromFunction
from jaxtuples.dgps._pilot import FromPilot
from jaxtuples.dgps._pilot import event_scale as event_scale
from jaxtuples.dgps._process import Denominator as Denominator
from jaxtuples.dgps._process import Population, Process
from jaxtuples.dgps._process import is_unitwise as is_unitwise
from jaxtuples.dgps._process import takes_units_alone as takes_units_alone
from jaxtuples.dgps._regression import PilotFit as PilotFit
from jaxtuples.dgps._relevance import fit_weights as fit_weights
from jaxtuples.dgps._restricted import Restricted as Restricted
from jaxtuples.dgps._smoothing import Pilot as Pilot
from jaxtuples.dgps._smoothing import smoothed as smoothed
from jaxtuples.dgps._sources import Gaussian, Noises, Resampled, Sample, Source
from jaxtuples.dgps._sources import equally_weighted as equally_weighted
from jaxtuples.dgps._two_factor import TwoFactor

__all__ = [
    "Calibrated",
    "FinitePopulation",
    "FromFunction",
    "FromPilot",
    "Gaussian",
    "Noises",
    "Population",
    "Process",
    "Resampled",
    "Sample",
    "Source",
    "TwoFactor",
]
