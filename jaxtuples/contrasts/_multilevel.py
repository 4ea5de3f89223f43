"""Effects in a factorial whose factors have any number of levels.

Along each factor, step 0 is the mean over its levels, and step `l` half of level `l` less the
base. An effect is twice a product of steps, which for two levels is the usual 2**K effect.
"""

import functools
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxtuples._kernels.indexing import take
from jaxtuples.contrasts._contrast import Contrast, EffectCodes
from jaxtuples.contrasts._factors import Factors


class Multilevel(Contrast):
    """Every effect of up to `order` factors, applied one factor at a time."""

    factors: Factors = eqx.field(static=True)
    order: int = eqx.field(static=True)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self._steps), self.factors.arms

    @property
    def names(self) -> Sequence[str]:
        return tuple(map(self.factors.effect_name, self._steps.tolist()))

    @property
    def terms(self) -> dict[str, list[int]]:
        found: dict[tuple[int, ...], list[int]] = {}
        for row, steps in enumerate(self._steps):
            found.setdefault(tuple(np.flatnonzero(steps).tolist()), []).append(row)
        return {
            ":".join(self.factors.names[k] for k in term): found[term]
            for term in sorted(found, key=lambda term: (len(term), term))
        }

    @property
    def matrix(self) -> Float[Array, "contrasts arms"]:
        return weights_of(self.factors, self._steps, jnp)

    def _on_host(self) -> Float[np.ndarray, "contrasts arms"]:
        return weights_of(self.factors, self._steps, np).astype(jnp.result_type(float))

    def __call__(self, values: Float[Array, "*batch arms"]) -> Float[Array, "*batch contrasts"]:
        return self._apply(values, 1)

    def squared(self, values: Float[Array, " arms"]) -> Float[Array, " contrasts"]:
        return self._apply(values, 2)

    def quartic(self, values: Float[Array, " arms"]) -> Float[Array, " contrasts"]:
        return self._apply(values, 4)

    def totals(self) -> Float[Array, " contrasts"]:
        return jnp.zeros(self.shape[0])

    def _regressors(self, arm: Int[Array, " units"], dtype: Any) -> Float[Array, "units contrasts"]:
        columns = jnp.full((1, 1), 0.5, dtype)
        for position, (step, count) in enumerate(
            zip(self._steps.T, self.factors.shape, strict=True)
        ):
            is_at = self.factors.level_in(arm, position)[:, None] == step
            columns *= jnp.where(step > 0, 2 * (is_at.astype(dtype) - 1 / count), 1)
        return columns

    @property
    def _codes(self) -> EffectCodes:
        effects = np.ravel_multi_index(tuple(self._steps.T), self.factors.shape).astype(np.int32)
        return EffectCodes(self.factors.shape, np.asarray(effects), np.ones(1, np.int32))

    @property
    def _saturated(self) -> Contrast:
        return Multilevel(self.factors, len(self.factors.names))

    @property
    def _steps(self) -> Int[np.ndarray, "contrasts factors"]:
        return _steps_up_to(self.factors.shape, self.order)

    def _apply(self, values: Float[Array, "*batch arms"], power: int) -> Array:
        """`nu**power . values`."""
        result = values
        for levels in reversed(self.factors.shape):
            # Transform the last factor and move it first; in the end the batch is last.
            result = result.reshape(-1, levels).T
            steps = (result[1:] + (-1) ** power * result[:1]) / 2**power
            result = jnp.concatenate([result.sum(0, keepdims=True) / float(levels) ** power, steps])
        effects = take(result.reshape(self.factors.arms, -1), self._codes.effects) * 2**power
        return effects.T.reshape(*values.shape[:-1], -1)


def weights_of(factors: Factors, steps: Int[np.ndarray, "contrasts factors"], xp: Any) -> Any:
    """The effects' weights on the arms. Step `-1 - l` holds a factor at level `l`."""
    weights = xp.full((len(steps), 1), 2.0)
    for step, count in zip(steps.T[:, :, None], factors.shape, strict=True):
        level = np.arange(count)
        own = np.select(
            [step > 0, step < 0],
            [(level == step) / 2 - (level == 0) / 2, level == ~step],
            1 / count,
        )
        weights = (weights[:, :, None] * own[:, None]).reshape(len(steps), -1)
    return weights


@functools.lru_cache(16)
def _steps_up_to(shape: tuple[int, ...], order: int) -> Int[np.ndarray, "contrasts factors"]:
    steps = np.zeros((1, 0), np.int32)
    for count in shape:
        own = np.tile(np.arange(count, dtype=np.int32), len(steps))
        steps = np.column_stack([np.repeat(steps, count, 0), own])
        steps = steps[np.count_nonzero(steps, 1) <= order]
    return steps[1:]
