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
    """Run `jaxtuples.simulate` in float64, from a whole number instead of a JAX key.

    Args:
        dgp: The process that gives units and their outcomes, or a mapping from names to several.
        design: The design, or a mapping from names to several.
        contrast: The comparisons of the arms' means that are estimated.
        seed: A whole number that fixes every draw.
        **options: The other arguments of `jaxtuples.simulate`, such as `units` and `replications`.

    Returns:
        What `jaxtuples.simulate` does, holding NumPy arrays.
    """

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
    """Match units into blocks as `jaxtuples.matching.blocks` does, on the host and in float64.

    Args:
        x: Covariates: a data frame, a mapping of columns, a matrix or one column. Text is taken as
            categories.
        size: The number of units in a block, which must divide that in each stratum.
        strata: A label for each unit. No block mixes two.
        **options: The `method` and the `metric`.

    Returns:
        The row numbers in each block. Blocks 0 and 1 are close, then 2 and 3, and so on.
    """
    values = Covariates.of("x", x).complete("Fill them in.").values
    if strata is not None:
        labels = Labels.of("strata", strata, len(values))
        strata = labels.levels.astype(str)[labels.codes]
    return np.array(jt.matching.blocks(values, size, strata=strata, **options), int)


@pinned()
def factorial_effects(table: Any, **options: Any) -> FactorialEffects:
    """Estimate a factorial's effects as `jaxtuples.factorial_effects` does, in float64.

    Args:
        table: The outcomes, with a row for each block in matched order and a column for each arm.
            A third axis holds any replicates.
        **options: The `order`, the `variance` and the `factors`.

    Returns:
        The effects with their names and standard errors, as NumPy arrays.

    Raises:
        ValueError: If the table holds NaN or infinity.
    """
    fit = jax.device_get(jt.factorial_effects(as_array(table).astype(float), **options))
    if fit.status != jt.Status.OK:
        raise ValueError("The table holds NaN or infinity. For missing outcomes, use analyze.")
    return fit
