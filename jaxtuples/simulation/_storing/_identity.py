"""Whether a checkpoint was written by the program that is about to resume it.

The traced program says so exactly, but only under the same JAX and jaxtuples and on the same
platform. Across those, the user's own code and the values that it reads stand in for it.
"""

import functools
import sys
from typing import Any

import equinox as eqx
import jax

from jaxtuples._compiling import digest_of_program, fingerprint, library_digest
from jaxtuples._system.platforms import platform
from jaxtuples.simulation._planning import Plan, replicate

Identity = dict[str, list[str]]  # For each kind of digest, where it holds and what it is.


def identify(plan: Plan, key: Any) -> Identity:
    """The digests of a plan's code and constants, the more exact first."""
    code, setting = fingerprint(plan), f"{jax.__version__} {library_digest()} {platform()}"
    program = eqx.filter_make_jaxpr(functools.partial(replicate))(plan, key)[0]  # Traced afresh.
    return {
        "program": [setting, digest_of_program(program)],
        "code": [sys.implementation.cache_tag, code],
    }


def differs(then: Identity, now: Identity) -> bool:
    """By the first digest that can be compared."""
    comparable = (kind for kind in now if kind in then and then[kind][0] == now[kind][0])
    return next((then[kind] != now[kind] for kind in comparable), False)
