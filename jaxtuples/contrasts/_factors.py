"""The factors of a factorial, and their levels."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxtuples._checking.shapes import MOST_INDEXED, one_of, whole_number

FactorsLike = int | Sequence[str] | Mapping[str, int | Sequence[Any]]

_MOST_FACTORS = 30  # Arms are int32.


@dataclasses.dataclass(frozen=True)
class Factors:
    """Each factor's levels, with the base first. In an arm's number, factor 1 varies slowest."""

    names: tuple[str, ...]
    levels: tuple[tuple[Any, ...], ...]

    @classmethod
    def of(cls, factors: FactorsLike) -> "Factors":
        """From a number or names of two-level factors, or from names with levels or their count."""
        if isinstance(factors, Sequence | Mapping):
            names = tuple(map(str, factors))
        else:
            names = tuple(f"factor_{k + 1}" for k in range(whole_number("factors", factors)))
        if not 1 <= len(set(names)) == len(names) <= _MOST_FACTORS:
            raise ValueError(
                f"Give 1 to {_MOST_FACTORS} factors with distinct names, not {factors!r}."
            )
        given = factors.values() if isinstance(factors, Mapping) else [2] * len(names)
        result = cls(names, tuple(map(_levels, names, given)))
        if result.arms > MOST_INDEXED:
            raise ValueError(f"These factors have over {MOST_INDEXED:,} arms. Use fewer.")
        return result

    @property
    def shape(self) -> tuple[int, ...]:
        """How many levels each has."""
        return tuple(map(len, self.levels))

    @property
    def arms(self) -> int:
        """How many combinations there are."""
        return math.prod(self.shape)

    @property
    def are_binary(self) -> bool:
        """Whether all have two levels."""
        return max(self.shape) == 2

    def as_dict(self) -> dict[str, tuple[Any, ...]]:
        """Each factor's levels."""
        return dict(zip(self.names, self.levels, strict=True))

    def position(self, factor: int | str) -> int:
        """Of a factor given by name, or by number from 1."""
        choices = self.names if isinstance(factor, str) else range(1, len(self.names) + 1)
        one_of("A factor", factor, choices)
        return list(choices).index(factor)

    def level_in(self, arm: Any, position: int) -> Any:
        """The index of a factor's level, for an arm or an array of them."""
        return arm // math.prod(self.shape[position + 1 :]) % self.shape[position]

    def arm_name(self, arm: int) -> str:
        """Such as 'price=low ads=1'."""
        parts = enumerate(zip(self.names, self.levels, strict=True))
        return " ".join(f"{name}={levels[self.level_in(arm, k)]}" for k, (name, levels) in parts)

    def effect_name(self, steps: Sequence[int]) -> str:
        """Such as 'wool:tension[M]', from each factor's level, or 0 where it is averaged over."""
        return ":".join(
            name + f"[{levels[step]}]" * (len(levels) > 2)
            for name, levels, step in zip(self.names, self.levels, steps, strict=True)
            if step
        )


def _levels(name: str, given: Any) -> tuple[Any, ...]:
    if np.ndim(given) == 0 and not isinstance(given, str):
        return tuple(range(whole_number(f"The number of levels of {name}", given, least=2)))
    if isinstance(given, str) or not 2 <= len(set(given)) == len(given):
        raise ValueError(f"Factor {name} needs two or more distinct levels, not {given!r}.")
    return tuple(given)
