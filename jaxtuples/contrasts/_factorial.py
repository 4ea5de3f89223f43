"""Effects in a 2**K factorial.

Arm `d` in binary gives the levels: factor 1 is the most significant bit, and 1 means high.
Effect `e` is the interaction of the factors whose bits it has.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxtuples._checks import one_of, whole_number
from jaxtuples._kernels.hadamard import walsh_hadamard
from jaxtuples._kernels.indexing import take
from jaxtuples.contrasts._contrast import Contrast, matrix

_MOST_FACTORS = 30  # Arms are int32.


class _EffectNames(Sequence[str]):
    """Names made when asked for, since there may be a million."""

    def __init__(self, factors: tuple[str, ...], effects: Sequence[int] | np.ndarray):
        self._factors, self._effects = factors, effects

    def __len__(self) -> int:
        return len(self._effects)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return _EffectNames(self._factors, self._effects[index])
        bits = format(self._effects[index], f"0{len(self._factors)}b")
        return ":".join(name for name, bit in zip(self._factors, bits, strict=True) if bit == "1")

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


class _Factorial(Contrast):
    factors: tuple[str, ...] = eqx.field(static=True)
    order: int = eqx.field(static=True)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self._effects), 2 ** len(self.factors)

    @property
    def names(self) -> Sequence[str]:
        return _EffectNames(self.factors, self._effects)

    @property
    def matrix(self) -> Float[Array, "contrasts arms"]:
        return _signs(jnp.asarray(np.asarray(self._effects)), self.shape[1]) * self._scale

    def __call__(self, values: Float[Array, "*batch arms"]) -> Float[Array, "*batch contrasts"]:
        effects = walsh_hadamard(values) * self._scale
        if isinstance(self._effects, range):
            return effects[..., 1:]
        return jnp.moveaxis(take(jnp.moveaxis(effects, -1, 0), self._effects), 0, -1)

    def squared(self, values: Float[Array, " arms"]) -> Float[Array, " contrasts"]:
        return jnp.full(self.shape[0], values.sum() * self._scale**2)

    def quartic(self, values: Float[Array, " arms"]) -> Float[Array, " contrasts"]:
        return self.squared(values) * self._scale**2

    def sandwich(self, diagonal: Float[Array, " arms"]) -> Float[Array, "contrasts contrasts"]:
        # The product of two effects' signs is the sign of the effect with their odd bits.
        effects = np.asarray(self._effects, np.int32)
        return take(walsh_hadamard(diagonal), effects[:, None] ^ effects) * self._scale**2

    def totals(self) -> Float[Array, " contrasts"]:
        return jnp.zeros(self.shape[0])

    @property
    def _scale(self) -> float:
        return 2.0 ** (1 - len(self.factors))

    @property
    def _effects(self) -> range | Int[np.ndarray, " contrasts"]:
        if self.order == len(self.factors):
            return range(1, 2**self.order)
        effects = np.arange(1, 2 ** len(self.factors), dtype=np.int32)
        return effects[np.bitwise_count(effects) <= self.order]


def factorial(factors: int | Sequence[str], *, order: int | None = None) -> Contrast:
    """Every main effect and interaction of up to `order` factors, scaled by `2**-(K-1)`.

    `factors` is their number or their names. Effects come in the order of their bits, so two
    factors give `factor_2`, `factor_1`, `factor_1:factor_2`.
    """
    names = _factor_names(factors)
    order = len(names) if order is None else min(whole_number("order", order), len(names))
    return _Factorial(names, order)


def effect(factors: int | Sequence[str], *of: int | str) -> Contrast:
    """One main effect or interaction, of factors given by name or by number from 1."""
    return conditional(factors, of, given={})


def conditional(
    factors: int | Sequence[str],
    of: int | str | Sequence[int | str],
    *,
    given: Mapping[Any, int],
) -> Contrast:
    """The effect of a factor, or the interaction of several, with others held fixed.

    `given` maps factors to a level, -1 or 1. Factors that are not mentioned are averaged over.
    """
    names = _factor_names(factors)
    varied = [of] if isinstance(of, int | str) else list(of)
    positions = [_position(names, factor) for factor in [*varied, *given]]
    if not varied or len(set(positions)) < len(positions):
        raise ValueError("Name at least one factor to vary, and no factor twice.")
    levels = {
        position: (np.arange(2 ** len(names)) >> (len(names) - 1 - position) & 1) * 2.0 - 1
        for position in positions
    }
    weights = np.prod([levels[position] for position in positions[: len(varied)]], 0)
    name = ":".join(names[position] for position in sorted(positions[: len(varied)]))
    conditions = []
    for position, level in zip(positions[len(varied) :], given.values(), strict=True):
        one_of("A level", level, (-1, 1))
        weights = weights * (levels[position] == level)
        conditions.append(f"{names[position]} {'high' if level == 1 else 'low'}")
    name += f" | {', '.join(conditions)}" if conditions else ""
    return matrix(weights * 2 / np.count_nonzero(weights), names=[name])


def _signs(effects: Int[Array, " contrasts"], arms: int) -> Float[Array, "contrasts arms"]:
    low_factors = effects[:, None] & ~jnp.arange(arms, dtype=effects.dtype)[None]
    return (1 - 2 * (lax.population_count(low_factors) % 2)).astype(float)


def _factor_names(factors: int | Sequence[str]) -> tuple[str, ...]:
    if isinstance(factors, Sequence):
        names = tuple(map(str, factors))
    else:
        names = tuple(f"factor_{k + 1}" for k in range(whole_number("factors", factors)))
    if not 1 <= len(set(names)) == len(names) <= _MOST_FACTORS:
        raise ValueError(f"Give 1 to {_MOST_FACTORS} factors with distinct names, not {factors!r}.")
    return names


def _position(names: tuple[str, ...], factor: int | str) -> int:
    choices = names if isinstance(factor, str) else range(1, len(names) + 1)
    one_of("A factor", factor, choices)
    return list(choices).index(factor)
