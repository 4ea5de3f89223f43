"""A simulation's diagnosands as one tidy table."""

import dataclasses
import itertools
from collections import Counter
from collections.abc import Collection, Hashable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxtuples._messages.text import format_table, unknown
from jaxtuples._system.optional import require
from jaxtuples.numpy._presenting._latex import latex_table
from jaxtuples.numpy._presenting._plots import Curve, curves_plot
from jaxtuples.simulation import Diagnosands, Studies, Study, Summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_NOTE = "Monte Carlo standard errors in brackets."
_MOST_EXCEPTIONS = 5
_UNNAMED = ("contrast contrast_1", "dgp FromFunction")  # Stand-ins, which tell a reader nothing.
_COLUMNS = "contrast replication sample estimate std_error df truth sample_truth status"


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Report:
    """What `report` returns: a table with a row for each scenario and contrast.

    A *diagnosand* is a summary of a scenario's replications, such as the bias or the coverage. An
    *axis* is a way in which scenarios can differ, such as their design. Where the scenarios' names
    are named tuples, each field is an axis too.

    Attributes:
        axes: The names of the axes.
        diagnosands: The names of the diagnosands.
        rows: Each row's values by name, with a diagnosand's Monte Carlo error as `<name>_mc_se`.
        studies: The results that were diagnosed.
    """

    axes: tuple[str, ...]
    diagnosands: tuple[str, ...]
    rows: tuple[dict[str, Any], ...]
    studies: Studies
    _split: tuple[str, ...] = ()  # The axes that their fields stand in for.

    def summary(self, diagnosands: Sequence[str] | None = None) -> str:
        """The table as text, with the axes that vary and the usual `diagnosands` or those named."""
        header, rows, labels = self._table(diagnosands)
        return f"{format_table(header, rows, labels=labels)}\n\n{' '.join(self._notes())}"

    __repr__ = summary

    def to_frame(self) -> Any:
        """A pandas data frame, with a column `<name>_mc_se` after each diagnosand."""
        pairs = ((name, f"{name}_mc_se") for name in self.diagnosands)
        columns = [*self.axes, *itertools.chain(*pairs)]
        return require("pandas", "files").DataFrame(list(self.rows), columns=columns)

    def to_latex(self, diagnosands: Sequence[str] | None = None) -> str:
        """The `summary` of these `diagnosands`, as a table that needs the booktabs package."""
        header, rows, labels = self._table(diagnosands)
        rows = [[*row[:labels], *(cell.replace(" ", "~") for cell in row[labels:])] for row in rows]
        return latex_table(header, rows, labels, self._notes())

    def replications(self) -> Any:
        """A pandas data frame with a row for each replication of each scenario and contrast."""
        pandas, frames = require("pandas", "files"), []
        places = _places(self.studies, self.diagnosands)[0]
        for name, study in self.studies.items():
            if not isinstance(study, Study):
                raise ValueError("A streaming run keeps no replications. Run it without stream=.")
            number, contrast = np.indices(study.estimate.shape).reshape(2, -1)
            number = number + study.start
            labels = {axis: [label] * len(number) for axis, label in places[name].items()}
            blank = np.full((), np.nan, study.estimate.dtype)
            values = {
                "estimate": study.estimate,
                "std_error": blank if study.std_error is None else study.std_error,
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
        """Draw one diagnosand along one axis, with bands of two Monte Carlo errors.

        Args:
            diagnosand: The name of what is drawn.
            along: The horizontal axis. By default it is the units, if they vary.
            lines: The axis that has a line for each value. The other axes make panels, which share
                their scales.

        Returns:
            A matplotlib figure.
        """
        varying = self._varying()
        if self._is_estimator_the_designs() and "estimator" not in (along, lines):
            varying = [axis for axis in varying if axis != "estimator"]
        along = along or ("units" if "units" in varying else varying[0])
        whole = tuple(axis for axis in self._split if axis in (along, lines))
        others = [a for a in varying if a != along and not (whole and self._follows(a, whole))]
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
        return curves_plot(panels, along, diagnosand, lines or "")

    def _varying(self) -> list[str]:
        varying = [axis for axis in self.axes if len({row[axis] for row in self.rows}) > 1]
        return [axis for axis in varying if axis not in self._split] or ["contrast"]

    def _follows(self, axis: str, causes: Sequence[str]) -> bool:
        """Whether rows that agree in those axes agree in this one."""
        seen = {(*(row[cause] for cause in causes), row[axis]) for row in self.rows}
        return len(seen) == len({each[:-1] for each in seen})

    def _is_estimator_the_designs(self) -> bool:
        is_chosen = any("estimator" in study.labels.axes for study in self.studies.values())
        return not is_chosen and self._follows("estimator", ["design"])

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
            + [_with_error(row[n], row[f"{n}_mc_se"]) if n in row else "" for n in names]
            for row in self.rows
        ]
        return [*axes, *names], rows, len(axes)

    def _notes(self) -> list[str]:
        shown = (*self._varying(), *self._split)
        known = [axis for axis in self.axes if axis not in shown and self.rows[0][axis] is not None]
        fixed = [text for a in known if (text := f"{a} {self.rows[0][a]}") not in _UNNAMED]
        raised = {
            f"{dict(study.labels.values).get('estimator')} raised {text.rstrip('.')}.": None
            for study in self.studies.values()
            for _, text in study.exceptions
        }
        notes = [f"Throughout: {', '.join(fixed)}."] * bool(fixed)
        return [*notes, _NOTE, *list(raised)[:_MOST_EXCEPTIONS]]


