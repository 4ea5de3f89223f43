"""Units as a table of blocks by slots, which is how estimators read them."""

import jax.numpy as jnp
from jaxtyping import Array, Shaped

from jaxtuples._kernels.indexing import take
from jaxtuples.designs._assignment import Assignment


def by_block(
    assignment: Assignment, values: Shaped[Array, "units ..."]
) -> Shaped[Array, "blocks size ..."]:
    """`values[assignment.members]`, which moves nothing if the assignment is `tabled`."""
    assert assignment.members is not None
    if assignment._is_tabled:
        return values.reshape(*assignment.members.shape, *values.shape[1:])
    return take(values, assignment.members)


def tabled(assignment: Assignment) -> Assignment:
    """The same blocks, for units that are listed in the order of its `members`."""
    assert assignment.members is not None

    def moved(values: Array | None) -> Array | None:
        return None if values is None else by_block(assignment, values).reshape(values.shape)

    units = jnp.arange(assignment.members.size, dtype=jnp.int32)
    runs, fraction = assignment.allocation.arm_of(units), assignment.fraction
    return assignment._with(
        arm=runs if fraction is None else jnp.int32(fraction.arm_of(runs)),
        members=units.reshape(assignment.members.shape),
        **{name: moved(getattr(assignment, name)) for name in ("stratum", "balanced", "weights")},
        _is_tabled=True,
    )
