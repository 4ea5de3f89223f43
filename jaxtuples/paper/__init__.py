"""The paper's tables and figures, declared over the public API. `jaxtuples reproduce` runs them."""

from jaxtuples._checking.choices import DATA_OF as DATA_OF
from jaxtuples.paper._catalogue import reproduce as reproduce
from jaxtuples.paper._data import GHANA_DUMMIES as GHANA_DUMMIES
from jaxtuples.paper._data import GHANA_NUMBERS as GHANA_NUMBERS
from jaxtuples.paper._data import SCHOOL_COVARIATES as SCHOOL_COVARIATES
from jaxtuples.paper._data import SCHOOL_OUTCOME as SCHOOL_OUTCOME
from jaxtuples.paper._data import schools as schools
from jaxtuples.paper._figures import draw_power_curves as draw_power_curves
from jaxtuples.paper._models import HYPOTHESES as HYPOTHESES
from jaxtuples.paper._models import MODELS as MODELS
from jaxtuples.paper._models import parameters as parameters
from jaxtuples.paper._models import tested_designs as tested_designs
from jaxtuples.paper._schools import COVARIATES as COVARIATES
from jaxtuples.paper._schools import CURVES as CURVES
from jaxtuples.paper._schools import FACTORS as FACTORS
from jaxtuples.paper._schools import SIMULATED as SIMULATED
from jaxtuples.paper._schools import Cell as Cell
from jaxtuples.paper._schools import start_cells as start_cells
from jaxtuples.paper._table import Settings as Settings
