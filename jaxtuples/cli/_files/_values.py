"""Cells as numbers or labels. What could be read two ways is refused."""

import collections
import functools
import re
import unicodedata
from collections.abc import Iterable
from typing import Any

import numpy as np
from jaxtyping import Float, Int, Shaped

from jaxtuples._messages.text import listing, unknown
from jaxtuples.cli._files._sheet import Sheet, as_lines, batches, fold, note, tidy

_NO_LABEL = {"", ".", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL"}
_NO_NUMBER = re.compile(r"|\.[a-z]?|#?n/?a|<na>|nan|null|none")
_TRUTHS = {"true": 1.0, "false": 0.0}
_ROWS_OF_EVIDENCE, _FEW_LEVELS = 1000, 5
# NumPy's parser reads only so many digits.
_PLAIN = r"-?(?:[0-9]{1,40}+(?:\.(?:[0-9]{4,40}+|[0-9]{1,2}+))?+|0\.[0-9]{3})"
_NOT_PLAIN = re.compile(rf"\n(?!{_PLAIN}$).*", re.MULTILINE)
_BAND = re.compile(r"[0-9.,]+ ?([-\u2013]|to) ?[0-9.,]+|[0-9.,]+ ?\+|[<>\u2264\u2265]=? ?[0-9.,]+")
_WITH_UNIT = re.compile(r"([$\u00a3\u00a5\u20ac]|[a-z]{3} )? ?-?[0-9][0-9.,]* ?(\D{1,8})?")
_WORD = re.compile(r"[^\W\d_](?<![0-9.]e)")  # A letter, but for that of an exponent.
_IDENTIFIER = re.compile(r"[-+]?0[0-9]|\+|[-+]?[0-9]{16}|[0-9]+e[0-9]+$")


def _pattern(point: str, group: str) -> re.Pattern[str]:
    whole = rf"[0-9]+|[1-9][0-9]{{0,2}}([{group} '\u2019][0-9]{{3}})+"
    return re.compile(rf"[-+]?(({whole})([{point}][0-9]*)?|[{point}][0-9]+)(e[-+]?[0-9]+)?")


_NUMBERS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def _signed(text: str) -> str:
    return text.replace("\u2212", "-")


def _read(text: str, point: str) -> float | None:
    """The number that tidy, lower-case text stands for with this decimal mark, if any."""
    text = _signed(text)
    if _NUMBERS[point].fullmatch(text):
        return float(re.sub(rf"[^-+0-9e{point}]", "", text).replace(",", "."))
    return np.nan if _NO_NUMBER.fullmatch(text) else _TRUTHS.get(text)


def _plain(cells: list[Any]) -> tuple[Float[np.ndarray, " rows"], str]:
    """The texts that can only be one number, NaN for other cells, and a sample of their mark."""
    values, witness = np.full(len(cells), np.nan), ""
    for rows in batches(len(cells)):
        if (lines := as_lines(cells[rows])) is not None:
            lines = _NOT_PLAIN.sub("\nnan", lines)
            values[rows] = np.fromstring(lines, sep="\n")
            witness = "0.5" if "." in lines else witness
    return values, witness


def _marks(texts: Any) -> set[str]:
    """The decimal marks that some of the texts can only be read with."""
    fitting = (
        [m for m in _NUMBERS if _read(t, m) is not None] for t in texts if "," in t or "." in t
    )
    return {marks[0] for marks in fitting if len(marks) == 1}


class _Code(float):
    """A number that carries its column's labels, by which the facade can find an event."""

    value_labels: dict[Any, str]


class Columns:
    """A sheet's columns, read for a purpose."""

    def __init__(self, sheet: Sheet, decimal: str | None = None):
        self.sheet, self._decimal = sheet, decimal
        self._as_numbers: dict[int, np.ndarray] = {}

    def rows(self, chosen: Int[np.ndarray, " chosen"]) -> "Columns":
        """These rows, in this order."""
        return Columns(self.sheet.rows(chosen.tolist()), self._decimal)

    def numbers(self, name: str) -> Float[np.ndarray, " rows"]:
        """NaN where a value is missing."""
        if (index := self.sheet.index(name)) not in self._as_numbers:
            self._as_numbers[index] = self._numbers(name, self.sheet.columns[index])
            self._as_numbers[index].flags.writeable = False
        return self._as_numbers[index]

    def outcome(self, name: str) -> Shaped[np.ndarray, " rows"]:
        """Numbers, words, or codes with their labels, so that an event may be named by either."""
        cells, shown = self.sheet.column(name), self.value_labels(name)
        texts = {text for text in map(fold, set(cells)) if not _NO_NUMBER.fullmatch(text)}
        numeric = [text for text in texts if _WITH_UNIT.fullmatch(text) or _marks([text])]
        is_numbered = len(texts) <= _FEW_LEVELS and all(_WORD.search(text) for text in texts)
        is_text = is_numbered or 2 * len(numeric) < len(texts)
        if texts and is_text and any(_WORD.search(text) for text in texts - _TRUTHS.keys()):
            return self.labels(name, merge=False, required=False)
        numbers = self.numbers(name)
        if texts and texts <= _TRUTHS.keys():
            return np.where(np.isnan(numbers), np.array(None), numbers == 1)
        # SPSS also labels codes that are stored as text.
        shown = {_read(fold(c), ".") if isinstance(c, str) else c: t for c, t in shown.items()}
        shown.pop(None, None)
        if not shown.keys() & set(numbers.tolist()):
            return numbers
        codes = {number: _Code(number) for number in numbers[~np.isnan(numbers)].tolist()}
        for code in codes.values():
            code.value_labels = shown
        return np.array(list(map(codes.get, numbers.tolist())), object)

    def typed(self, index: int, *, is_label: bool) -> list[Any]:
        """A column of text as numbers, unless that would lose what a code or an identifier says."""
        cells = self.sheet.columns[index]
        texts = {fold(cell) for cell in set(cells)}
        if any(_IDENTIFIER.match(text) or text in _TRUTHS for text in texts):
            return cells
        try:
            values = self._numbers(self.sheet.header[index], cells)
        except ValueError:
            return cells
        is_whole = (np.abs(known := values[~np.isnan(values)]) < 1e15).all() and not (
            known % 1
        ).any()
        numbers = [None if v != v else int(v) if is_whole else v for v in values.tolist()]
        is_changed = is_label and list(map(tidy, numbers)) != list(map(tidy, cells))
        return cells if is_changed or not np.isfinite(known).all() or not known.size else numbers

    def decimal_mark(self, index: int) -> str | None:
        """That of a column that is mostly numbers, unless they show none or leave it in doubt."""
        cells = dict.fromkeys(self.sheet.columns[index])
        if any(isinstance(cell, float) and cell % 1 > 0 for cell in cells):
            return "."
        marked = [cell for cell in cells if isinstance(cell, str) and ("." in cell or "," in cell)]
        texts = set(map(fold, marked[:_ROWS_OF_EVIDENCE])) - {"."}
        numeric = {t for t in texts if any(_read(t, mark) is not None for mark in _NUMBERS)}
        if not numeric or 2 * len(numeric) < len(texts):
            return None
        try:
            return self._point(self.sheet.header[index], numeric)
        except ValueError:
            return None

    def labels(self, name: str, *, merge: bool = True, required: bool = True) -> np.ndarray:
        """Text, and None where a label is missing. Stray spellings join the commonest."""
        cells, shown = self.sheet.column(name), self.value_labels(name)
        spelt = _spellings({cell: shown.get(cell, cell) for cell in dict.fromkeys(cells)})
        if required and _is_place_code(spelt):
            note(f"In column {name}, NA is read as a label like the others, not as missing.")
            spelt = {cell: "NA" if tidy(cell) == "NA" else label for cell, label in spelt.items()}
        labels = list(map(spelt.__getitem__, cells))
        counts = collections.Counter(filter(None, labels))
        if merge and len(set(counts.values())) > 1:  # Equally common labels are meant to differ.
            labels = _merge(name, labels, counts)
        result = np.array(labels, object)
        return self.complete(name, result, "Give every row one.") if required else result

    def order(self, name: str) -> list[str] | None:
        """The labels in the order that the file declares: by their codes, or as categories."""
        title, cells = self.sheet.header[self.sheet.index(name)], self.sheet.column(name)
        if title not in self.sheet.orders and title not in self.sheet.value_labels:
            return None
        label_of = dict(zip(cells, self.labels(name), strict=True))
        order = self.sheet.orders.get(title) or sorted(label_of)
        return list(dict.fromkeys(label_of[cell] for cell in order if cell in label_of))

    def find(self, name: str, typed: str, *, required: bool = True) -> str | None:
        """The label in a column that a user means, by its text or by its code."""
        label_of = dict(zip(self.sheet.column(name), self.labels(name), strict=True))
        found = find_label(typed, known := list(dict.fromkeys(label_of.values())))
        if found is None and self.value_labels(name):
            found = label_of.get(_read(fold(typed), "."))
        if found is None and required:
            raise ValueError(f"In column {name}: {unknown('label', typed, sorted(known))}")
        return found

    def covariate(self, name: str, categorical: bool) -> Shaped[np.ndarray, " rows"]:
        """Numbers if most of the values look like them, and otherwise labels."""
        texts = [fold(cell) for cell in self.sheet.column(name)[:_ROWS_OF_EVIDENCE]]
        present = [text for text in texts if not _NO_NUMBER.fullmatch(text)]
        numeric = sum(
            not re.search("[a-df-z]", text) and bool(re.search("[0-9]", text)) for text in present
        )
        is_banded = any(map(_BAND.fullmatch, present)) and len(set(present)) < len(present) / 2
        if categorical or self.is_coded(name) or is_banded:
            return self.labels(name, required=False)
        if numeric >= len(present) / 2:
            return self.numbers(name)
        if len(amounts := set(filter(_WITH_UNIT.fullmatch, present))) > _FEW_LEVELS:
            cell = next(tidy(cell) for cell in self.sheet.column(name) if fold(cell) in amounts)
            note(
                f"Column {name} has text beside its numbers, as in {cell!r}, so it is taken as "
                "categories. Remove the text, or confirm with --categorical."
            )
        return self.labels(name, required=False)

    def value_labels(self, name: str) -> dict[Any, str]:
        """The text for each code. Codes that share theirs stay apart."""
        labels = self.sheet.value_labels.get(self.sheet.header[self.sheet.index(name)], {})
        uses = collections.Counter(labels.values())
        return {
            c: text if uses[text] == 1 else f"{text} ({_label(c)})" for c, text in labels.items()
        }

    def is_coded(self, name: str) -> bool:
        """Whether every value has a label."""
        shown = self.value_labels(name)
        return bool(shown) and set(self.sheet.column(name)) <= {None, *shown}

    def complete(self, name: str, values: np.ndarray, remedy: str) -> np.ndarray:
        """`values`, if none is missing."""
        absent = np.equal(values, np.array(None)) if values.dtype == object else np.isnan(values)
        if absent.any():
            lines = listing(np.array(self.sheet.lines)[absent].tolist())
            raise ValueError(f"Column {name} has no value on line {lines}. {remedy}")
        return values

    def _numbers(self, name: str, cells: list[Any]) -> Float[np.ndarray, " rows"]:
        # Most cells leave no doubt, and reading them apart is many times as fast.
        values, witness = (
            (np.full(len(cells), np.nan), "") if self._decimal == "," else _plain(cells)
        )
        rows = np.flatnonzero(np.isnan(values))
        others = list(map(cells.__getitem__, rows.tolist()))
        texts = {c: fold(c) for c in {c for c in others if not isinstance(c, (int, float))}}
        point = self._point(name, {*texts.values(), witness})
        read = {cell: _read(text, point) for cell, text in texts.items()}
        numbers = list(map(read.get, others, others))  # A number stands for itself.
        if None in read.values():
            row = rows[numbers.index(None)]
            raise ValueError(
                f"Column {name} must hold numbers with {point!r} as the decimal mark, but line "
                f"{self.sheet.lines[row]} has {tidy(cells[row])!r}. Correct it, or leave it blank."
            )
        values[rows] = numbers
        return values

    def _point(self, name: str, texts: set[str]) -> str:
        if self._decimal:
            return self._decimal
        if marks := _marks(texts):
            return max(marks)
        doubtful = sorted(
            t for t in texts if re.search("[0-9][.,][0-9]", t) and _read(t, ".") is not None
        )
        if not doubtful:
            return "."
        tops = (column[:_ROWS_OF_EVIDENCE] for column in self.sheet.columns)
        marks = _marks({fold(cell) for top in tops for cell in top if isinstance(cell, str)})
        used = {mark for mark in _NUMBERS if any(mark in text for text in doubtful)}
        if len(used) == 1 and (
            marks == used or (used == {"."} and "," not in marks and self.sheet.delimiter == ",")
        ):
            return used.pop()
        raise ValueError(
            f"In column {name}, the mark in {doubtful[0]!r} could be for decimals or thousands. "
            "Pass --decimal . or --decimal , to say which marks decimals."
        )


def with_mark(cells: Iterable[Any], old: str, new: str) -> list[Any]:
    """The numbers with another decimal mark, and none between thousands. Other cells stay."""
    change = str.maketrans({old: new, new: None})
    return [
        str(cell).translate(change) if _NUMBERS[old].fullmatch(_signed(fold(cell))) else cell
        for cell in cells
    ]


def find_label(typed: str, known: list[str]) -> str | None:
    """The one label that `typed` spells, whatever its letter case or its trailing zeros."""
    for spelling in (tidy, _label, lambda text: fold(_label(text)), lambda t: _read(fold(t), ".")):
        wanted = spelling(typed)
        if wanted is not None and len(found := [k for k in known if spelling(k) == wanted]) == 1:
            return found[0]
    return None


def _spellings(texts: dict[Any, Any]) -> dict[Any, str | None]:
    """1 and 1.0 are one label, and look as they were typed if that is beside other decimals."""
    labels = {cell: _label(text) for cell, text in texts.items()}
    if not any(re.fullmatch(r"-?[0-9]+[.,][0-9]+", label or "") for label in labels.values()):
        return labels
    typed: dict[str | None, str] = {}
    for cell, label in labels.items():
        typed.setdefault(
            label, tidy(texts[cell]).lstrip("'") if isinstance(cell, str) else label or ""
        )
    return {cell: label and typed[label] for cell, label in labels.items()}


def _is_place_code(labels: dict[Any, str | None]) -> bool:
    """Whether NA stands among other short capitals, as for North America or Namibia."""
    others = set(filter(None, labels.values()))
    is_short = all(re.fullmatch("[A-Z]{2,5}", label) for label in others)
    return bool(others) and is_short and "NA" in map(tidy, labels)


def _label(cell: Any) -> str | None:
    text = re.sub(r"^(-?[0-9]+)[.,](0{1,2}|0{4,})$", r"\1", tidy(cell))
    return None if text in _NO_LABEL else re.sub(r"^'(?=[-+=@])", "", text)


def _merge(name: str, labels: list[Any], counts: collections.Counter[str]) -> list[Any]:
    @functools.cache
    def stem(label: str) -> str:
        return unicodedata.normalize("NFKC", label).casefold().rstrip(".")

    usual: dict[str, str] = {}
    for label in sorted(counts, key=lambda label: (-counts[label], label.swapcase())):
        usual.setdefault(stem(label), label)
    strays = {label: usual[stem(label)] for label in counts if label != usual[stem(label)]}
    if strays:
        changes = listing([f"{stray!r} as {label!r}" for stray, label in strays.items()], 4)
        note(f"In column {name}, reading {changes}.")
    return [strays.get(label, label) for label in labels]


def is_label(text: str) -> bool:
    """Whether `text` would be read back as a label, and not as a missing value."""
    return _label(text) is not None
