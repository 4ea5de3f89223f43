"""Whether a checkpoint was written by the program that is about to resume it.

The traced program says so exactly, but only under the same JAX and jaxtuples. Across those, the
user's own code and the values that it reads stand in for it.
"""

import functools
import hashlib
import sys
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.extend import core

from jaxtuples._fingerprint import digest_of, fingerprint, library_digest
from jaxtuples.simulation._plan import Plan
from jaxtuples.simulation._replication import replicate

Identity = dict[str, list[str]]  # For each kind of digest, where it holds and what it is.


def identify(plan: Plan, key: Any) -> Identity:
    """The digests of a plan's code and constants, the more exact first."""
    code, digest = fingerprint(plan), hashlib.sha256()
    program = eqx.filter_make_jaxpr(functools.partial(replicate))(plan, key)[0]  # Traced afresh.
    _digest(program, digest, {})
    return {
        "program": [f"{jax.__version__} {library_digest()}", digest.hexdigest()],
        "code": [sys.implementation.cache_tag, code],
    }


def differs(then: Identity, now: Identity) -> bool:
    """By the first digest that can be compared."""
    comparable = (kind for kind in now if kind in then and then[kind][0] == now[kind][0])
    return next((then[kind] != now[kind] for kind in comparable), False)


def _digest(part: Any, digest: Any, numbers: dict[Any, int]) -> None:
    """Steps, their wiring and their constants, but no name, line or address."""
    children: Any = ()
    if isinstance(part, core.Var):
        text = f"v{numbers.setdefault(part, len(numbers))}{part.aval}"
    elif isinstance(part, core.Literal):
        text, children = str(part.aval), [np.asarray(part.val)]
    elif isinstance(part, core.JaxprEqn):
        settings = [value for name, value in sorted(part.params.items()) if name != "name"]
        text, children = part.primitive.name, [part.invars, part.outvars, settings]
    elif isinstance(part, core.Jaxpr):
        text, numbers = "jaxpr", {}
        children = [
            part.constvars,
            part.invars,
            part.eqns,
            part.outvars,
            getattr(part, "consts", ()),
        ]
    elif isinstance(part, core.ClosedJaxpr):
        text, children = "closed", [part.jaxpr, part.consts]
    elif isinstance(part, tuple | list):
        text, children = str(len(part)), part
    elif hasattr(part, "shape") and hasattr(part, "__array__") and not isinstance(part, type):
        text = digest_of(part if eqx.is_array(part) else np.asarray(part))
    else:
        is_plain = part is None or isinstance(part, str | int | float | np.dtype)
        text = repr(part) if is_plain else type(part).__name__
    digest.update(text.encode())
    for child in children:
        _digest(child, digest, numbers)
