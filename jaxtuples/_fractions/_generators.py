"""Fractions as people write them: D=A:B:C."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from jaxtuples._fractions._aliases import effect_name
from jaxtuples._fractions._fraction import Fraction
from jaxtuples._messages.text import listing, unknown

Generators = str | Sequence[str] | Mapping[str, str]


def generated(factors: Sequence[str], generators: Generators) -> Fraction:
    """From equations like `D=A:B:C` or `E=-A:B`. Factors of one letter need no colons."""
    if isinstance(generators, Mapping):
        generators = [f"{name}={product}" for name, product in generators.items()]
    texts = generators.split(",") if isinstance(generators, str) else list(generators)
    fraction = Fraction.of_words(len(factors), [_word(factors, str(text)) for text in texts])
    if fraction is None:
        raise ValueError(
            f"The generators {listing(texts)} repeat or contradict one another. Give one for "
            "each factor that follows from the others."
        )
    columns = fraction.chains(np.array(Fraction.whole(len(factors)).basis))[0].tolist()
    if tied := [
        name for name, c in zip(factors, columns, strict=True) if [0, *columns].count(c) > 1
    ]:
        raise ValueError(
            f"These generators leave {listing(tied)} constant, or equal to one another. Give each "
            "its own product of two or more factors."
        )
    return fraction


def generators_of(fraction: Fraction, factors: Sequence[str]) -> tuple[str, ...]:
    """Each factor that is not basic, as a product of those that are."""
    basic = [factors[len(factors) - vector.bit_length()] for vector in fraction.basis]
    chains, signs = fraction.chains(np.array(Fraction.whole(len(factors)).basis))
    return tuple(
        f"{name}={'-' * (sign < 0)}{effect_name(basic, chain)}"
        for name, chain, sign in zip(factors, chains.tolist(), signs.tolist(), strict=True)
        if name not in basic
    )


def _word(factors: Sequence[str], text: str) -> tuple[int, int]:
    if not (parts := re.fullmatch(r"\s*([^=]+?)\s*=\s*([-+]?)\s*([^=]+?)\s*", text)):
        raise ValueError(f"Write the generator {text!r} like 'D=A:B:C' or 'D=-A:B'.")
    names = re.split(r"\s*[:*]\s*", parts[3])
    if names[0] not in factors and len(names) == 1 and set(names[0]) <= set(factors):
        names = list(names[0])
    names.append(parts[1])
    if strays := [name for name in names if name not in factors]:
        raise ValueError(f"In the generator {text!r}: {unknown('factor', strays[0], factors)}")
    if len(set(names)) < len(names):
        raise ValueError(f"The generator {text!r} names a factor twice. Name each once.")
    effect = sum(1 << len(factors) - 1 - list(factors).index(name) for name in names)
    return effect, -1 if parts[2] == "-" else 1
