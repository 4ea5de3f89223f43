"""The arms of a real experiment: labels, or the cells of a factorial or of a regular fraction."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int

from jaxtuples._fractions import Fraction
from jaxtuples._messages.text import counted, listing, unknown
from jaxtuples.contrasts import Factors
from jaxtuples.numpy._analysis._options import Options
from jaxtuples.numpy._inputs import Labels, as_table, named_columns

_USUAL_CONTROLS = ("control", "low", "-")  # Sorting alone would put "high" and "+" first.
_MOST_NAMED = 8


class Arms(NamedTuple):
    """Each row's arm, with the control first. With `factors`, the labels are the cells' numbers.

    `is_named` says that the user chose the control, and `guessed` names the arm or the factors for
    which nothing but the order of the labels did. Two-level factors have a `fraction`, which may
    be whole. Under the pooled variance cells may be empty, and they have one only if they fill
    most of it.
    """

    labels: Labels
    factors: Factors | None = None
    is_named: bool = False
    guessed: tuple[str, ...] = ()
    fraction: Fraction | None = None

    @classmethod
    def of(cls, arm: Any, control: Any, rows: int, options: Options) -> "Arms":
        """From one column of labels, or from a table with a column for each factor."""
        as_table("arm", arm, rows)
        table = named_columns("arm", arm)
        if len(table) == 1 and not isinstance(arm, Mapping):
            title, column = table.popitem()
            labels, is_guess = _control_first("arm", title, column, control)
            return cls(labels, None, control is not None, (title,) * is_guess)
        bases = {} if control is None else control
        if not isinstance(bases, Mapping):
            raise ValueError("With factors, control must map factors to their low levels.")
        if strays := [name for name in bases if name not in table]:
            raise ValueError(unknown("factor", strays[0], list(table)))
        found = {
            name: _control_first("level", name, c, bases.get(name)) for name, c in table.items()
        }
        factors = Factors.of({name: labels.levels.tolist() for name, (labels, _) in found.items()})
        cell = np.ravel_multi_index([labels.codes for labels, _ in found.values()], factors.shape)
        cells, codes, counts = np.unique(cell, return_inverse=True, return_counts=True)
        guessed = tuple(name for name, (_, is_guess) in found.items() if is_guess)
        fraction = Fraction.spanning(len(found), cells) if factors.are_binary else None
        if not options.is_pooled:
            _refuse_empty(factors, fraction, cells, counts, options.or_pooled)
        elif fraction and fraction.runs >= 2 * len(cells):
            fraction = None
        return cls(Labels(cells, codes), factors, False, guessed, fraction)

    def name(self, code: int) -> str:
        """An arm, as a message shows it."""
        label = self.labels.levels[code]
        return str(label) if self.factors is None else self.factors.arm_name(int(label))


def _control_first(kind: str, name: str, column: Any, control: Any) -> tuple[Labels, bool]:
    """The labels, and whether their first is only a guess at the control."""
    labels = Labels.declared(name, column, may_be_amounts=True)
    if control is not None:
        return labels.with_first(labels.position(kind, control)), False
    spellings = [str(level).casefold() for level in labels.levels[:64]]
    usual = _USUAL_CONTROLS if kind == "level" else _USUAL_CONTROLS[:1]
    found = [spellings.index(word) for word in usual if word in spellings]
    return labels.with_first(found[0] if found else 0), not found


def _refuse_empty(
    factors: Factors,
    fraction: Fraction | None,
    cells: Int[np.ndarray, " cells"],
    rows: Int[np.ndarray, " cells"],
    or_pooled: str,
) -> None:
    """Two-level factors must fill the `fraction` that they span, and any others all their cells."""
    count = len(factors.names)
    if not (lacking := (fraction.runs if fraction else factors.arms) - len(cells)):
        return
    commonest = np.argsort(-rows, stable=True)
    usual, rare = np.split(commonest, [2 ** (len(cells).bit_length() - 1)])
    is_stray = fraction and len(rare) and rows[rare].max() < rows[usual].min()
    if is_stray and Fraction.spanning(count, cells[usual]).runs == len(usual):
        raise ValueError(
            f"The other cells form a regular fraction, which does not hold "
            f"{_named(factors, cells[rare], len(rare))}. Correct the rows with those levels."
            + or_pooled
        )
    first = np.arange(len(cells) + min(lacking, _MOST_NAMED))
    missing = _named(
        factors, np.setdiff1d(fraction.arm_of(first) if fraction else first, cells), lacking
    )
    if fraction is not None:
        raise ValueError(
            "These cells are neither a full factorial nor a regular fraction. The smallest that "
            f"holds them also has {missing}. Correct the levels, give fewer factors, or give one "
            f"column of arms.{or_pooled}"
        )
    many = (f"{n} has {listing(v)}" for n, v in factors.as_dict().items())
    raise ValueError(
        f"Factors of over two levels need every cell, and no row has {missing}. Here "
        f"{'; '.join(many)}. Correct the levels, give fewer factors, or give one column of arms."
        + or_pooled
    )


def _named(factors: Factors, cells: Int[np.ndarray, " shown"], count: int) -> str:
    names = [factors.arm_name(cell) for cell in cells[:_MOST_NAMED].tolist()]
    more = f" and {count - len(names):,} more" * (count > len(names))
    return f"{counted(count, 'cell')} ({', '.join(names)}{more})"
