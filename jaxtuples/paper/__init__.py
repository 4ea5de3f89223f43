"""The paper's tables and figures, declared over the public API. `jaxtuples reproduce` runs them."""

from jaxtuples.paper._catalogue import DATA_OF as DATA_OF
from jaxtuples.paper._catalogue import reproduce as reproduce
from jaxtuples.paper._data import GHANA_DUMMIES as GHANA_DUMMIES
from jaxtuples.paper._data import GHANA_NUMBERS as GHANA_NUMBERS
from jaxtuples.paper._data import SCHOOL_COVARIATES as SCHOOL_COVARIATES
from jaxtuples.paper._data import SCHOOL_OUTCOME as SCHOOL_OUTCOME
from jaxtuples.paper._figures import draw_power_curves as draw_power_curves
from jaxtuples.paper._schools import COVARIATES as COVARIATES
from jaxtuples.paper._schools import CURVES as CURVES
from jaxtuples.paper._schools import SIMULATED as SIMULATED
from jaxtuples.paper._table import Settings as Settings
