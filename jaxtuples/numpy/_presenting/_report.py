"""A simulation's diagnosands as one tidy table."""

import dataclasses
from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxtuples._optional import require
from jaxtuples._text import format_table, unknown
from jaxtuples.numpy._presenting._latex import latex_table
from jaxtuples.numpy._presenting._plots import Curve, curves_plot
from jaxtuples.simulation import Diagnosands, Studies, Study, Summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_NOTE = "Monte Carlo standard errors in brackets."


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Report:
    """A row for each scenario and contrast: its `axes`, and each diagnosand with its error."""

    axes: tuple[str, ...]
    diagnosands: tuple[str, ...]
    rows: tuple[dict[str, Any], ...]
    studies: Studies

    def summary(self, diagnosands: Sequence[str] | None = None) -> str:
        """The axes that vary, and the usual diagnosands or those named."""
        header, rows, labels = self._table(diagnosands)
        return f"{format_table(header, rows, labels=labels)}\n\n{' '.join(self._notes())}"

    __repr__ = summary

    def to_frame(self) -> Any:
        """A pandas data frame, with a column `<name>_mc_se` after each diagnosand."""
        return require("pandas", "files").DataFrame(list(self.rows))

    def to_latex(self, diagnosands: Sequence[str] | None = None) -> str:
        """`summary` as a table that needs the booktabs package."""
        header, rows, labels = self._table(diagnosands)
        rows = [[*row[:labels], *(cell.replace(" ", "~") for cell in row[labels:])] for row in rows]
        return latex_table(header, rows, labels, self._notes())

    def replications(self) -> Any:
        """A pandas data frame with a row for each replication of each scenario and contrast."""
        pandas, frames = require("pandas", "files"), []
        for name, study in self.studies.items():
            if not isinstance(study, Study):
                raise ValueError("A streaming run keeps no replications. Run it without stream=.")
            number, contrast = np.indices(study.estimate.shape).reshape(2, -1)
            number = number + study.start
            labels = {axis: [label] * len(number) for axis, label in _labels(name, study).items()}
            values = {
                "estimate": study.estimate,
                "std_error": study.std_error,
                "df": np.inf if study.df is None else study.df,
                "truth": study.truth,
                **({} if study.sample_truth is None else {"sample_truth": study.sample_truth}),
                "status": np.asarray(study.status)[:, None],
            }
            columns = {
                k: np.broadcast_to(v, study.estimate.shape).ravel() for k, v in values.items()
            }
            where = {"replication": number, "sample": number // study.assignments}
            names = {"contrast": np.array(list(study.names), object)[contrast]}
            frames.append(pandas.DataFrame(labels | names | where | columns))
        return pandas.concat(frames, ignore_index=True)

    def plot(
        self, diagnosand: str = "mse", along: str | None = None, *, lines: str | None = None
    ) -> "Figure":
        """One diagnosand along one axis, with bands of two Monte Carlo errors.

        `along` is by default the units, if they vary. Each value of the axis `lines` has a line,
        and the other axes make panels.
        """
        varying = self._varying()
        along = along or ("units" if "units" in varying else varying[0])
        others = [axis for axis in varying if axis != along]
        lines = lines or next((a for a in ("estimator", "design", *others) if a in others), None)
        self._check([diagnosand])
        for axis in filter(None, (along, lines)):
            if axis not in self.axes:
                raise ValueError(unknown("column", axis, self.axes))
        panels: dict[str, dict[str, Curve]] = {}
        for row in (row for row in self.rows if diagnosand in row):
            title = ", ".join(f"{axis} {row[axis]}" for axis in others if axis != lines)
            curve = panels.setdefault(title, {}).setdefault(str(row[lines]) if lines else "", [])
            curve.append((row[along], row[diagnosand], row[f"{diagnosand}_mc_se"]))
        return curves_plot(panels, along, diagnosand)

    def _varying(self) -> list[str]:
        varying = [axis for axis in self.axes if len({row[axis] for row in self.rows}) > 1]
        return varying or ["contrast"]

    def _check(self, names: Sequence[str]) -> None:
        if strays := [name for name in names if name not in self.diagnosands]:
            raise ValueError(unknown("diagnosand", strays[0], self.diagnosands))

    def _table(self, names: Sequence[str] | None) -> tuple[list[str], list[list[str]], int]:
        if names is None:
            hidden = (
                ("length",) if any(row["failures"] for row in self.rows) else ("length", "failures")
            )
            names = [name for name in self.diagnosands if name not in hidden]
        self._check(names := [names] if isinstance(names, str) else names)
        axes = self._varying()
        rows = [
            [str(row[axis]) for axis in axes]
            + [f"{row[n]:.4g} ({row[f'{n}_mc_se']:.2g})" if n in row else "" for n in names]
            for row in self.rows
        ]
        return [*axes, *names], rows, len(axes)

    def _notes(self) -> list[str]:
        fixed = [f"{a} {self.rows[0][a]}" for a in self.axes if a not in self._varying()]
        return [f"Throughout: {', '.join(fixed)}."] * bool(fixed) + [_NOTE]


def report(
    studies: Study | Summary | Mapping[Any, Study | Summary],
    *,
    alpha: float | None = None,
    baseline: Hashable | None = None,
    diagnosands: Diagnosands | None = None,
) -> Report:
    """Diagnose what `simulate` returned. The options are those of `Studies.diagnose`."""
    if not isinstance(studies, Studies):
        studies = Studies(studies if isinstance(studies, Mapping) else {None: studies})
    if not studies or not all(isinstance(study, Study | Summary) for study in studies.values()):
        raise TypeError("report takes what simulate returns, before it is diagnosed.")
    results = studies.diagnose(alpha=alpha, baseline=baseline, diagnosands=diagnosands)
    labels = {name: _labels(name, study) for name, study in studies.items()}
    if len({tuple(each.values()) for each in labels.values()}) < len(labels):
        labels = {name: each | {"scenario": name} for name, each in labels.items()}
    axes = [*dict.fromkeys(axis for each in labels.values() for axis in each), "contrast"]
    rows, names = [], {}
    for name, result in results.items():
        if result.statuses.ndim != 1:
            raise ValueError("This study is batched. Pass a mapping of its parts instead.")
        columns = {}
        for title, pair in result.diagnosands.items():
            value, error = (np.broadcast_to(each, len(result.names)).tolist() for each in pair)
            columns |= {title: value, f"{title}_mc_se": error}
            names[title] = None
        place = {axis: labels[name].get(axis) for axis in axes}
        rows += [
            place | {"contrast": contrast} | {title: each[row] for title, each in columns.items()}
            for row, contrast in enumerate(result.names)
        ]
    return Report(tuple(axes), tuple(names), tuple(rows), studies)


def _labels(name: Any, study: Study | Summary) -> dict[str, Any]:
    """A result that was stored without its labels has only its name."""
    blank = dict.fromkeys(("dgp", "design", "estimator", "units"))
    return blank | (dict(study.labels.values) or {"scenario": name})
