"""Whether some pieces could have come from one run."""

from collections.abc import Hashable
from typing import Any

from jaxtuples.simulation._diagnosing import Study, Summary
from jaxtuples.simulation._merging._pieces import Piece
from jaxtuples.simulation._planning import Scenario
from jaxtuples.simulation._storing import Settings, describe, difference, is_code

_RECORDED = ("key", "units", "assignments", "target", *Scenario._fields)
_RECORDED_OF_A_STREAM = ("baseline", "diagnosands")
_OF_ONE_NAME = ("label", "names", "truth", "df", "std_error")


def common_axes(pieces: list[Piece]) -> tuple[str, ...] | None:
    """What the parts of every name stand for, unless a result lacks that or was named since."""
    axes = pieces[0].study.labels.axes
    for name, study, *_ in pieces:
        parts, labels = (name,) if len(axes) == 1 else name, dict(study.labels.values)
        if study.labels.axes != axes or parts != tuple(map(labels.get, axes)):
            return None
    return axes


def compare(pieces: list[Piece], check_code: bool) -> list[str]:
    """Refuse any setting that differs where one run would share it, and name those unknown."""
    unchecked = {}
    for group in _sharing(pieces):
        for path in dict.fromkeys(path for _, settings in group for path in settings):
            if is_code(path) and not check_code:
                continue
            known = [(piece, own[path]) for piece, own in group if own.get(path) is not None]
            for piece, value in known[1:]:
                if reason := difference(path, known[0][1], value):
                    raise _refusal(piece, known[0][0], path, reason)
            if len(known) < len(group) > 1:
                unchecked["your code" if is_code(path) else _part(path)] = None
    return list(unchecked)


def _sharing(pieces: list[Piece]) -> list[list[tuple[Piece, Settings]]]:
    """Groups of pieces, each with its settings of a part in which the group must agree."""
    axes = common_axes(pieces)
    own = {*_OF_ONE_NAME, *(Scenario._fields if axes is None or "scenario" in axes else ())}
    if axes is None and _are_units_named(pieces):
        own.add("units")

    def owner(name: Any, part: str) -> Hashable:
        if axes and part in axes:
            return name if len(axes) == 1 else name[axes.index(part)]
        return name if part in own else ()

    groups: dict[Hashable, list[tuple[Piece, Settings]]] = {}
    are_recorded = all(piece.study.labels.settings for piece in pieces)
    for piece in pieces:
        parts: dict[str, Settings] = {}
        for path, value in _settings(piece.study, with_labels=not are_recorded).items():
            parts.setdefault(_part(path), {})[path] = value
        for part, settings in parts.items():
            groups.setdefault((part, owner(piece.name, part)), []).append((piece, settings))
    return list(groups.values())


def _are_units_named(pieces: list[Piece]) -> bool:
    sizes = {(piece.place, dict(piece.study.labels.values).get("units")) for piece in pieces}
    is_axis = any("units" in piece.study.labels.axes for piece in pieces)
    return is_axis or len(sizes) > len({piece.place for piece in pieces})


def _settings(study: Study | Summary, *, with_labels: bool) -> Settings:
    """Those recorded, and those that even a result without a record shows. Causes come first."""
    labels, is_streamed = dict(study.labels.values), isinstance(study, Summary)
    found = describe(stream=is_streamed, precision=study.truth.dtype.name)
    found |= study.labels.settings or dict.fromkeys(_RECORDED + _RECORDED_OF_A_STREAM * is_streamed)
    if "units" in labels:
        found |= describe(units=labels.pop("units"))
    if found.get("estimator") == repr(None) and "estimator" not in study.labels.axes:
        labels["estimator"] = "default"  # As it was called before settings were recorded.
    if with_labels:
        found |= {f"label.{axis}": repr(label) for axis, label in labels.items()}
    if isinstance(study, Summary):
        extra, is_paired = " ".join(sorted(study.sums.extra or ())), study.sums.paired is not None
        found |= describe(alpha=float(study.alpha), paired=is_paired, extra=extra)
    else:
        found |= describe(
            assignments=study.assignments,
            target="population" if study.sample_truth is None else "sample",
            tests=" ".join(sorted({name.rpartition("_")[0] for name in study.p_values or ()})),
            df="infinite" if study.df is None else "finite",
            std_error="absent" if study.std_error is None else "given",
        )
    return found | describe(names=", ".join(study.names), truth=study.truth)


def _part(path: str) -> str:
    return path.partition(".")[0]


def _refusal(piece: Piece, other: Piece, path: str, reason: str) -> ValueError:
    remedy = "Run it again with the same settings, or keep the two apart."
    if is_code(path):
        remedy += " If that cannot matter, as with a task's number, pass check_code=False."
    return ValueError(f"{piece} is from other settings than {other}: {reason}. {remedy}")
