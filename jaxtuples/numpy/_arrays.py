"""The core's array functions, in float64 and returning NumPy."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Int

import jaxtuples as jt
from jaxtuples.estimators import FactorialEffects
from jaxtuples.numpy._inputs import Covariates, Labels, as_array
from jaxtuples.numpy._settings import key_of, pinned, pinned_to_cpu


@pinned()
def simulate(dgp: Any, design: Any, contrast: Any, *, seed: int, **options: Any) -> Any:
    """`jaxtuples.simulate` from an integer seed. The other options are the same."""

    def widen(leaf: Any) -> Any:
        return leaf.astype(float) if eqx.is_inexact_array(leaf) else leaf

    def each(parts: Any) -> Any:  # A tree map alone would sort a mapping's names.
        if isinstance(parts, Mapping):
            return {name: each(part) for name, part in parts.items()}
        return jax.tree.map(widen, parts)

    return jax.device_get(jt.simulate(key_of(seed), each(dgp), each(design), contrast, **options))


@pinned_to_cpu()
def blocks(
    x: Any, size: int, *, strata: Any = None, **options: Any
) -> Int[np.ndarray, "blocks size"]:
    """`jaxtuples.matching.blocks`, for tables that may hold categories."""
    values = Covariates.of("x", x).complete("Fill them in.").values
    if strata is not None:
        labels = Labels.of("strata", strata, len(values))
        strata = labels.levels.astype(str)[labels.codes]
    return np.array(jt.matching.blocks(values, size, strata=strata, **options), int)


@pinned()
def factorial_effects(table: Any, **options: Any) -> FactorialEffects:
    """`jaxtuples.factorial_effects`, raising where that reports a status."""
    fit = jax.device_get(jt.factorial_effects(as_array(table).astype(float), **options))
    if fit.status != jt.Status.OK:
        raise ValueError("The table holds NaN or infinity. For missing outcomes, use analyze.")
    return fit
