"""What a study is: its scenarios, one replication of them, and their true values."""

from jaxtuples.simulation._planning._plan import Plan, Scenario
from jaxtuples.simulation._planning._replication import replicate
from jaxtuples.simulation._planning._rows import TESTS, Rows
from jaxtuples.simulation._planning._truth import refuse_unsound, truths, warn_if_rounded

__all__ = [
    "TESTS",
    "Plan",
    "Rows",
    "Scenario",
    "refuse_unsound",
    "replicate",
    "truths",
    "warn_if_rounded",
]
