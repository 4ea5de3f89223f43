"""Where to simulate next, and when to stop."""

import bisect
import dataclasses
import math
from collections.abc import Callable, Hashable, Iterable
from typing import NamedTuple

from jaxtuples._messages.status import Status
from jaxtuples.simulation._searching._band import CLOSE, Band
from jaxtuples.simulation._searching._point import Point, Prepared
from jaxtuples.simulation._searching._result import Search, Tried, number

MOST_REPLICATIONS = 2**17  # At one point.
_MOST_PROGRAMS, _MOST_POINTS = 5, 24
_MANY = 4096  # Replications after which a jump in power, or a tie between two sizes, is believed.
_PAST, _NEAR = 1.06, 1.15  # Ratios of signals: the aim past the answer, and a point that serves.
_GAIN_ERROR = 0.0125


class Axis(NamedTuple):
    """Sample sizes in multiples of `step`, or with no step effects."""

    least: float
    most: float
    step: int = 0

    def signal(self, at: float) -> float:
        """What the t statistic usually grows in proportion to."""
        return at**0.5 if self.step else at

    def at(self, signal: float) -> float:
        """The least value that has this signal."""
        if self.step and signal < math.inf:
            return max(math.ceil(signal**2 / self.step * (1 - 1e-12)) * self.step, self.least)
        return float(signal)

    def describe(self, at: float) -> str:
        """In words."""
        return f"{number(at)} units" if self.step else f"an effect of {number(at)}"


