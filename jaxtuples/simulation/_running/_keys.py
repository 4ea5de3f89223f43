"""The key that a run starts from."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray


def single_key(key: Any) -> PRNGKeyArray:
    """The user's key as a typed one."""
    dtype = getattr(key, "dtype", None)
    if dtype == np.uint32 and key.ndim == 1:
        return jax.random.wrap_key_data(key)
    if dtype is None or not jnp.issubdtype(dtype, jax.dtypes.prng_key) or key.ndim:
        raise TypeError(f"key must be one JAX key, such as jax.random.key(0), not {key!r}.")
    return key


def splittable(key: PRNGKeyArray) -> PRNGKeyArray:
    """Under `vmap` an rbg key draws for its whole batch, so results would depend on the chunk."""
    if "rbg" not in str(jax.random.key_impl(key)):
        return key
    return jax.random.wrap_key_data(jax.random.bits(key, (2,), jnp.uint32), impl="threefry2x32")
