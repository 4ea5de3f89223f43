"""What the replications at one sample size, or one effect, say about power."""

from collections.abc import Callable, Hashable
from statistics import NormalDist

import numpy as np
from jaxtyping import Float, Int

from jaxtuples._kernels.distributions import known_critical_value
from jaxtuples._messages.status import Status
from jaxtuples.simulation._planning import Rows

Replicate = Callable[[int, int], Rows]  # Those from one number up to another.
Prepared = tuple[Replicate, Hashable]  # With a name for the program that they run.

_FIRST, _KEPT, _FEWEST = 128, 4096, 8
_BLIND = 4  # The gain to assume where nearly every replication fails.


class Point:
    """Counts of rejections `at` one value. A replication that fails has detected nothing."""

    def __init__(self, at: float, replicate: Replicate, alpha: float):
        self.at, self._replicate, self._alpha = at, replicate, alpha
        self.count = 0
        self.rejections: Int[np.ndarray, " contrasts"] = np.zeros(1, int)
        self.statuses: Int[np.ndarray, " statuses"] = np.zeros(len(Status), int)
        self._kept: list[Float[np.ndarray, "2 successes contrasts"]] = []
        self.grow()

    def grow(self) -> None:
        """Double the replications."""
        rows = self._replicate(self.count, count := max(2 * self.count, _FIRST))
        if rows.std_error is None:
            raise ValueError(
                "This estimator gives no standard error, so it has no test and no power. Have it "
                "return one."
            )
        is_ok = rows.status == Status.OK
        estimate, critical = rows.estimate[is_ok], known_critical_value(self._alpha, None)
        if rows.df is not None:  # Each t quantile is dear, and most designs need only one.
            df, which = np.unique(rows.df[is_ok], return_inverse=True)
            critical = known_critical_value(self._alpha, df)[which]
        margin = critical * rows.std_error[is_ok]
        self.count = count
        self.rejections = self.rejections + (abs(estimate) > margin).sum(0)
        self.statuses += np.bincount(rows.status, minlength=len(Status))
        if count <= _KEPT:
            self._kept.append(np.stack([estimate, margin]))

    @property
    def power(self) -> float:
        """That of the weakest contrast."""
        return float(self.rejections.min() / self.count)

    @property
    def failures(self) -> float:
        """The share of the replications that failed."""
        return float(1 - self.statuses[Status.OK] / self.count)

    def needed(self, power: float) -> Float[np.ndarray, " contrasts"]:
        """How large the mean estimates would have to be, with the same noise and no failures.

        This and `gain` only steer the search. Its answer rests on the counts.
        """
        estimate, margin = np.concatenate(self._kept, 1)
        if len(estimate) < _FEWEST:
            return np.full(len(self.rejections), np.inf)
        mean = estimate.mean(0)
        return np.quantile(margin - np.sign(mean) * (estimate - mean), power, axis=0)

    def gain(self, power: float) -> tuple[float, float]:
        """The factor by which the weakest contrast's signal falls short, and its relative error."""
        if np.isinf(needed := self.needed(power)).any():
            return _BLIND, np.inf
        estimate = np.concatenate(self._kept, 1)[0]
        error = estimate.std(0) / len(estimate) ** 0.5
        found = np.maximum(np.maximum(abs(estimate.mean(0)), error), 1e-100)
        weakest = np.argmax(needed / found)
        gain = float(np.clip(needed[weakest] / found[weakest], 1e-6, 1e6))
        if self.failures > (1 - power) / 20:  # What they cost shows only in the counts.
            chances = self._alpha / 2, power, max(self.power, self._alpha / 2)
            none, wanted, reached = map(NormalDist().inv_cdf, chances)
            gain = max(gain, (wanted - none) / max(reached - none, (wanted - none) / _BLIND))
        return gain, float(error[weakest] / found[weakest])

    def sharpen(self, power: float, error: float) -> None:
        """Grow until `gain` has at most this error, or no more replications would be kept."""
        while self.count < _KEPT and error < self.gain(power)[1] < np.inf:
            self.grow()
