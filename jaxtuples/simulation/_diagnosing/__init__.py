"""What a study gives: its replications or their sums, and the diagnosands of those."""

from jaxtuples.simulation._diagnosing._diagnosis import Diagnosands, Diagnosis, Replications, Sums
from jaxtuples.simulation._diagnosing._labels import Exceptions, Labels, earliest
from jaxtuples.simulation._diagnosing._moments import Diagnosand, Moments, Samples
from jaxtuples.simulation._diagnosing._streaming import Stream, Summary, add_batch
from jaxtuples.simulation._diagnosing._study import FailedReplicationsWarning, Studies, Study

__all__ = [
    "Diagnosand",
    "Diagnosands",
    "Diagnosis",
    "Exceptions",
    "FailedReplicationsWarning",
    "Labels",
    "Moments",
    "Replications",
    "Samples",
    "Stream",
    "Studies",
    "Study",
    "Summary",
    "Sums",
    "add_batch",
    "earliest",
]
