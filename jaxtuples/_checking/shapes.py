"""Checks on shapes and settings, made while tracing."""

import numbers
from collections.abc import Collection
from typing import Any, TypeVar, cast

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.extend.core import get_opaque_trace_state
from jaxtyping import Array, Float

MOST_INDEXED = 2**30
Covariates = TypeVar("Covariates", bound=Array | np.ndarray)


def is_traced(tree: Any) -> bool:
    """Whether any leaf is a tracer, whose value cannot be read."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_transformed() -> bool:
    """Whether the caller runs under `jit`, `vmap`, `grad` or the like."""
    with jax.core.eval_context():
        plain = get_opaque_trace_state()
    return get_opaque_trace_state() != plain


def whole_number(name: str, value: Any, *, least: int = 1) -> int:
    """`value` as a Python integer of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def unit_count(units: Any) -> int:
    """A number of units that 32-bit indices and counters can serve."""
    if (count := whole_number("units", units)) > MOST_INDEXED:
        raise ValueError(f"units can be at most {MOST_INDEXED:,}, not {count:,}. Use fewer.")
    return count


def probability(name: str, value: Any) -> None:
    """Refuse a known value outside the open unit interval."""
    if not is_traced(value) and not np.all((np.asarray(value) > 0) & (np.asarray(value) < 1)):
        raise ValueError(f"{name} must lie strictly between 0 and 1, not {value!r}.")


def one_of(name: str, value: Any, choices: Collection[Any]) -> None:
    """Refuse a setting that is not among `choices`."""
    if value not in tuple(choices):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def floating(values: Any) -> Float[Array, "..."]:
    """`values` in their own floating type, or in the default one if they have none."""
    if isinstance(values, np.ndarray) and values.dtype.kind in "biuf":  # Nothing to compile.
        return jax.device_put(np.array(values, None if values.dtype.kind == "f" else float))
    values = jnp.asarray(values)
    return values if jnp.issubdtype(values.dtype, jnp.floating) else values.astype(float)


def unrounded(values: Any) -> Float[Array | np.ndarray, "..."]:
    """`values` as strongly typed floats, to keep for a run whose precision is not yet known.

    Those from the host stay there, with all their digits. Read them through `jnp.asarray`.
    """
    is_host = not any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(values))
    if is_host and (array := np.array(values)).dtype.kind in "biuf":
        return array if array.dtype.kind == "f" else array.astype(float)
    return (array := floating(values)).astype(array.dtype)


def finite(name: str, values: Any) -> None:
    """Refuse known values that hold NaN or infinity."""
    if not is_traced(values) and (bad := np.argwhere(~np.isfinite(np.atleast_1d(values)))).size:
        raise ValueError(
            f"{name} must be finite, but {len(bad)} values are NaN or infinite, the first in row "
            f"{bad[0, 0]}. Fill them in or remove those rows."
        )


def covariate_matrix(covariates: Any) -> Float[Array, "units covariates"]:
    """Finite covariates with a row for each unit; a vector is one covariate."""
    return as_matrix(floating(covariates))


def as_matrix(matrix: Covariates) -> Covariates:
    """`covariate_matrix`, for floats that are to stay on the host or the device."""
    if matrix.ndim not in (1, 2) or 0 in matrix.shape:
        raise ValueError(
            "Covariates must have shape (units,) or (units, covariates) and not be empty, but "
            f"have shape {matrix.shape}. Use jax.vmap for a batch of samples."
        )
    finite("Covariates", matrix)
    return cast(Covariates, matrix.reshape(len(matrix), -1))


def one_per_unit(name: str, values: Any, units: int) -> None:
    """Refuse anything but a vector of length `units`."""
    if np.shape(values) != (units,):
        raise ValueError(
            f"{name} must have shape ({units},), one value for each unit, not {np.shape(values)}."
        )


def block_count(units: int, size: int) -> int:
    """How many blocks of `size` the units fill, with none left over."""
    blocks, leftover = divmod(units, size)
    if leftover or not blocks:
        below = f"{units - leftover} or " if blocks else ""
        raise ValueError(
            f"{units} units cannot be divided into groups of {size}. "
            f"Use {below}{units - leftover + size} units."
        )
    return blocks


def scalar(name: str, value: Any) -> Float[Array | np.ndarray, ""]:
    """One finite number, `unrounded`, so that 0 and 0.2 share a compilation."""
    number = unrounded(value)
    if number.ndim:
        raise ValueError(f"{name} must be one number, not shape {number.shape}. Use jax.vmap.")
    finite(name, number)
    return number
