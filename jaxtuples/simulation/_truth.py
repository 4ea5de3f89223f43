"""The true values of the contrasts."""

import functools

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxtuples._compiling import HOT, jit_with
from jaxtuples.contrasts import as_contrast
from jaxtuples.estimators import Compliers
from jaxtuples.simulation._plan import Group, Plan


@jit_with(HOT)
def truths(plan: Plan) -> list[Float[Array, "processes contrasts"]]:
    """For each group."""

    @functools.cache
    def means(index: int, method: str) -> Float[Array, " arms"]:
        process = plan.processes[index]
        values = jnp.asarray(getattr(process, method)(), float)
        if values.shape != (process.arms,):
            raise ValueError(
                f"The {method} of {type(process).__name__} must have shape ({process.arms},), "
                f"one for each arm, not {values.shape}."
            )
        return values

    @functools.cache
    def effects(contrast: int, processes: tuple[int, ...], method: str) -> Array:
        table = jnp.stack([means(process, method) for process in processes])
        return as_contrast(plan.contrasts[contrast], table.shape[1])(table)

    def truth(group: Group) -> Array:
        of = functools.partial(effects, group.contrast, group.processes)
        has_compliers = isinstance(plan.estimators[group.estimator], Compliers)
        return of("means") / of("take_up") if has_compliers else of("means")

    return list(map(truth, plan.groups))
