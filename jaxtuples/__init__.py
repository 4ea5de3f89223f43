"""Matched tuples and fully blocked factorial experiments in JAX."""

from typing import TYPE_CHECKING

from jaxtuples import _forks as _forks  # Its guard must be in place before any fork.
from jaxtuples._lazy import on_first_use

if TYPE_CHECKING:
    from jaxtuples import (
        contrasts,
        designs,
        dgps,
        estimators,
        inference,
        matching,
        simulation,
        theory,
        tuning,
    )
    from jaxtuples._cache import enable_cache
    from jaxtuples._status import Status
    from jaxtuples.estimators import factorial_effects
    from jaxtuples.simulation import simulate
else:
    __getattr__, __dir__ = on_first_use(
        __name__,
        _cache=["enable_cache"],
        _status=["Status"],
        contrasts=[],
        designs=[],
        dgps=[],
        estimators=["factorial_effects"],
        inference=[],
        matching=[],
        simulation=["simulate"],
        theory=[],
        tuning=[],
    )

__version__ = "0.3.0"

__all__ = [
    "Status",
    "contrasts",
    "designs",
    "dgps",
    "enable_cache",
    "estimators",
    "factorial_effects",
    "inference",
    "matching",
    "simulate",
    "simulation",
    "theory",
    "tuning",
]
