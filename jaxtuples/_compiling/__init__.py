"""Compiling for a short wait, and keeping what was compiled for as long as it is right."""

from jaxtuples._compiling._cache import enable_cache
from jaxtuples._compiling._editions import Edition, RecompilationWarning
from jaxtuples._compiling._fingerprint import (
    Reading,
    digest_of,
    digest_of_program,
    fingerprint,
    library_digest,
)
from jaxtuples._compiling._kept import kept
from jaxtuples._compiling._options import (
    HOT,
    MANY_AXES,
    ONCE,
    ONE_CORE,
    UNSPLIT,
    jit_with,
    lenient,
    supported,
)
from jaxtuples._compiling._skeleton import Skeleton

__all__ = [
    "HOT",
    "MANY_AXES",
    "ONCE",
    "ONE_CORE",
    "UNSPLIT",
    "Edition",
    "Reading",
    "RecompilationWarning",
    "Skeleton",
    "digest_of",
    "digest_of_program",
    "enable_cache",
    "fingerprint",
    "jit_with",
    "kept",
    "lenient",
    "library_digest",
    "supported",
]
