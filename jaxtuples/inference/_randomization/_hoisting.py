"""Doing once whatever a function computes without its argument.

XLA moves no loop or sort out of the loop over draws, so a design would match again in each trip.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
from jax.extend import core

Result = TypeVar("Result")


def hoisted(function: Callable[[Any], Result], like: Any) -> Callable[[Any], Result]:
    """`function`, for one array `like` this, with the steps that ignore it already taken."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(like)
    program, parts = traced.jaxpr, _Parts(traced.jaxpr.invars)
    results = parts.add(traced, program.invars)
    read = [*results, *(atom for step in parts.later for atom in step.invars)]
    names = (atom for atom in read if not isinstance(atom, core.Literal))
    shared = [name for name in dict.fromkeys(names) if name not in parts.varying]
    unnamed = program.debug_info.with_unknown_names()
    first = core.Jaxpr(list(parts.constants), [], shared, parts.now, debug_info=unnamed)
    values = core.jaxpr_as_fun(core.ClosedJaxpr(first, list(parts.constants.values())))()
    rest = core.Jaxpr(shared, program.invars, results, parts.later, program.effects, unnamed)
    finish = core.jaxpr_as_fun(core.ClosedJaxpr(rest, values))
    return lambda argument: jax.tree.unflatten(jax.tree.structure(shapes), finish(argument))


class _Parts:
    """A program's steps, sorted by whether they depend on the `varying` variables."""

    def __init__(self, varying: Sequence[core.Var]):
        self.varying = set(varying)
        self.constants: dict[core.Var, Any] = {}
        self.now: list[core.JaxprEqn] = []
        self.later: list[core.JaxprEqn] = []

    def add(self, closed: core.ClosedJaxpr, inputs: Sequence[Any]) -> list[Any]:
        """Its results. Variables get new names, since one program may be called twice."""
        names = dict(zip(closed.jaxpr.invars, inputs, strict=True))
        for name, value in zip(closed.jaxpr.constvars, closed.consts, strict=True):
            names[name] = core.Var(name.aval)
            self.constants[names[name]] = value

        def renamed(atoms: Sequence[Any]) -> list[Any]:
            return [atom if isinstance(atom, core.Literal) else names[atom] for atom in atoms]

        for step in closed.jaxpr.eqns:
            names.update(zip(step.outvars, self._step(step, renamed(step.invars)), strict=True))
        return renamed(closed.jaxpr.outvars)

    def _step(self, step: core.JaxprEqn, inputs: list[Any]) -> list[Any]:
        varies = [atom in self.varying for atom in inputs if not isinstance(atom, core.Literal)]
        if step.primitive is core.primitives.jit_p and any(varies) and not all(varies):
            return self.add(step.params["jaxpr"], inputs)
        outputs = [core.Var(name.aval) for name in step.outvars]
        is_later = any(varies) or bool(step.effects)
        self.varying.update(outputs if is_later else ())
        (self.later if is_later else self.now).append(step.replace(invars=inputs, outvars=outputs))
        return outputs
