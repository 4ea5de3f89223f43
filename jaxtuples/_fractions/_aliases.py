"""Which effects a fraction cannot tell apart."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jaxtuples._fractions._fraction import Fraction

_LONGEST_IN_FULL, _MOST_NAMED = 8, 200_000


class Chain(NamedTuple):
    """One estimate: `sign` times the effect `basic` of the basic factors.

    It is the sum of `effect`, of the signed `aliases`, and of `unnamed` others of higher order.
    """

    effect: int
    basic: int
    sign: int
    aliases: tuple[str, ...]
    unnamed: int

    def tail(self, most: int | None = None) -> str:
        """What is added to the effect, such as '+ B:C - D:E + 13 of higher order'."""
        shown = self.aliases[:most]
        parts = [f"- {name[1:]}" if name[0] == "-" else f"+ {name}" for name in shown]
        if rest := self.unnamed + len(self.aliases) - len(shown):
            parts.append(f"+ {rest:,} {'of higher order' if shown == self.aliases else 'more'}")
        return " ".join(parts)


def effect_name(factors: Sequence[str], effect: int) -> str:
    """Such as 'price:ads'."""
    bits = format(effect, f"0{len(factors)}b")
    return ":".join(name for name, bit in zip(factors, bits, strict=True) if bit == "1")


def effects_up_to(factors: int, order: int) -> Int[np.ndarray, " effects"]:
    """Those of 1 to `order` factors, in the order of their bits."""
    effects = np.zeros(1, np.int32)
    for bit in range(factors):
        effects = np.concatenate([effects, effects[np.bitwise_count(effects) < order] | 1 << bit])
    return effects[1:]


def alias_chains(fraction: Fraction, factors: Sequence[str], order: int | None) -> list[Chain]:
    """Those that hold an effect of up to `order` factors, each led by its lowest.

    With no order it is all of them, written out if they are short, and otherwise as far as it
    takes to lead them all.
    """
    length = 2**fraction.factors // fraction.runs
    if order is None:
        order = fraction.factors if length <= _LONGEST_IN_FULL else _least_order(fraction)
    if (count := sum(math.comb(fraction.factors, k + 1) for k in range(order))) > _MOST_NAMED:
        raise ValueError(f"That would name {count:,} effects and aliases. Pass a lower order=.")
    effects = effects_up_to(fraction.factors, order)
    effects = effects[np.lexsort([-effects, np.bitwise_count(effects)])]
    members: dict[int, list[tuple[int, int]]] = {}
    for effect, index, sign in np.column_stack([effects, *fraction.chains(effects)]).tolist():
        members.setdefault(index, []).append((effect, sign))
    members.pop(0, None)
    chains = []
    for index, ((effect, sign), *others) in members.items():
        aliases = ("-" * (own != sign) + effect_name(factors, other) for other, own in others)
        chains.append(Chain(effect, index, sign, tuple(aliases), length - 1 - len(others)))
    return sorted(chains)


def _least_order(fraction: Fraction) -> int:
    order = 2
    while len({0, *fraction.chains(effects_up_to(fraction.factors, order))[0]}) < fraction.runs:
        order += 1
    return order
