"""The arms' part of a regression: its columns, its terms, and contrasts of its coefficients."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxtuples.contrasts import Contrast, OnRuns

MOST_COEFFICIENTS = 4096
_MOST_WEIGHTS = 2**26


class Model(NamedTuple):
    """A coefficient for each of the `effects`, or without them for each arm but the first."""

    effects: Contrast | None
    arms: int

    @classmethod
    def of(cls, effects: Contrast | None, contrast: Contrast) -> "Model":
        """With no effects named, every arm has its own mean, in the contrast's terms if it can."""
        arms = contrast.shape[1]
        if isinstance(effects, OnRuns) and effects.shape[1] != arms:
            effects = effects.inner
        if effects is not None and effects.shape[1] != arms:
            raise ValueError(
                f"The model is of {effects.shape[1]:,} arms, and the design has {arms:,}. For a "
                "fraction, give model=design.effects(order)."
            )
        if (count := arms - 1 if effects is None else effects.shape[0]) > MOST_COEFFICIENTS:
            raise ValueError(
                f"Pooled fits up to {MOST_COEFFICIENTS:,} effects, and this model has {count:,}. "
                "Give it one with fewer, such as model=contrasts.factorial(factors, order=2)."
            )
        return cls(contrast._saturated if effects is None else effects, arms)

    @property
    def size(self) -> int:
        """How many coefficients there are."""
        return self.arms - 1 if self.effects is None else self.effects.shape[0]

    @property
    def terms(self) -> dict[str, list[int]]:
        """The coefficients that are tested together."""
        return {"arms": list(range(self.size))} if self.effects is None else self.effects.terms

    @property
    def is_two_level(self) -> bool:
        """Whether the coefficients are effects of two-level factors."""
        codes = None if self.effects is None else self.effects._codes
        return codes is not None and max(codes.shape) == 2

    def columns(self, arm: Int[Array, " units"], dtype: Any) -> Float[Array, "units size"]:
        """The regressors of units in these arms."""
        if self.effects is None:
            return (arm[:, None] == np.arange(1, self.arms, dtype=np.int32)).astype(dtype)
        return self.effects._regressors(arm, dtype)

    def weights(self, contrast: Contrast, dtype: Any) -> Float[Array, "contrasts size"]:
        """Contrasts of the arm means, as contrasts of the coefficients."""
        if self.effects is None:
            return contrast.matrix[:, 1:].astype(dtype)
        asked, own = contrast._codes, self.effects._codes
        if asked is not None and own is not None and asked.shape == own.shape:
            is_same = jnp.asarray(asked.effects)[:, None] == own.effects
            return (is_same * asked.signs[:, None] * own.signs).astype(dtype)
        if self.arms * self.size > _MOST_WEIGHTS:
            raise ValueError(
                f"A contrast among {self.arms:,} arms is too long to apply to this model. Ask for "
                "factorial effects, with contrasts.factorial(factors, order=)."
            )
        columns = self.columns(jnp.arange(self.arms, dtype=jnp.int32), dtype)
        weights = contrast(columns.T).T
        # A contrast that the model leaves out must give zeros, and not rounding error.
        largest = jnp.sqrt(
            contrast.squared(jnp.ones(self.arms, dtype))[:, None] * (columns**2).sum(0)
        )
        return jnp.where(jnp.abs(weights) > 32 * jnp.finfo(dtype).eps * largest, weights, 0)