@dataclasses.dataclass
class Steering:
    """Finds two close points either side of the answer, and replicates until it is precise.

    `prepare` takes a value and the number of its first replication.
    """

    prepare: Callable[[float, int], Prepared]
    axis: Axis
    power: float
    alpha: float
    tolerance: float
    points: list[Point] = dataclasses.field(default_factory=list)
    _broken: list[Point] = dataclasses.field(default_factory=list)
    _programs: list[Hashable] = dataclasses.field(default_factory=list)

    def add(self, at: float) -> None:
        """Simulate at a new value, on replications of its own."""
        replicate, program = self.prepare(at, len(self._programs) * MOST_REPLICATIONS)
        self._programs.append(program)
        point = Point(at, replicate, self.alpha)
        # Where the process breaks down, as with a chance over one, power has stopped rising.
        is_sound = [other.failures < 0.5 for other in self.points if other.at < at]
        is_broken = point.failures > 0.5 and any(is_sound)
        bisect.insort(self._broken if is_broken else self.points, point, key=lambda each: each.at)

    def finish(self) -> Search:
        """Go on from the points so far."""
        while True:
            band = Band(self.points, [self.axis.signal(p.at) for p in self.points], self.power)
            low, value, high = map(self.axis.at, band.crossing())
            converged = self._is_precise(low, value, high)
            if converged or not self._improve(band, low, value, high):
                break
        if value == math.inf:
            raise ValueError(self._unreached(is_sure=low == math.inf))
        return Search(value, (low, high), converged, tuple(map(_tried, self._all)))

    @property
    def _all(self) -> list[Point]:
        return sorted(self.points + self._broken, key=lambda point: point.at)

    @property
    def _spare(self) -> int:
        """How many more points there can be, if each needs a program."""
        return min(_MOST_PROGRAMS - len(set(self._programs)), _MOST_POINTS - len(self._programs))

    def _gap(self, at: float) -> int:
        """The number of points before this value."""
        return sum(point.at < at for point in self.points)

    def _around(self, gap: int) -> list[Point]:
        return self.points[max(gap - 1, 0) : gap + 1]

    def _is_precise(self, low: float, value: float, high: float) -> bool:
        is_tie = any(point.count >= _MANY for point in self._around(self._gap(value)))
        allowed = max(self.tolerance * value, self.axis.step * is_tie)
        return high < math.inf and max(value - low, high - value) <= allowed

    def _improve(self, band: Band, low: float, value: float, high: float) -> bool:
        """Work on the gap that holds the value, and then on those of the ends. False if in vain."""
        gaps, own = [self._gap(value)], self._around(self._gap(value))
        inner = max(low, own[0].at), value, min(high, own[-1].at)
        if (len(own) == 2 and self._is_precise(*inner)) or own[0].at == value == self.axis.least:
            ends = {low: (low, value, value), high: (value, value, high)}
            gaps = [self._gap(end) for end, part in ends.items() if not self._is_precise(*part)]
        return any(self._improve_gap(band, gap, value) for gap in gaps)

    def _improve_gap(self, band: Band, gap: int, value: float) -> bool:
        around = self._around(gap)
        signals = [self.axis.signal(point.at) for point in around]
        is_close = len(around) == 2 and signals[1] <= CLOSE * signals[0]
        is_line = is_close and band.is_line(gap - 1)
        is_early = is_close and min(point.count for point in around) < _MANY
        if is_early or (is_line and band.is_noisy(gap - 1)):
            return _grow(around)
        if self._spare:
            counts = [point.count for point in around]
            at = self._choose(gap, value)
            if counts != [point.count for point in around]:  # The gap may no longer be the one.
                return True
            if at is not None:
                self.add(at)
                return True
        is_tie = len(around) == 2 and around[1].at - around[0].at == self.axis.step
        return _grow(
            p for p in around if is_line or is_tie or not band.is_decided(self.points.index(p))
        )

    def _choose(self, gap: int, value: float) -> float | None:
        """A new value in this gap, if there is room: just past the answer, on the side in need."""
        axis = self.axis
        below = self.points[gap - 1] if gap else None
        above = self.points[gap] if gap < len(self.points) else None
        first = below.at + axis.step if below else axis.least
        last = above.at - axis.step if above else axis.most
        if first > last or (below and below.at == axis.most) or (above and above.at == axis.least):
            return None
        start, stop = axis.signal(below.at if below else 0), axis.signal(last + axis.step)
        if gap != self._gap(value):  # The answer is at the gap's very edge.
            aim = stop / _PAST**2 if gap < self._gap(value) else start * _PAST**2
        elif not above:
            aim = self._beyond()
        else:
            aim = self._within(below, above)
        if below and above and not start < aim < stop:
            aim = (start * stop) ** 0.5 or stop / 2
        if self._broken and aim >= (ceiling := axis.signal(self._broken[0].at)):
            aim = (start * ceiling) ** 0.5 or ceiling / 10
        return min(max(axis.at(aim), first), last)

    def _beyond(self) -> float:
        """Past the last point. Power that has been rising slowly is taken to go on so."""
        last, most = self.points[-1], self.axis.signal(self.axis.most)
        if not last.at:
            needed = float(last.needed(self.power).max())
            return needed * _PAST if 0 < needed < math.inf else 1
        if self._spare == 1:
            return most
        last.sharpen(self.power, _GAIN_ERROR)
        signal, (gain, _) = self.axis.signal(last.at), last.gain(self.power)
        slope, earlier = 1, [p for p in self.points if 0 < self.axis.signal(p.at) < signal / CLOSE]
        if earlier and (other := earlier[-1].gain(self.power))[1] < 0.2:
            run = math.log(signal / self.axis.signal(earlier[-1].at))
            slope = min(max(math.log(other[0] / gain) / run, 0.25), 2)
        return signal * min(max(gain, 1) ** (1 / slope), 1000) * _PAST

    def _within(self, below: Point | None, above: Point) -> float:
        """From the gains of both points where they are known, and else from the upper one's."""
        known = [point for point in (below, above) if point and point.at]
        nearer = min(known, key=lambda point: abs(math.log(point.gain(self.power)[0])))
        nearer.sharpen(self.power, _GAIN_ERROR)
        start, stop = self.axis.signal(below.at if below else 0), self.axis.signal(above.at)
        excess = -math.log(min(above.gain(self.power)[0], 1))
        answer = stop * math.exp(-excess)
        if below and below.at and (short := below.gain(self.power))[1] < 0.2:
            lack = max(math.log(short[0]), 1e-9)
            answer = start * (stop / start) ** (lack / (lack + excess))
        return answer * _PAST if answer < _NEAR * start < stop / _PAST else answer / _PAST

    def _unreached(self, *, is_sure: bool) -> str:
        last, worst = self.points[-1], max(self._all[:-3:-1], key=lambda point: point.failures)
        is_end = last.at == self.axis.most
        verdict = "cannot be reached" if is_sure and is_end else "was not reached"
        text = (
            f"A power of {self.power:g} {verdict} with up to {self.axis.describe(last.at)}, where "
            f"it is {last.power:.3f} (Monte Carlo standard error {_tried(last).mc_se:.2g})."
        )
        if worst.failures > (1 - self.power) / 2:
            cause = Status(worst.statuses[1:].argmax() + 1).message
            where = self.axis.describe(worst.at)
            return f"{text} With {where}, {worst.failures:.0%} of the replications fail. {cause}"
        gain, error = last.gain(self.power)
        if error > 0.25:
            return f"{text} The estimates of a contrast centre on zero: see that it has an effect."
        hope = self.axis.at(self.axis.signal(last.at) * max(gain, 1))
        hope = self.axis.describe(round(hope, 1 - math.floor(math.log10(hope or 1))))
        remedy = "Raise most= to look further" if is_end else "Search again with a greater least="
        if not (is_end or self.axis.step):
            remedy = "See that the contrast grows with the effect, and give most="
        return f"{text} If it rises as usual, that takes roughly {hope}. {remedy}."


def _grow(points: Iterable[Point]) -> bool:
    """Double the replications of the point that has fewest, if it may have more."""
    point = min(points, key=lambda point: point.count, default=None)
    if point is None or point.count >= MOST_REPLICATIONS:
        return False
    point.grow()
    return True


def _tried(point: Point) -> Tried:
    error = (point.power * (1 - point.power) / point.count) ** 0.5
    return Tried(point.at, point.power, error, point.count, point.failures)
