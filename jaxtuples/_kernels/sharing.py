"""Doing a repeated step once.

XLA merges equal operations, but not equal loops or conditionals, and only after JAX has paid to
batch and lower every copy.
"""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxtuples._checking.shapes import is_traced

Result = TypeVar("Result")


def without_repeats(function: Callable[..., Result], *arguments: Any) -> Result:
    """`function(*arguments)`, where steps with the same inputs and settings are one step."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    seen: dict[Hashable, core.JaxprEqn] = {}
    earlier: dict[core.Var, core.Var] = {}
    constants: dict[Hashable, core.Var] = {}
    for name, value in zip(traced.jaxpr.constvars, traced.consts, strict=True):
        if not is_traced(value) and not jnp.issubdtype(value.dtype, jax.dtypes.extended):
            earlier[name] = constants.setdefault((name.aval, np.asarray(value).tobytes()), name)

    def first(atom: Any) -> Any:
        return atom if isinstance(atom, core.Literal) else earlier.get(atom, atom)

    steps = []
    for step in traced.jaxpr.eqns:
        step = step.replace(invars=list(map(first, step.invars)))
        twin = step if step.effects else seen.setdefault(_signature(step), step)
        if twin is step:
            steps.append(step)
        else:
            earlier.update(zip(step.outvars, twin.outvars, strict=True))
    program = traced.jaxpr.replace(eqns=steps, outvars=list(map(first, traced.jaxpr.outvars)))
    results = core.jaxpr_as_fun(traced.replace(jaxpr=program))(*jax.tree.leaves(arguments))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _signature(step: core.JaxprEqn) -> Hashable:
    inputs = [
        (atom.aval, np.asarray(atom.val).tobytes()) if isinstance(atom, core.Literal) else atom
        for atom in step.invars
    ]
    # A result that nothing reads has no variable to stand in for another's.
    unread = [isinstance(result, core.DropVar) for result in step.outvars]
    signature = (step.primitive, *inputs, *unread, *sorted(step.params.items()))
    try:
        hash(signature)
    except TypeError:
        return object()
    return signature
