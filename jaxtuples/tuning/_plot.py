"""The figure of a search."""

from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from jaxtuples._system.optional import new_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_WINDOWS = 20


def history_plot(history: Float[np.ndarray, " steps"], converged: bool) -> "Figure":
    """Each step's loss, which is noisy, and a running mean of those that are finite."""
    figure = new_figure(6, 4)
    axes, steps = figure.subplots(), np.flatnonzero(np.isfinite(history))
    axes.plot(steps + 1, history[steps], ".", color="grey", markersize=2, label="Each step")
    if width := len(steps) // _WINDOWS:
        window = np.full(width, 1 / width)
        means = (np.convolve(each, window, "valid") for each in (steps + 1, history[steps]))
        axes.plot(*means, label=f"Mean of {width}")
    axes.set(xlabel="Step", ylabel="Loss", title="Converged" if converged else "Not converged")
    axes.legend(frameon=False)
    return figure
