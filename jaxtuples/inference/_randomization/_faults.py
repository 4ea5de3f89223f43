"""What keeps a randomization test from an answer, and depends on values."""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from jaxtuples._checking.shapes import is_traced
from jaxtuples._messages.status import Status

Answer = TypeVar("Answer")

OTHER_BLOCKS, OTHER_SCALE, NO_SHIFT = -1, -2, -3  # Any other fault is a `Status`.
_MESSAGES = {
    OTHER_BLOCKS: (
        "On these covariates the design makes other blocks than the assignment's, so it did not "
        "draw it. Pass the design and the covariates that did, in the same order and precision."
    ),
    OTHER_SCALE: (
        "This estimate does not move one for one with a constant effect, so the test cannot be "
        "inverted on its scale. Use inference.interval, or transform the outcomes."
    ),
    NO_SHIFT: (
        "A ratio or an odds ratio does not say what each unit would have shown in the other arms, "
        "so its randomization test is only of no effect. Leave out null=, or test a difference."
    ),
}


def unless_faulty(answer: Answer, fault: Int[Array, ""]) -> Answer:
    """`answer`, or else the fault as an error. Compiled code cannot raise, and gives NaN."""
    if is_traced(fault):
        return jax.tree.map(lambda value: jnp.where(fault == Status.OK, value, jnp.nan), answer)
    if code := int(fault):
        raise ValueError(_MESSAGES.get(code) or Status(code).message)
    return answer
