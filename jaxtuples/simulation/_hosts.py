"""What it takes for several hosts to run a study together."""

import contextlib
import re
from collections.abc import Generator
from typing import Any, TypeVar

import jax
import numpy as np

Tree = TypeVar("Tree")

# How the collectives of CPUs and GPUs, and JAX's coordinator, report it.
_LOST = re.compile(r"gloo|remote process exited|coordination.?service", re.IGNORECASE)


@contextlib.contextmanager
def explaining_lost_hosts() -> Generator[None]:
    """Turn a failed exchange among hosts into a `ConnectionAbortedError` that says what to do."""
    try:
        yield
    except (ValueError, RuntimeError) as error:
        if not (_LOST.search(str(error)) and jax.process_count() > 1):
            raise
        raise ConnectionAbortedError(
            "Another host has stopped or cannot be reached. Start all of them again; with "
            "checkpoint= they resume."
        ) from error


def as_sent(tree: Tree) -> Tree:
    """With its arrays as JAX needs them, if several hosts are to be given them.

    JAX sends no array that is bound to one device, such as a result of a program from the cache.
    And it checks that hosts agree by comparing a NumPy array with its own rounded copy of it.
    """

    def loose(leaf: Any) -> Any:
        if isinstance(leaf, jax.Array) and leaf.committed and leaf.is_fully_addressable:
            leaf = jax.device_get(leaf)
        is_numpy = isinstance(leaf, np.ndarray | np.number)
        return leaf.astype(jax.dtypes.canonicalize_dtype(leaf.dtype)) if is_numpy else leaf

    return jax.tree.map(loose, tree) if jax.process_count() > 1 else tree
