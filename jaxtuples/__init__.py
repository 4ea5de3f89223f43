"""Matched tuples and fully blocked factorial experiments in JAX."""

from typing import TYPE_CHECKING

from jaxtuples._system import forks as _forks  # noqa: F401  Its guard must come before any fork.
from jaxtuples._system.lazy import on_first_use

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
    from jaxtuples._compiling import enable_cache
    from jaxtuples._messages.status import Status
    from jaxtuples.estimators import factorial_effects
    from jaxtuples.simulation import simulate
else:
    __getattr__, __dir__ = on_first_use(
        __name__,
        **{"_messages.status": ["Status"]},
        _compiling=["enable_cache"],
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
