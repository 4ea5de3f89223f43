"""Figures. Users' names are never parsed as mathematics."""

import numbers
from collections.abc import Collection, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from jaxtuples._system.optional import new_figure
from jaxtuples.numpy._presenting._fonts import legible

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Curve = list[tuple[Any, float, float]]  # Places along an axis, values, and their errors.

_MOST_ROWS, _MOST_NAMED, _MOST_PANELS = 200, 5, 36
_MARKERS, _LETTERS_ACROSS = "osD^vP*", 36


def balance_plot(names: Sequence[str], gaps: Float[np.ndarray, " rows"]) -> "Figure":
    """Each covariate's largest gap between arms."""
    figure, axes = _rows(names, "Largest gap between arms (standard deviations)")
    axes.plot(gaps, range(len(names)), "o", clip_on=False)
    axes.axvline(0.1, color="grey", linewidth=0.8, linestyle="--")
    axes.set_xlim(0, 1.1 * max(gaps.max(), 0.1))
    return legible(figure)


def forest_plot(
    names: Sequence[str],
    estimate: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    label: str,
    *,
    bounds: Float[np.ndarray, "effects 2"] | None = None,
    is_ratio: bool = False,
) -> "Figure":
    """Estimates, or bars between their bounds, with their intervals. Ratios get a log axis."""
    if len(names) > _MOST_ROWS:
        raise ValueError(
            f"A forest plot shows at most {_MOST_ROWS} effects, not {len(names):,}. Limit the "
            "order of the effects, or draw the half-normal plot."
        )
    figure, axes = _rows(names, label)
    is_open, rows = np.isinf(high - low), np.arange(len(names))
    lengths = np.where(is_open, 0, [estimate - low, high - estimate])
    axes.errorbar(estimate, rows, xerr=lengths, fmt="o" if bounds is None else "none")
    if bounds is not None:
        axes.hlines(rows, *bounds.T, linewidth=7)
        axes.plot(bounds, rows, "|", color="C0", markersize=12)
    if is_ratio:
        _label_logs(axes)
    for row in rows[is_open]:
        axes.axhline(row, linestyle=":")  # An unbounded interval.
    axes.axvline(float(is_ratio), color="grey", linewidth=0.8)
    return legible(figure)


def half_normal_plot(
    names: Sequence[str], statistics: Float[np.ndarray, " effects"], margins: Collection[float] = ()
) -> "Figure":
    """Absolute t statistics against their expected values. Null effects lie along the line."""
    order = np.argsort(np.abs(statistics))
    from scipy import special  # Slow to import.

    expected = special.ndtri(0.5 + (np.arange(len(order)) + 0.5) / (2 * len(order)))
    figure = new_figure(6, 4.5)
    axes = figure.subplots()
    axes.plot(expected, np.abs(statistics)[order], "o", markersize=4)
    axes.axline((0, 0), slope=1, color="grey", linewidth=0.8)
    for effect, x in list(zip(order, expected, strict=True))[-_MOST_NAMED:]:
        axes.text(
            x, abs(float(statistics[effect])), f"{names[effect]}  ", ha="right", parse_math=False
        )
    for margin in margins:
        axes.axhline(margin, color="grey", linewidth=0.8, linestyle="--")
        axes.text(
            0.01, margin, "Margin of error", va="bottom", transform=axes.get_yaxis_transform()
        )
    axes.set(xlabel="Half-normal quantile", ylabel="Absolute t statistic")
    return legible(figure)


def power_plot(
    units: Sequence[int],
    power: Mapping[str, np.ndarray],
    required: Mapping[str, int],
    target: float,
    power_interval: Mapping[str, Float[np.ndarray, "sizes 2"]],
    required_interval: Mapping[str, tuple[int, int]],
) -> "Figure":
    """Each design's power, through the point where it reaches the target, with the intervals."""
    figure = new_figure(6.5, 5.5)
    from matplotlib.transforms import ScaledTranslation  # Optional, and known by now to be there.

    # The required units get rows of their own, since on the target's line they would overlap.
    axes, below = figure.subplots(2, sharex=True, height_ratios=(4, 1))
    for row, ((name, values), marker) in enumerate(zip(power.items(), "osD^v", strict=True)):
        points = sorted([*zip(units, values, strict=True), (required[name], target)])
        style = {"marker": marker, "markersize": 4, "color": f"C{row}"}
        axes.plot(*zip(*points, strict=True), label=name, **style)
        shift = ScaledTranslation((row - 2) / 24, 0, figure.dpi_scale_trans)  # Side by side.
        bars = axes.vlines(units, *power_interval[name].T, color=style["color"], alpha=0.5)
        bars.set_transform(axes.transData + shift)
        below.hlines(row, *required_interval[name], color=style["color"])
        below.plot(required[name], row, **style)
    axes.axhline(target, color="grey", linewidth=0.8, linestyle="--")
    axes.set(ylabel="Power", ylim=(0, 1.02))
    below.set_yticks(range(len(power)), list(power))
    below.set(xlabel="Units", ylim=(len(power) - 0.5, -0.5))
    below.set_title(f"Units for {100 * target:g}% power", fontsize="medium")
    axes.legend(loc="lower right", frameon=False)
    return legible(figure)


