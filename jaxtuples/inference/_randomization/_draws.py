"""The assignments that might have been: shuffles of the real one, or new draws of its design."""

import functools
import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from jaxtuples._checking.shapes import covariate_matrix, is_traced, one_per_unit
from jaxtuples._kernels.indexing import place, take
from jaxtuples._kernels.shuffling import permutation, shuffle_rows
from jaxtuples._kernels.sorting import argsort
from jaxtuples._kernels.threefry import fold_in
from jaxtuples._messages.status import Status
from jaxtuples.designs import UNDECLARED, Assignment, Design
from jaxtuples.inference._randomization._faults import OTHER_BLOCKS
from jaxtuples.inference._randomization._redrawing import redrawing

_UNITS_AT_ONCE = 2**15
_REDRAWS = 2**32 - 2  # Folded in, so that the key which drew the assignment does not draw it again.


class UncheckedShufflesWarning(UserWarning):
    """A randomization test shuffled an `Assignment` that does not say how it was drawn.

    The test is valid only if every such shuffle was equally likely. If so, build the assignment
    with `exchangeable=True`. Otherwise pass the design that drew it with `design=`.
    """


def check_source(assignment: Assignment, design: Design | None) -> None:
    """Without a design, shuffles must be its draws. Outside `jit`, so every call is checked."""
    if design is not None:
        return
    shuffles, is_bare = assignment._shuffles, assignment.members is assignment.stratum is None
    # Arms that JAX is computing come from some rule, and no blocks say what that rule was.
    if shuffles.are_draws is None and is_bare and is_traced(assignment.arm):
        shuffles = UNDECLARED
    if shuffles.are_draws is None:
        warnings.warn(shuffles.reason, UncheckedShufflesWarning, stacklevel=3)
    elif not shuffles.are_draws:
        raise ValueError(shuffles.reason)


class Draws(NamedTuple):
    """The `real` assignment, and others by number. A fraction's runs are the arms of both."""

    real: Assignment
    redraw: Callable[[PRNGKeyArray], Assignment]
    key: PRNGKeyArray
    fault: Int[ArrayLike, ""] = Status.OK
    may_fail: bool = False

    @classmethod
    def of(
        cls,
        key: PRNGKeyArray,
        real: Assignment,
        design: Design | None,
        covariates: Float[ArrayLike, "units ..."] | None,
    ) -> "Draws":
        """Those of `design`, or else shuffles."""
        real = real._with(_is_tabled=False, weights=None)
        if design is None:
            return cls(real, functools.partial(shuffle, assignment=real), key)
        if not callable(design):
            raise TypeError(f"design must be a Design such as Rerandomized(2), not {design!r}.")
        if covariates is None:
            raise ValueError("To redraw a design, pass what it was given with covariates=.")
        one_per_unit("Each covariate", covariate_matrix(covariates)[:, 0], len(real.arm))
        key = fold_in(key, jnp.uint32(_REDRAWS))
        draw, could_draw = redrawing(key, design, covariates)
        like = jax.eval_shape(draw, key)
        _check_alike(real, like)
        if real.balanced is None and like.balanced is not None:  # As when it was built by hand.
            real = real._with(balanced=draw(key).balanced)
        real = real._with(estimator=real.estimator or like.estimator)

        def redraw(key: PRNGKeyArray) -> Assignment:
            drawn = draw(key).on_runs()
            fields = ("arm", "members", "stratum", "balanced", "confounding", "status")
            kept = (name for name in fields if getattr(real, name) is not None)
            return real._with(**{name: getattr(drawn, name) for name in kept})

        fault = jnp.where(could_draw(real), Status.OK, OTHER_BLOCKS)
        return cls(real, redraw, key, fault, may_fail=True)

    def batches(self, draws: int, copies: int = 1) -> Int[Array, "batches size"]:
        """The numbers from -1 on, in batches that suit the cache. The last may pass `draws`."""
        size = max(_UNITS_AT_ONCE // (copies * len(self.real.arm)), 1)
        batches = -(-(draws + 1) // size)
        return jnp.arange(-1, draws + ~draws % batches, dtype=jnp.int32).reshape(batches, -1)

    def at(self, number: Int[Array, ""]) -> Assignment:
        """Number -1 is the real assignment, so that an estimator is compiled only once."""
        drawn = self.redraw(fold_in(self.key, number.astype(jnp.uint32)))
        return jax.tree.map(functools.partial(_either, number < 0), self.real, drawn)

    def counts(self, number: Int[Array, ""], drawn: Assignment, draws: int) -> Bool[Array, ""]:
        """A design that fails would have been drawn again, so only its successes count."""
        is_sound = (drawn.status == Status.OK) | (number < 0) if self.may_fail else True
        return (number < draws) & is_sound


def _check_alike(real: Assignment, drawn: Assignment) -> None:
    def kind(assignment: Assignment) -> str:
        arms = f"{assignment.allocation.arms} arms"
        if assignment.members is not None:
            return f"{arms} in blocks of {assignment.allocation.per_arm.tolist()} of each"
        if assignment.stratum is None:
            return f"{arms} and no blocks"
        blocks = "strata" if assignment.confounding is None else "confounded blocks"
        blocks = blocks if assignment.whole_plots is None else "blocks of whole plots"
        return f"{arms} in {assignment.strata} {blocks}"

    one_per_unit("The arms that the design assigns", drawn.arm, len(real.arm))
    if kind(real) != kind(drawn):
        raise ValueError(
            f"The assignment has {kind(real)}, but the design draws {kind(drawn)}. Pass the design "
            "that drew it, or build the Assignment as that design does."
        )


def _either(is_real: Bool[Array, ""], real: Array, drawn: Array) -> Array:
    return real if real is drawn else jnp.where(is_real, real, drawn)


def shuffle(key: PRNGKeyArray, assignment: Assignment) -> Assignment:
    """The arms in a new order within each block or stratum, or among all the units."""
    if assignment.members is not None:
        members = shuffle_rows(key, assignment.members)
        arm = Assignment.from_partition(members, assignment.allocation).arm
        return assignment._with(arm=arm, members=members, _is_tabled=False)
    order = permutation(key, len(assignment.arm))
    if (stratum := assignment.stratum) is None:
        arm = take(assignment.arm, order)
    else:
        order = take(order, argsort(take(stratum, order)))
        arm = place(take(assignment.arm, order), argsort(stratum))
        if assignment.has_leftovers and assignment.allocation.size > 2:
            arm = jnp.where(_drawn_apart(assignment), assignment.arm, arm)
    return assignment._with(arm=arm)


def _drawn_apart(assignment: Assignment) -> Bool[Array, " units"]:
    """The leftovers, if they are too many to have shared one block's slots.

    Each stratum's then drew from slots of their own, and which those were is not recorded. They
    keep their arms, and the test is conditional on those.
    """
    is_left = jnp.asarray(assignment.stratum) == assignment.strata - 1
    counts = jnp.zeros(assignment.arms, jnp.int32).at[assignment.arm].add(is_left)
    return is_left & (counts > assignment.allocation.per_arm).any()
