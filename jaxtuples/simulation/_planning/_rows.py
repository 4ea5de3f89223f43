"""What is kept of each replication, and the tests of several contrasts that add to it."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxtuples import inference
from jaxtuples.estimators import Estimate

_Test = Callable[[Estimate], Float[Array, "#contrasts"]]

TESTS: dict[str, _Test] = {
    "joint": lambda fit: inference.wald(fit).p_value,
    "holm": lambda fit: inference.holm(inference.p_value(fit)),
    "benjamini_hochberg": lambda fit: inference.benjamini_hochberg(inference.p_value(fit)),
    "max_t": inference.simultaneous_p_value,
}


class Rows(NamedTuple):
    """Results, whose leading axes are those of the replications.

    For each test, `p_values` has `<test>_power`, against zero, and `<test>_size`, the least
    against the truth.
    """

    estimate: Float[Array, "... contrasts"]
    std_error: Float[Array, "... contrasts"]
    df: Float[Array, "... contrasts"] | None
    status: Int[Array, "..."]
    sample_truth: Float[Array, "... contrasts"] | None = None
    p_values: dict[str, Float[Array, "... contrasts"]] | None = None


def p_values(
    fit: Estimate, truth: Float[Array, " contrasts"], tests: Sequence[str]
) -> dict[str, Float[Array, " contrasts"]]:
    """Those that `Rows` keeps."""
    found, centred = {}, dataclasses.replace(fit, estimate=fit.estimate - truth)
    for name in tests:
        found[f"{name}_size"] = jnp.broadcast_to(TESTS[name](centred).min(), truth.shape)
        found[f"{name}_power"] = jnp.broadcast_to(TESTS[name](fit), truth.shape)
    return found
