"""Drawing the power curves."""

from typing import TYPE_CHECKING

import numpy as np

from jaxtuples._system.optional import new_figure
from jaxtuples.paper._data import STAND_IN
from jaxtuples.paper._schools import CURVES
from jaxtuples.paper._table import Table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LINES = {"MT": ("MT: matched tuples", "-"), "MT2": ("MT2: with a replicate", "--")}


def draw_power_curves(table: Table) -> "Figure":
    """Figure 1, on a common axis, above Figure 2, which shows each curve whole."""
    figure, settings = new_figure(11, 7), sorted({key[1:3] for key in table.cells})
    rows = {"Figure 1: a common axis": min(CURVES.values()), "Figure 2: whole curves": None}
    for part, (title, limit) in zip(
        figure.subfigures(2, squeeze=False).flat, rows.items(), strict=True
    ):
        part.suptitle(title + " (synthetic stand-in data)" * (STAND_IN in table.notes))
        panels = part.subplots(1, len(settings), sharey=True, squeeze=False)[0]
        for axes, setting in zip(panels, settings, strict=True):
            for design, (label, style) in _LINES.items():
                tau, power, error = np.array(
                    [
                        (float(key[3]), *cell)
                        for key, cell in table.cells.items()
                        if key[:3] == (design, *setting)
                    ]
                ).T
                axes.plot(tau, power, style, label=label)
                axes.fill_between(tau, power - 2 * error, power + 2 * error, alpha=0.2)
            axes.axhline(0.05, color="grey", linewidth=0.6)
            axes.set(xlim=(0, limit or CURVES[setting]), ylim=(0, 1.02), xlabel=r"$\tau$")
            axes.set_title("dim(X) = {}, K = {}".format(*setting), fontsize="medium")
        panels[0].set_ylabel("Rejection rate")
        panels[0].legend(loc="lower right", frameon=False)
    return figure
