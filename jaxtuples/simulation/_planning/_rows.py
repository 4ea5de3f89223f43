"""What is kept of each replication, and the tests of several contrasts that add to it."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxtuples import inference
from jaxtuples._fractions import Fraction
from jaxtuples._messages.status import Status, first_failure, flag
from jaxtuples.estimators import Estimate, Experiment, Potential

_Test = Callable[[Estimate], Float[Array, "#contrasts"]]

TESTS: dict[str, _Test] = {
    "joint": lambda fit: inference.wald(fit).p_value,
    "holm": lambda fit: inference.holm(inference.p_value(fit)),
    "benjamini_hochberg": lambda fit: inference.benjamini_hochberg(inference.p_value(fit)),
    "max_t": inference.simultaneous_p_value,
}


class Handed(eqx.Module):
    """What a program leaves for the host, which no result keeps.

    That is the name of the `default` estimator if it ran. For an `OnHost` it is the `experiment`,
    the `fraction` that its arms are runs of, and the sample's `arms` if NumPy finds their effects.
    """

    experiment: Experiment | None = None
    arms: Potential | None = None
    fraction: Fraction | None = eqx.field(static=True, default=None)
    default: str | None = eqx.field(static=True, default=None)


class Rows(NamedTuple):
    """Results, whose leading axes are those of the replications.

    For each test, `p_values` has `<test>_power`, against zero, and `<test>_size`, the least
    against the truth.
    """

    estimate: Float[Array, "... contrasts"]
    std_error: Float[Array, "... contrasts"] | None
    df: Float[Array, "... contrasts"] | None
    status: Int[Array, "..."]
    sample_truth: Float[Array, "... contrasts"] | None = None
    p_values: dict[str, Float[Array, "... contrasts"]] | None = None
    handed: Handed | None = None

    def judged_by(self, own: Float[Array, "... contrasts"]) -> "Rows":
        """With the samples' own effects. A sample that has none fails."""
        is_undefined = flag(~jnp.isfinite(own).all(-1), Status.NOT_FINITE)
        return self._replace(status=first_failure(self.status, is_undefined), sample_truth=own)

    def tidied(self) -> "Rows":
        """Without the standard errors or `df` that an `OnHost` did not give, and left as NaN."""
        is_kept = np.asarray(self.status) == Status.OK

        def given(values: Any) -> Any:
            is_absent = values is None or (is_kept.any() and np.isnan(values[is_kept]).all())
            return None if is_absent else values

        return self._replace(std_error=given(self.std_error), df=given(self.df))


KEPT = Rows._fields[:-1]


def p_values(
    fit: Estimate, truth: Float[Array, " contrasts"], tests: Sequence[str]
) -> dict[str, Float[Array, " contrasts"]]:
    """Those that `Rows` keeps."""
    if fit.std_error is None:
        raise ValueError(
            "tests= needs standard errors, and an estimator gives none. Run that one without tests."
        )
    found, centred = {}, dataclasses.replace(fit, estimate=fit.estimate - truth)
    for name in tests:
        found[f"{name}_size"] = jnp.broadcast_to(TESTS[name](centred).min(), truth.shape)
        found[f"{name}_power"] = jnp.broadcast_to(TESTS[name](fit), truth.shape)
    return found
