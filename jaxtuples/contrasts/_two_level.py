"""Effects in a 2**K factorial, by Walsh-Hadamard transform.

Arm `d` in binary gives the levels: factor 1 is the most significant bit, and 1 means high.
Effect `e` is the interaction of the factors whose bits it has.
"""

import abc
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxtuples._fractions import Chain, Fraction, effect_name, effects_up_to
from jaxtuples._kernels.hadamard import walsh_hadamard
from jaxtuples._kernels.indexing import take
from jaxtuples.contrasts._contrast import Contrast, EffectCodes


class _EffectNames(Sequence[str]):
    """Names made when asked for, since there may be a million."""

    def __init__(self, factors: tuple[str, ...], effects: Sequence[int] | np.ndarray):
        self._factors, self._effects = factors, effects

    def __len__(self) -> int:
        return len(self._effects)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return _EffectNames(self._factors, self._effects[index])
        return effect_name(self._factors, int(self._effects[index]))

    def __eq__(self, other: object) -> bool:
        if isinstance(other, _EffectNames) and self._factors == other._factors:
            same_kind = isinstance(self._effects, range) and isinstance(other._effects, range)
            if same_kind:
                return self._effects == other._effects
        return isinstance(other, Sequence) and list(self) == list(other)

    def __hash__(self) -> int:
        return hash((self._factors, len(self)))

    def __repr__(self) -> str:
        return repr(list(self)) if len(self) <= 64 else f"<{len(self)} effect names>"


class _Effects(Contrast):
    """Some effects of `_bits` factors, each with a sign."""

    @property
    @abc.abstractmethod
    def _bits(self) -> int: ...

    @property
    @abc.abstractmethod
    def _effects(self) -> range | Int[np.ndarray, " contrasts"]: ...

    @property
    def _signs(self) -> Int[np.ndarray, "#contrasts"]:
        return np.ones(1, np.int32)

    @property
    def _scale(self) -> float:
        return 2.0 ** (1 - self._bits)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self._effects), 2**self._bits

    @property
    def matrix(self) -> Float[Array, "contrasts arms"]:
        return (
            self._signs_in(jnp.arange(self.shape[1], dtype=jnp.int32)).astype(float) * self._scale
        )

    def _on_host(self) -> Float[np.ndarray, "contrasts arms"]:
        low_factors = self._codes.effects[:, None] & ~np.arange(self.shape[1], dtype=np.int32)
        weights = np.where(np.bitwise_count(low_factors) % 2, -self._scale, self._scale)
        return (weights * self._signs[:, None]).astype(jnp.result_type(float))

    def __call__(self, values: Float[Array, "*batch arms"]) -> Float[Array, "*batch contrasts"]:
        effects = self._chosen(walsh_hadamard(values) * self._scale)
        return effects if self._signs.min() > 0 else jnp.where(self._signs > 0, effects, -effects)

    def squared(self, values: Float[Array, " arms"]) -> Float[Array, " contrasts"]:
        return jnp.full(self.shape[0], values.sum() * self._scale**2)

    def quartic(self, values: Float[Array, " arms"]) -> Float[Array, " contrasts"]:
        return self.squared(values) * self._scale**2

    def sandwich(self, diagonal: Float[Array, " arms"]) -> Float[Array, "contrasts contrasts"]:
        # The product of two effects' signs is the sign of the effect with their odd bits.
        effects = np.asarray(self._effects, np.int32)
        products = take(walsh_hadamard(diagonal), effects[:, None] ^ effects) * self._scale**2
        signs = self._signs.astype(diagonal.dtype)
        return products if signs.min() > 0 else products * np.outer(signs, signs)

    def totals(self) -> Float[Array, " contrasts"]:
        return jnp.zeros(self.shape[0])

    def over_effects(self, values: Float[Array, " effects"]) -> Float[Array, " contrasts"]:
        return self._chosen(values)

    def on(self, fraction: Fraction) -> tuple[Contrast, Bool[ArrayLike, ""]]:
        is_all = isinstance(self._effects, range)  # Then they hold every word, and may be many.
        chains, signs = fraction.chains(np.asarray([0] if is_all else self._effects))
        if not chains.all():
            raise ValueError(
                f"Some of these effects are constant on this fraction, whose resolution is "
                f"{fraction.resolution}. Use effects of a lower order, or design.effects()."
            )
        chains, signs = (tuple(part.tolist()) for part in (chains, signs * self._signs))
        return _Chosen(len(fraction.basis), chains, signs, self.names), False

    def _regressors(self, arm: Int[Array, " units"], dtype: Any) -> Float[Array, "units contrasts"]:
        return self._signs_in(arm).T.astype(dtype) / 2

    @property
    def _codes(self) -> EffectCodes:
        return EffectCodes((2,) * self._bits, np.asarray(self._effects, np.int32), self._signs)

    @property
    def _saturated(self) -> Contrast | None:
        return self if self.shape[0] == self.shape[1] - 1 else None

    def _signs_in(self, arm: Int[Array, " units"]) -> Int[Array, "contrasts units"]:
        low_factors = jnp.asarray(self._codes.effects)[:, None] & ~arm[None]
        return (1 - 2 * (lax.population_count(low_factors) % 2)) * self._signs[:, None]

    def _chosen(self, every: Float[Array, "*batch effects"]) -> Float[Array, "*batch contrasts"]:
        if isinstance(self._effects, range):
            return every[..., 1:]
        return jnp.moveaxis(take(jnp.moveaxis(every, -1, 0), self._effects), 0, -1)


class _Factorial(_Effects):
    factors: tuple[str, ...] = eqx.field(static=True)
    order: int = eqx.field(static=True)

    @property
    def names(self) -> Sequence[str]:
        return _EffectNames(self.factors, self._effects)

    @property
    def _bits(self) -> int:
        return len(self.factors)

    @property
    def _effects(self) -> range | Int[np.ndarray, " contrasts"]:
        if self.order == self._bits:
            return range(1, 2**self.order)
        return effects_up_to(self._bits, self.order)

    @property
    def _saturated(self) -> Contrast:
        return _Factorial(self.factors, self._bits)


class _Chosen(_Effects):
    bits: int = eqx.field(static=True)
    effects: tuple[int, ...] = eqx.field(static=True)
    signs: tuple[int, ...] = eqx.field(static=True)
    labels: Sequence[str] = eqx.field(static=True)

    @property
    def names(self) -> Sequence[str]:
        return self.labels

    @property
    def _bits(self) -> int:
        return self.bits

    @property
    def _effects(self) -> Int[np.ndarray, " contrasts"]:
        return np.array(self.effects, np.int32)

    @property
    def _signs(self) -> Int[np.ndarray, " contrasts"]:
        return np.array(self.signs, np.int32)


def up_to(factors: tuple[str, ...], order: int) -> Contrast:
    """Every effect of up to `order` factors."""
    return _Factorial(factors, order)


def of_chains(fraction: Fraction, chains: Sequence[Chain], names: Sequence[str]) -> Contrast:
    """Alias chains, as a contrast of the fraction's runs."""
    indices, signs = zip(*((chain.basic, chain.sign) for chain in chains), strict=True)
    return _Chosen(len(fraction.basis), indices, signs, tuple(names))
