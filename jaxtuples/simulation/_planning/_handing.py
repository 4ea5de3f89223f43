"""What a compiled program leaves for an `OnHost` estimator, in place of calling it.

So the function runs once for each replication, on the caller's thread, and no program holds it.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxtuples._checking.shapes import is_transformed
from jaxtuples.contrasts import Contrast
from jaxtuples.estimators import Aim, Estimate, Estimator, Experiment, OnHost, aim_of, uses_per


class Deferred(Estimate):
    """The estimate only stands for the data, so that a checkpoint can tell if those change."""

    experiment: Experiment = eqx.field(kw_only=True)


class Deferring(Estimator):
    """Stands in for an `OnHost`, and has its `aim`."""

    aim: Aim

    @property
    def uses_per(self) -> bool:
        return uses_per(self.aim)

    def estimate(self, experiment: Experiment, contrast: Contrast) -> Deferred:
        outcome = jnp.nan_to_num(experiment.outcomes[0], posinf=0, neginf=0)
        mark = jnp.full(contrast.shape[0], outcome + experiment.assignment.arm[0])
        return Deferred(mark, experiment=experiment)


def compiled_part(estimator: Estimator | None) -> Estimator | None:
    """What a program runs for it."""
    if type(estimator) is OnHost:
        if is_transformed():
            raise ValueError("Python calls an OnHost, so simulate it outside jit, vmap and grad.")
        return Deferring(aim_of(estimator))
    if any(map(_is_on_host, jax.tree.leaves(estimator, _is_on_host))):
        raise TypeError(
            f"{type(estimator).__name__} wraps an OnHost, and simulate runs those only on their "
            "own. Do the whole estimate in the function that you give to OnHost."
        )
    return estimator


def hosted_part(estimator: Estimator | str | None) -> Callable[..., Any] | None:
    """What the host calls for it, if anything."""
    return estimator.function if isinstance(estimator, OnHost) else None


def _is_on_host(part: Any) -> bool:
    return isinstance(part, OnHost)
