"""A kernel ridge regression, fitted once on the host in float64."""

from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike, Float

_PENALTIES = np.logspace(-3, 3, 13)
_MOST_CENTRES, _EXPLAINED = 512, 1e-6


class PilotFit(NamedTuple):
    """A pilot's standardised outcomes, and a regression's leave-one-out errors and leverages."""

    outcomes: Float[np.ndarray, " units"]
    errors: Float[np.ndarray, " units"]
    leverages: Float[np.ndarray, " units"]

    @property
    def explained(self) -> float:
        """The share of the outcomes' variance that the regression predicts out of sample."""
        return float(np.clip(1 - np.mean(self.errors**2), 0, 0.999))


class Surface(eqx.Module):
    """A plane plus Gaussian bumps, over standardised covariates in NumPy or in JAX."""

    intercept: Float[np.ndarray, ""]
    slopes: Float[np.ndarray, " p"]
    weights: Float[np.ndarray, " p"]
    centres: Float[np.ndarray, "centres p"]
    heights: Float[np.ndarray, " centres"]

    def __call__(self, x: Any) -> Any:
        bumps = _bumps(x * self.weights, self.centres)
        return self.intercept + x @ self.slopes + bumps @ self.heights

    def rescaled(self, shift: float, scale: float) -> "Surface":
        """`shift + scale * self`."""
        intercept = np.asarray(shift + scale * self.intercept)
        return Surface(
            intercept, scale * self.slopes, self.weights, self.centres, scale * self.heights
        )


def regression(
    x: Float[np.ndarray, "units p"], y: Float[np.ndarray, " units"], weights: Float[ArrayLike, " p"]
) -> tuple[Surface, PilotFit]:
    """Of standardised `y` on standardised `x`, with the least leave-one-out error.

    Distances between rows are those of `x * weights`, scaled so that the bumps span the data.
    """
    columns, weights = x.shape[1], np.asarray(weights) / np.linalg.norm(weights)
    weights = weights.astype(np.float32).astype(float)  # Equal ones must not seem to lose digits.
    chosen, root = _kernel_root(x * weights)
    features = np.column_stack([np.ones(len(x)), x / columns**0.5, root])
    spectrum, axes = np.linalg.eigh(features.T @ features)
    rotated, inverses = features @ axes, 1 / (np.maximum(spectrum, 0) + _PENALTIES[:, None])
    solutions, leverages = inverses * (y @ rotated), inverses @ (rotated**2).T
    errors = (y - solutions @ rotated.T) / (1 - leverages)
    best = (errors**2).mean(1).argmin()
    intercept, slopes, rest = np.split(axes @ solutions[best], [1, 1 + columns])
    heights = np.linalg.solve(root[chosen].T, rest)
    surface = Surface(
        intercept.reshape(()), slopes / columns**0.5, weights, x[chosen] * weights, heights
    )
    return surface, PilotFit(y, errors[best], leverages[best])


def _bumps(left: Any, right: Any) -> Any:
    distances = (left**2).sum(1)[:, None] + (right**2).sum(1) - 2 * left @ right.T
    return distances.__array_namespace__().exp(-distances / 2)


def _kernel_root(
    points: Float[np.ndarray, "units p"],
) -> tuple[list[int], Float[np.ndarray, "units centres"]]:
    """The few rows whose bumps span all the others', and the kernel's pivoted Cholesky factor."""
    root = np.zeros((min(len(points), _MOST_CENTRES), len(points)))
    chosen, left = [], np.ones(len(points))
    while len(chosen) < len(root) and left.max() > _EXPLAINED:
        row, done = int(left.argmax()), root[: len(chosen)]
        column = (_bumps(points[[row]], points)[0] - done[:, row] @ done) / left[row] ** 0.5
        root[len(chosen)], left = column, left - column**2
        chosen.append(row)
    return chosen, root[: len(chosen)].T
