"""Main effects and interactions, by the names of their factors."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxtuples._checking.shapes import one_of, whole_number
from jaxtuples.contrasts._contrast import Contrast, matrix
from jaxtuples.contrasts._factors import Factors, FactorsLike
from jaxtuples.contrasts._multilevel import Multilevel, weights_of
from jaxtuples.contrasts._two_level import up_to


def factorial(factors: FactorsLike, *, order: int | None = None) -> Contrast:
    """Every main effect and interaction of a factorial.

    A main effect is a level less the factor's first level, averaged over the other factors. An
    interaction of $k$ factors is their difference of differences, divided by $2^{k-1}$.

    Effects come in the order of the arms that have their levels, so two factors give `factor_2`,
    `factor_1` and `factor_1:factor_2`.

    Args:
        factors: The number of two-level factors, or their names. For other levels, give a mapping
            from each name to its levels or to their number, as in
            `{"wool": 2, "tension": ["L", "M", "H"]}`.
        order: The most factors in an effect, so 1 gives only main effects. By default there is no
            limit.
    """
    chosen = Factors.of(factors)
    count = len(chosen.names)
    order = count if order is None else min(whole_number("order", order), count)
    return up_to(chosen.names, order) if chosen.are_binary else Multilevel(chosen, order)


def effect(factors: FactorsLike, *of: int | str) -> Contrast:
    """One main effect or interaction, averaged over the other factors.

    It has one row if its factors have two levels, and otherwise a row for each of its effects.

    Args:
        factors: All the factors, as for `factorial`.
        *of: The factor, or those that interact, by name or by number from 1.
    """
    return conditional(factors, of, given={})


def conditional(
    factors: FactorsLike,
    of: int | str | Sequence[int | str],
    *,
    given: Mapping[Any, Any],
) -> Contrast:
    """The effect of a factor, or the interaction of several, with others held fixed.

    Factors that are neither varied nor held are averaged over.

    Args:
        factors: All the factors, as for `factorial`.
        of: The factor, or a list of those that interact, by name or by number from 1.
        given: A mapping from each factor that is held to its level. That is -1 or 1, or where
            `factors` is a mapping, one of the levels there.
    """
    chosen = Factors.of(factors)
    varied = [chosen.position(factor) for factor in ([of] if isinstance(of, int | str) else of)]
    held = [chosen.position(factor) for factor in given]
    if not varied or len({*varied, *held}) < len(varied) + len(held):
        raise ValueError("Name at least one factor to vary, and no factor twice.")
    choices = [range(1, n) if k in varied else [0] for k, n in enumerate(chosen.shape)]
    steps = np.array(list(itertools.product(*choices)))
    names, conditions = list(map(chosen.effect_name, steps.tolist())), []
    for position, level in zip(held, given.values(), strict=True):
        levels = chosen.levels[position] if isinstance(factors, Mapping) else (-1, 1)
        one_of("A level", level, levels)
        steps[:, position] = ~levels.index(level)
        word = level if isinstance(factors, Mapping) else "high" if level == 1 else "low"
        conditions.append(f"{chosen.names[position]} {word}")
    condition = f" | {', '.join(conditions)}" * bool(conditions)
    return matrix(weights_of(chosen, steps, np), names=[name + condition for name in names])
