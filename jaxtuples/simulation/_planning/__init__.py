"""What a study is: its scenarios, one replication of them, and their true values."""

from jaxtuples.simulation._planning._estimands import true_effects
from jaxtuples.simulation._planning._frozen import refuse_frozen
from jaxtuples.simulation._planning._handing import hosted_part
from jaxtuples.simulation._planning._memory import find_truths
from jaxtuples.simulation._planning._plan import Plan, Scenario, check_kinds
from jaxtuples.simulation._planning._replication import replicate
from jaxtuples.simulation._planning._rows import KEPT, TESTS, Rows, p_values
from jaxtuples.simulation._planning._truth import refuse_unsound, warn_if_rounded

__all__ = [
    "KEPT",
    "TESTS",
    "Plan",
    "Rows",
    "Scenario",
    "check_kinds",
    "find_truths",
    "hosted_part",
    "p_values",
    "refuse_frozen",
    "refuse_unsound",
    "replicate",
    "true_effects",
    "warn_if_rounded",
]
