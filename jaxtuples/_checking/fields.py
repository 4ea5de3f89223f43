"""Numbers in users' modules as arrays, so that changing one does not recompile."""

import dataclasses
from typing import Any, TypeVar

import jax

from jaxtuples._checking.precision import warn_if_digits_are_lost

Tree = TypeVar("Tree")


def traced_floats(tree: Tree) -> Tree:
    """`tree` with arrays for its floats, and for whole numbers in fields declared as `float`.

    The precision of the run is known by now, so this is where rounding is noticed.
    """
    warn_if_digits_are_lost(tree)

    def convert(path: tuple[Any, ...], leaf: Any) -> Any:
        is_whole = isinstance(leaf, int) and not isinstance(leaf, bool)
        if isinstance(leaf, float) or (is_whole and _is_declared_float(tree, path)):
            return jax.device_put(float(leaf))
        return leaf

    return jax.tree.map_with_path(convert, tree)


def _is_declared_float(tree: Any, path: tuple[Any, ...]) -> bool:
    if not path or not isinstance(path[-1], jax.tree_util.GetAttrKey):
        return False
    for key in path[:-1]:
        children = jax.tree.leaves_with_path(tree, lambda node, parent=tree: node is not parent)
        tree = dict(children)[key,]
    fields = dataclasses.fields(tree) if dataclasses.is_dataclass(tree) else ()
    return any(field.name == path[-1].name and field.type in (float, "float") for field in fields)
