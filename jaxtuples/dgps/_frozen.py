"""Processes that draw what only their source may."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxtuples._kernels.frozen import refuse_frozen_draws
from jaxtuples.dgps._finite import FinitePopulation
from jaxtuples.dgps._process import Process, all_shown
from jaxtuples.dgps._sources import Sample


def refuse_frozen_outcomes(process: Process, like: Sample) -> None:
    """For samples with the shapes of `like`."""

    def inputs(units: int) -> Any:
        def resized(leaf: Array) -> jax.ShapeDtypeStruct:
            return jax.ShapeDtypeStruct((units, *leaf.shape[1:]), leaf.dtype)

        return jax.tree.map(resized, like), jax.ShapeDtypeStruct((units,), jnp.int32)

    refuse_frozen_draws(
        process,
        lambda _, sample, arm: all_shown(process, sample, arm),
        inputs,
        len(like.noise),
        remedy=(
            "Use the noise that it is given. For more, pass noises=2 or use the source Noises; "
            "ndtr(noise) is uniform. Values that are meant to stay fixed go in parameters=."
        ),
        may_be_fixed=isinstance(process, FinitePopulation),
    )