def curves_plot(
    panels: Mapping[str, Mapping[str, Curve]], along: str, label: str, lines: str
) -> "Figure":
    """Named curves in named panels on common scales, with two standard errors on each side."""
    if len(panels) > _MOST_PANELS:
        raise ValueError(
            f"That is {len(panels)} panels, and the limit is {_MOST_PANELS}. Report fewer studies."
        )
    columns = min(len(panels), 3)
    rows = -(-len(panels) // columns)
    figure = new_figure(1.8 + 3.4 * columns, 3 * rows)
    grid = figure.subplots(rows, columns, sharex=True, sharey=True, squeeze=False).ravel()
    named = [each for curves in panels.values() for each in curves.items()]
    handles: dict[str, Any] = dict.fromkeys(name for name, _ in named)
    places = list(dict.fromkeys(point[0] for _, curve in named for point in curve))
    is_numeric = all(isinstance(place, numbers.Real) for place in places)
    for index, (axes, (title, curves)) in enumerate(zip(grid, panels.items(), strict=False)):
        for name, curve in curves.items():
            points = ((at if is_numeric else places.index(at), *rest) for at, *rest in curve)
            (x, y, error), line = np.transpose(sorted(points)), list(handles).index(name)
            color, marker = f"C{line}", _MARKERS[line % len(_MARKERS)]
            x = x if is_numeric else x + 0.4 * ((line + 0.5) / len(handles) - 0.5)  # Side by side.
            style = {"marker": marker, "markersize": 4, "linestyle": "-" if is_numeric else ""}
            (handles[name],) = axes.plot(x, y, color=color, **style)
            if is_numeric:
                axes.fill_between(x, y - 2 * error, y + 2 * error, color=color, alpha=0.2, lw=0)
            else:  # Nothing lies between two names.
                axes.vlines(x, y - 2 * error, y + 2 * error, color=color)
        axes.set_title(title, fontsize="medium", parse_math=False)
        axes.grid(axis="y", color="0.92")
        axes.set_axisbelow(True)
        if not is_numeric:
            names = list(map(str, places))
            is_crowded = max(map(len, names)) * len(names) > _LETTERS_ACROSS
            slant: Any = {"rotation": 30, "ha": "right"} if is_crowded else {}
            axes.tick_params(labelbottom=index + columns >= len(panels))
            axes.set_xticks(range(len(names)), names, parse_math=False, **slant)
            axes.set_xlim(-0.5, len(names) - 0.5)
        if index + columns >= len(panels):  # No panel is below it.
            axes.tick_params(labelbottom=True)
            axes.set_xlabel(along, parse_math=False)
        if not index % columns:
            axes.set_ylabel(label, parse_math=False)
    for unused in grid[len(panels) :]:
        unused.remove()
    if any(handles):
        where = {"loc": "outside right upper", "frameon": False, "title": lines}
        legend = figure.legend(handles.values(), handles, **where)
        for text in (*legend.get_texts(), legend.get_title()):
            text.set_parse_math(False)
    return legible(figure)


def _label_logs(axes: "Axes") -> None:
    """A logarithmic axis through 1 with plain numbers, however narrow it is."""
    from matplotlib import ticker  # Optional, and known by now to be there.

    axes.set_xscale("log")
    low, high = axes.get_xlim()
    span = max(high, 1) / min(low, 1)
    steps = ticker.LogLocator(subs=(1, 2, 5) if span < 1000 else (1,))
    axes.xaxis.set_major_locator(ticker.MaxNLocator(7, steps=[1, 2, 5, 10]) if span < 6 else steps)
    axes.xaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_minor_locator(ticker.NullLocator())


def _rows(names: Sequence[str], label: str) -> tuple["Figure", "Axes"]:
    figure = new_figure(7, 1.2 + 0.3 * len(names))
    axes = figure.subplots()
    axes.set_yticks(range(len(names)), names, parse_math=False)
    axes.set(xlabel=label, ylim=(len(names) - 0.5, -0.5))
    return figure, axes
