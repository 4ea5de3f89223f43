"""The arms of a real experiment, and the contrasts that a user names among them."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxtuples import contrasts
from jaxtuples._text import listing, unknown
from jaxtuples.numpy._inputs import Labels, as_table, named_columns

_MOST_FACTORS, _MOST_WEIGHTS = 20, 2**24
_USUAL_CONTROLS = ("control", "low", "-")  # Sorting alone would put "high" and "+" first.


class Arms(NamedTuple):
    """Each row's arm, with the control first; for a factorial, each factor's (low, high) too.

    `is_named` says that the user chose the control, and `guessed` names the arm or the
    factors for which nothing but the order of the labels did.
    """

    labels: Labels
    factors: dict[str, tuple[Any, Any]]
    is_named: bool = False
    guessed: tuple[str, ...] = ()

    @classmethod
    def of(cls, arm: Any, control: Any, rows: int) -> "Arms":
        """From one column of labels, or from a table with a column for each factor."""
        as_table("arm", arm, rows)
        table = named_columns("arm", arm)
        if len(table) == 1 and not isinstance(arm, Mapping):
            title, column = table.popitem()
            labels, is_guess = _control_first("arm", title, column, control)
            return cls(labels, {}, control is not None, (title,) * is_guess)
        if len(table) > _MOST_FACTORS:
            raise ValueError(f"There are {len(table)} factors, and the limit is {_MOST_FACTORS}.")
        lows = {} if control is None else control
        if not isinstance(lows, Mapping):
            raise ValueError("With factors, control must map factors to their low levels.")
        if strays := [name for name in lows if name not in table]:
            raise ValueError(unknown("factor", strays[0], list(table)))
        codes, factors, guessed = np.zeros(rows, int), {}, ()
        for name, column in table.items():
            levels, is_guess = _control_first("level", name, column, lows.get(name))
            guessed += (name,) * is_guess
            if len(levels.levels) != 2:
                raise ValueError(
                    f"Factor {name} must have two levels, not {listing(levels.levels.tolist())}. "
                    "Correct it, or give one column of arms."
                )
            codes, factors[name] = 2 * codes + levels.codes, tuple(levels.levels.tolist())
        return cls(Labels(np.arange(2 ** len(factors)), codes), factors, guessed=guessed)

    def name(self, code: int) -> str:
        """An arm, as a message shows it."""
        if not self.factors:
            return str(self.labels.levels[code])
        bits = zip(self.factors.items(), format(code, f"0{len(self.factors)}b"), strict=True)
        return " ".join(f"{name}={levels[int(bit)]}" for (name, levels), bit in bits)

    def contrast(self, chosen: Any, order: int | None) -> contrasts.Contrast:
        """The contrasts that `analyze` was asked for."""
        if order is not None and not (self.factors and chosen is None):
            raise ValueError("order limits the factorial effects, so give factors and no contrast.")
        if isinstance(chosen, contrasts.Contrast):
            return chosen
        if chosen is None and self.factors:
            return contrasts.factorial(list(self.factors), order=order)
        names = [self.name(code) for code in range(len(self.labels.levels))]
        if chosen is None or isinstance(chosen, str):
            if chosen not in (None, "pairs"):
                raise ValueError(
                    f"contrast must be 'pairs', a mapping or a matrix, not {chosen!r}."
                )
            if len(names) ** (2 if chosen is None else 3) > _MOST_WEIGHTS:
                raise ValueError(
                    f"{len(names):,} arms give too many contrasts. Name the ones you need."
                )
            return (contrasts.against_control if chosen is None else contrasts.all_pairs)(names)
        is_named = isinstance(chosen, Mapping)
        rows = chosen.values() if is_named else np.atleast_2d(np.asarray(chosen, float))
        weights = [self._weights(row, names) for row in rows]
        titles = map(str, chosen) if is_named else (_spell(row, names) for row in weights)
        return contrasts.matrix(np.array(weights), names=list(titles))

    def _weights(self, row: Any, names: list[str]) -> Float[np.ndarray, " arms"]:
        if isinstance(row, Mapping):
            weights = np.zeros(len(names))
            labels = Labels(np.array(names), weights) if self.factors else self.labels
            for label, weight in row.items():
                weights[labels.position("arm", label)] = weight
        elif (weights := np.asarray(row, float)).shape != (len(names),):
            raise ValueError(
                f"A contrast needs {len(names)} weights, for {listing(names)} in that order, or "
                "a mapping from arms to weights."
            )
        if not weights.any():
            raise ValueError("A contrast has no weight on any arm. Give it one, or leave it out.")
        return weights


def _control_first(kind: str, name: str, column: Any, control: Any) -> tuple[Labels, bool]:
    """The labels, and whether their first is only a guess at the control."""
    labels = Labels.declared(name, column)
    if control is not None:
        return labels.with_first(labels.position(kind, control)), False
    spellings = [str(level).casefold() for level in labels.levels[:64]]
    usual = _USUAL_CONTROLS if kind == "level" else _USUAL_CONTROLS[:1]
    found = [spellings.index(word) for word in usual if word in spellings]
    return labels.with_first(found[0] if found else 0), not found


def _spell(weights: Float[np.ndarray, " arms"], names: list[str]) -> str:
    """Such as 'cash - 0.5 control - 0.5 placebo'."""
    terms = [
        f"{'+' if weight > 0 else '-'} {'' if abs(weight) == 1 else f'{abs(weight):.3g} '}{name}"
        for weight, name in sorted(zip(weights, names, strict=True), key=lambda term: term[0] < 0)
        if weight
    ]
    return " ".join(terms).removeprefix("+ ")
