"""Running a study: in chunks, as one compiled program, over cores, devices and hosts."""

from jaxtuples.simulation._running._chunks import chunk_of, run_traced
from jaxtuples.simulation._running._collect import collect
from jaxtuples.simulation._running._hosting import Hosting
from jaxtuples.simulation._running._keys import single_key, splittable
from jaxtuples.simulation._running._runner import Runner, on_platform_of

__all__ = [
    "Hosting",
    "Runner",
    "chunk_of",
    "collect",
    "on_platform_of",
    "run_traced",
    "single_key",
    "splittable",
]
