"""Drawing a design many times on the same units."""

import copy
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from jaxtuples._checking.shapes import covariate_matrix
from jaxtuples.designs import Assignment, Design, MatchedDesign
from jaxtuples.inference._randomization._hoisting import hoisted
from jaxtuples.matching import Matching


def redrawing(
    key: PRNGKeyArray, design: Design, covariates: Float[ArrayLike, "units ..."]
) -> tuple[Callable[[PRNGKeyArray], Assignment], Callable[[Assignment], Bool[Array, ""] | bool]]:
    """A function that draws from a key, and one that tells if an assignment has the same blocks.

    Whatever the design does without its key, such as matching, is done here, once.
    """
    is_ours, matching = type(design).__module__.startswith("jaxtuples."), None
    if isinstance(design, MatchedDesign) and type(design).__call__ is MatchedDesign.__call__:
        matching = Matching(design.matcher, covariate_matrix(covariates), [design.size])
        matching.blocks(design.size)

    def draw(key: PRNGKeyArray) -> Assignment:
        if isinstance(design, MatchedDesign) and matching is not None:
            drawn = design.assign(key, copy.copy(matching))  # What a copy caches cannot leak.
        else:
            drawn = design(key, jnp.asarray(covariates))
        if not isinstance(drawn, Assignment):
            raise TypeError(f"{type(design).__name__} must return an Assignment, not {drawn!r}.")
        return drawn if is_ours else drawn.checked()

    def could_draw(assignment: Assignment) -> Bool[Array, ""] | bool:
        if isinstance(design, MatchedDesign) and matching is not None and is_ours:
            return design._fits(assignment, matching.blocks(design.size))
        return True

    return jax.jit(hoisted(draw, key)), could_draw
