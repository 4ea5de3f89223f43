"""How far a forecast can be off, because its pilot is only a sample.

The variance that a design leaves is a mean over the pilot's units: a mix of each one's squared
outcome, for the part that is not matched away, and its squared error. So it gets an interval as
any variance does, from what the forecast has already fitted.
"""

import numpy as np
import scipy
from jaxtyping import Float

from jaxtuples.dgps import PilotFit

LEVEL = 0.95


def variance_factors(
    pilot: PilotFit, unmatched: Float[np.ndarray, "designs sizes"]
) -> Float[np.ndarray, "2 designs sizes"]:
    """What takes the forecast variance to each end of its interval, the lower first.

    `unmatched` is the share of the predictable variance that a design leaves within its blocks.
    """
    # Leave-one-out errors hold the regression's own error as well as the noise. The lower end
    # discounts that, or it would miss wherever a small pilot cannot learn a strong signal.
    squares, explained = pilot.errors**2, pilot.explained
    discounted = squares * (1 - pilot.leverages)
    discounted *= min(1, (1 - explained) / discounted.mean())
    squares *= (1 - explained) / squares.mean()
    left = np.clip(unmatched, 0, 1)[..., None]
    low, high = (left * pilot.outcomes**2 + (1 - left) * each for each in (discounted, squares))
    return np.array([_limit(low, -1), _limit(high, 1)]) / high.mean(-1)


def _limit(squares: Float[np.ndarray, "*shape units"], side: int) -> Float[np.ndarray, "*shape"]:
    """One end of an interval for the mean of `squares`, on the log scale."""
    units, mean = squares.shape[-1], squares.mean(-1)
    critical = scipy.special.ndtri((1 + LEVEL) / 2)
    # Small samples understate the kurtosis, so it is never taken to be below a normal's.
    kurtosis = np.maximum((squares**2).mean(-1) / mean**2, 3)
    inflation = units / (units - critical)  # Evens out the two tails in small samples.
    error = inflation * np.sqrt((kurtosis - (units - 3) / units) / (units - 1))
    return inflation * mean * np.exp(side * critical * error)
