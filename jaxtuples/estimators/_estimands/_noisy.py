"""Whether the delta method can describe a ratio. It runs on the host, to word a warning."""

import numpy as np
from jaxtyping import Float, Int

_NOISY = 0.1  # The relative error of a mean from which its logarithm is far from normal.


def is_noisy(
    amounts: Float[np.ndarray, " rows"],
    arm: Int[np.ndarray, " rows"],
    units: Int[np.ndarray, " arms"],
) -> bool:
    """Whether the amounts other than 0 vary too much for a ratio, even with arms of one size.

    One large amount moves a difference and its standard error alike, but a logarithm outruns its
    standard error. Rare events alone do no such harm.
    """
    is_event = amounts != 0
    events = np.bincount(arm, is_event, len(units))
    totals = np.bincount(arm, amounts, len(units))
    if not totals.all():  # Such an arm has no events, which other messages say.
        return False
    spread = np.mean((amounts * (events / totals)[arm] - 1)[is_event] ** 2)
    return bool(spread > _NOISY**2 * np.minimum(events, units).min())
