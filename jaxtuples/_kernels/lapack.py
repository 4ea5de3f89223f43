"""Taking the batches out of a program's LAPACK calls.

On a CPU, a batched call blocks a thread of XLA's pool while it waits for that same pool. As many
at once as there are cores never end, whether they come from one launch or from several.
"""

from typing import Any

import jax
from jax import lax
from jax.extend import core

_CALLS = {"cholesky", "eig", "eigh", "geqp3", "geqrf", "hessenberg", "householder_product", "lu"}
_CALLS |= {"ormqr", "qr", "schur", "svd", "triangular_solve", "tridiagonal"}


def unbatched(part: Any) -> Any:
    """A jaxpr, or whatever holds some, with loops for batched calls. Without any it is `part`."""
    if isinstance(part, tuple | list):
        items = list(map(unbatched, part))
        if all(new is old for new, old in zip(items, part, strict=True)):
            return part
        return getattr(type(part), "_make", type(part))(items)
    if isinstance(part, core.Jaxpr):
        steps = unbatched(part.eqns)
        return part if steps is part.eqns else part.replace(eqns=steps)
    if isinstance(part, core.ClosedJaxpr):
        inner = unbatched(part.jaxpr)
        return part if inner is part.jaxpr else part.replace(jaxpr=inner)
    return _step(part) if isinstance(part, core.JaxprEqn) else part


def _step(step: core.JaxprEqn) -> core.JaxprEqn:
    if step.primitive.name not in _CALLS:
        old = list(step.params.values())
        new = unbatched(old)
        return step if new is old else step.replace(params=dict(zip(step.params, new, strict=True)))
    kinds: list[Any] = [atom.aval for atom in step.invars]
    if kinds[0].ndim == 2:
        return step

    def looped(*operands: jax.Array) -> Any:
        if operands[0].ndim == 2:
            return step.primitive.bind(*operands, **step.params)
        return lax.map(lambda each: looped(*each), operands)

    shapes = (jax.ShapeDtypeStruct(kind.shape, kind.dtype) for kind in kinds)
    (call,) = jax.make_jaxpr(jax.jit(looped))(*shapes).jaxpr.eqns
    return call.replace(invars=step.invars, outvars=step.outvars)