def report(
    studies: Study | Summary | Mapping[Any, Study | Summary],
    *,
    alpha: float | None = None,
    baseline: Hashable | None = None,
    diagnosands: Diagnosands | None = None,
) -> Report:
    """Diagnose a simulation, as one table that can be printed, drawn or exported.

    This runs on the host.

    Args:
        studies: What `simulate` returned, or a mapping from your own names to single studies.
        alpha: The level of the tests. By default it is 5%, or that of a streaming run.
        baseline: The name of one study, or one part of the names, such as a design. Each mean
            squared error is then also given as a ratio to that of the baseline.
        diagnosands: Your own, by name. Each maps the replications to values whose mean is wanted.

    Returns:
        A row for each scenario and contrast, with Monte Carlo errors.

    Example:
        ```python
        import jaxtuples as jt
        import jaxtuples.numpy as jtn

        def outcome(x, arm, noise):
            return x[:, 0] + arm + noise

        dgp = jt.dgps.FromFunction(outcome, arms=2, means=[0.0, 1.0])
        design, contrast = jt.designs.Complete(2), jt.contrasts.against_control(2)
        study = jtn.simulate(dgp, design, contrast, seed=0, units=20, replications=100)
        print(jtn.report(study))
        ```
    """
    if not isinstance(studies, Studies):
        studies = Studies(studies if isinstance(studies, Mapping) else {None: studies})
    if not studies or not all(isinstance(study, Study | Summary) for study in studies.values()):
        raise TypeError("report takes what simulate returns, before it is diagnosed.")
    results = studies.diagnose(alpha=alpha, baseline=baseline, diagnosands=diagnosands)
    taken = {title for result in results.values() for title in result.diagnosands}
    labels, split = _places(studies, taken)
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
    # The first study may lack some, as one with no standard error does.
    fullest = max(results.values(), key=lambda result: len(result.diagnosands)).diagnosands
    titles = tuple(dict.fromkeys([*fullest, *names]))
    return Report(tuple(axes), titles, tuple(rows), studies, split)


def _with_error(value: float, error: float) -> str:
    """Both to the second digit of the error, unless that takes many."""
    if not 1e-6 < error < 1e4:
        return f"{value:.4g} ({error:.2g})"
    decimals = max(1 - int(f"{error:.1e}".partition("e")[2]), 0)
    return f"{value:z.{decimals}f} ({error:.{decimals}f})"


def _places(
    studies: Studies, taken: Collection[str]
) -> tuple[dict[Any, dict[str, Any]], tuple[str, ...]]:
    """Each study's value on every axis, and the axes whose keys are named tuples of one kind."""
    labels = {name: _labels(name, study) for name, study in studies.items()}
    if len({tuple(each.values()) for each in labels.values()}) < len(labels):
        labels = {name: each | {"scenario": name} for name, each in labels.items()}
    axes = [*dict.fromkeys(axis for each in labels.values() for axis in each)]
    fields: dict[str, tuple[str, ...]] = {}
    for axis in axes:
        kinds = {
            getattr(labels[name].get(axis), "_fields", dict(study.labels.fields).get(axis))
            for name, study in studies.items()
        }
        if len(kinds) == 1 and (kind := kinds.pop()):
            fields[axis] = kind
    used = Counter([*axes, *taken, *_COLUMNS.split(), *itertools.chain(*fields.values())])

    def spread(axis: str, label: Any) -> Iterator[tuple[str, Any]]:
        yield axis, label
        for index, field in enumerate(fields.get(axis, ())):
            yield field if used[field] == 1 else f"{axis}.{field}", label[index]

    places = {
        name: dict(pair for item in each.items() for pair in spread(*item))
        for name, each in labels.items()
    }
    return places, tuple(fields)


def _labels(name: Any, study: Study | Summary) -> dict[str, Any]:
    """A result that was stored without its labels has only its name."""
    blank = dict.fromkeys(("dgp", "design", "estimator", "units"))
    return blank | (dict(study.labels.values) or {"scenario": name})
