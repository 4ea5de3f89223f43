"""JAX's settings for the length of one call."""

import contextlib
from collections.abc import Iterator

import jax
from jaxtyping import PRNGKeyArray

from jaxtuples._checking.shapes import whole_number
from jaxtuples._system.forks import refuse_if_forked
from jaxtuples._system.platforms import working_on


@contextlib.contextmanager
def pinned() -> Iterator[None]:
    """float64, and random bits that do not depend on how the caller has set JAX up."""
    refuse_if_forked()
    with (
        jax.enable_x64(),
        jax.threefry_partitionable(True),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
    ):
        yield


@contextlib.contextmanager
def pinned_to_cpu() -> Iterator[None]:
    """`pinned`, for a real experiment, whose assignment must not depend on the hardware."""
    with pinned():
        try:
            cpu = jax.local_devices(backend="cpu")[0]
        except RuntimeError as error:
            raise ValueError(
                "Real experiments are computed on the CPU, which JAX was told not to use. Add cpu "
                "to JAX_PLATFORMS, as in JAX_PLATFORMS=cuda,cpu."
            ) from error
        with working_on(cpu):
            yield


def key_of(seed: int | None) -> PRNGKeyArray:
    """The key that an integer seed stands for."""
    if (number := whole_number("seed", seed, least=0)) >= 2**63:
        raise ValueError(f"seed must be below 2**63, not {seed}.")
    return jax.random.key(number, impl="threefry2x32")
