"""Inputs that are too far from zero for the precision of the run."""

import warnings
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Num

from jaxtuples._checking.shapes import unrounded

_NOTICEABLE = 1e-3  # Of a column's standard deviation.


class RoundingWarning(RuntimeWarning):
    """Inputs or outcomes are so far from zero that their type loses their differences."""


def warn_if_digits_are_lost(
    tree: Any, remedy: str = "use float64, as jaxtuples.numpy.simulate does"
) -> None:
    """Name the first array in `tree` that JAX's current precision would distort."""
    for path, leaf in jax.tree.leaves_with_path(tree):
        if isinstance(leaf, np.ndarray) and _is_distorted(leaf).any():
            name = jax.tree_util.keystr(path).partition(".")[2] or "an array"
            message = (
                f"The values of {name} reach {np.abs(leaf).max():.3g}, where "
                f"{jax.dtypes.canonicalize_dtype(leaf.dtype)} loses their differences. Take a "
                f"constant off them, or {remedy}."
            )
            warnings.warn(message, RoundingWarning, stacklevel=2)
            return


def near_zero(columns: Any) -> Float[Array | np.ndarray, "..."]:
    """`columns`, less the first row in those that rounding would distort."""
    columns = unrounded(columns)
    if isinstance(columns, np.ndarray) and (is_far := _is_distorted(columns)).any():
        return columns - np.where(is_far, columns[0], 0)
    return columns


@np.errstate(all="ignore")  # What is not finite is refused elsewhere.
def _is_distorted(columns: Num[np.ndarray, "rows ..."]) -> Bool[np.ndarray, "..."]:
    narrow = jax.dtypes.canonicalize_dtype(columns.dtype)
    if narrow == columns.dtype or columns.size < 2:
        return np.zeros((), bool)
    error, spread = np.abs(columns.astype(narrow) - columns).max(0), (columns - columns[0]).std(0)
    return (error > _NOTICEABLE * spread) & (spread > 0)
