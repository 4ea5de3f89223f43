"""Pytrees taken apart into what JAX traces and what it cannot."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import equinox as eqx
import jax


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Skeleton:
    """A pytree without its arrays, whose places None marks.

    `eqx.filter_jit` keeps every program for good. A jitted function that closes over a skeleton,
    and takes only the arrays, is let go with all that it holds.
    """

    others: tuple[Any, ...]
    structure: Any

    @classmethod
    def split(cls, tree: Any) -> tuple["Skeleton", list[Any]]:
        """The skeleton of `tree`, and its arrays."""
        leaves, structure = jax.tree.flatten(tree)
        others = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
        return cls(others, structure), list(filter(eqx.is_array, leaves))

    def fill(self, arrays: Iterable[Any]) -> Any:
        """The tree, with these arrays."""
        each = iter(arrays)
        return self.structure.unflatten(next(each) if x is None else x for x in self.others)
