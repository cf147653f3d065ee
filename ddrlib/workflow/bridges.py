"""A meter's readings made whole for a total: its gaps bridged, and what that may cost."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from ddrlib.checks import Array, Indices, Mask
from ddrlib.models.signals import size
from ddrlib.workflow.faults.stuck import runs
from ddrlib.workflow.meters import Meter

LONG = 5.5  # usual intervals between two readings, beyond which the gap between them is long
PIECES = 16  # rows that stand in for a long gap in the clock
# The share of a held value's variance that lasts through its hold. One that is far off is soon
# replaced, so little does. This figure is fitted to simulated deadbands of one to six sigmas.
REPEATED = 0.25
TRIALS = 5000  # places at which a bridge is tried on readings that are there


class Clock(NamedTuple):
    """Rows that each last until the next, with empty ones where the record has a long gap."""

    t: Array  # the start of each row, and the end of the last
    source: Indices  # each row's place among the readings, or that of the row before the gap
    empty: Mask
    dt: Array
    step: Array  # the usual length of the rows near each

    @classmethod
    def of(cls, times: Array) -> Clock:
        """Lay out rows at two times or more. The last row lasts as long as those before it."""
        source = np.flatnonzero(np.diff(times, append=np.inf) > 0)  # the last of a repeated time
        t = times[source]
        step = _usual(np.diff(t))
        step = np.r_[step, step[-1]]
        end = t[-1] + step[-1]
        dt = np.diff(t, append=end)
        added = np.where(dt > LONG * step, np.minimum(np.round(dt / step) - 1, PIECES), 0)
        counts = 1 + added.astype(int)
        row = np.repeat(np.arange(len(t)), counts)
        piece = np.arange(len(row)) - (np.cumsum(counts) - counts)[row]
        later = step[row] + (piece - 1) * ((dt - step) / np.maximum(added, 1))[row]
        t = np.r_[t[row] + np.where(piece > 0, later, 0.0), end]
        return cls(t, source[row], piece > 0, np.diff(t), step[row])

    def integral(self, rates: Any, edges: Array) -> Array:
        """Integrate what each row holds, from each edge to the next."""
        return np.diff(np.interp(edges, self.t, np.r_[0.0, np.cumsum(rates * self.dt)]))


class Gaps(NamedTuple):
    """Runs of rows without a reading of their own, from row `first` to just before `last`."""

    first: Indices
    last: Indices
    is_held: Mask  # or interpolated, by a historian that stores only some readings
    is_long: Mask
    is_missed: Mask  # the meter's own clock had a reading due
    movement: Array  # the variance of the run's mean error, from what the truth did unseen
    leverage: Array  # the variance that its total gains, as it repeats its neighbours' noise


@dataclass
class Bridged:
    """One meter on a `Clock`, with a value in every row."""

    clock: Clock
    meter: Meter
    values: Array
    read: Mask
    gaps: Gaps

    @property
    def variance(self) -> Array:
        """That of a reading, in each row."""
        return np.broadcast_to(self.meter.sd(self.values) ** 2, self.values.shape)

    @property
    def durations(self) -> Array:
        """How long each gap lasts."""
        return self.clock.t[self.gaps.last] - self.clock.t[self.gaps.first]

    def by_row(self, by_gap: Any) -> Array:
        """Give each gap's rows its number, and the other rows zero."""
        rows = np.zeros(len(self.values))
        rows[~self.read] = np.repeat(by_gap, self.gaps.last - self.gaps.first)
        return rows

    def between(self, by_gap: Any, edges: Array) -> Array:
        """Spread each gap's amount over its time, and sum that from each edge to the next."""
        if not np.any(by_gap):
            return np.zeros(len(edges) - 1)
        return self.clock.integral(self.by_row(by_gap / self.durations), edges).clip(0)


def bridge(clock: Clock, meter: Meter, y: Array, usable: Mask, held: Mask) -> Bridged:
    """Join the usable readings, of which there is at least one, with straight lines.

    `y`, `usable` and `held` have a row for each of the record's own rows.
    """
    y, usable, held = y[clock.source], usable[clock.source], held[clock.source]
    if not meter.deadband:  # a historian that logs on change says by its silence that none came
        usable = usable & ~clock.empty
    held = (held | clock.empty) & usable
    t = clock.t[:-1]
    y[~usable] = np.interp(t[~usable], t[usable], y[usable])
    variance = np.broadcast_to(meter.sd(y) ** 2, y.shape)
    repeated = variance * (REPEATED if meter.deadband else 1.0)
    both = _missing(clock, y, variance, usable), _held(clock, repeated, held)
    order = np.argsort(np.r_[both[0].first, both[1].first])
    columns: list[Any] = [np.concatenate(pair)[order] for pair in zip(*both, strict=True)]
    return Bridged(clock, meter, y, usable & ~held, Gaps(*columns))


def _missing(clock: Clock, y: Array, variance: Array, usable: Mask) -> Gaps:
    """Describe the runs of rows that straight lines bridge, or at an end the nearest reading."""
    (first, last), t, n = runs(~usable), clock.t, len(y)
    nothing = np.zeros(len(first), bool)
    if not len(first):
        return Gaps(first, last, nothing, nothing, nothing, np.zeros(0), np.zeros(0))
    left, right = np.where(first > 0, first - 1, last), np.where(last < n, last, first - 1)
    duration, at_end = t[last] - t[first], left == right

    # A meter with a slow clock of its own has no gap between two of its readings.
    rows, usual = np.flatnonzero(usable), clock.step[first]
    if len(rows) > 2:
        own = _usual(np.diff(t[rows]))[np.minimum(np.searchsorted(rows, left), len(rows) - 2)]
        usual = np.maximum(usual, np.minimum(own, (t[-1] - t[0]) / 10))
    intervals = (duration + clock.dt[left]) / usual

    # Each neighbour stands in for half of a gap, and its noise counts by the square of its time.
    weight = clock.dt.copy()
    np.add.at(weight, np.r_[left, right], np.r_[duration, duration] / 2)
    leverage = sum(duration / 2 * (weight + clock.dt)[k] * variance[k] for k in (left, right))
    as_if_read = np.r_[0.0, np.cumsum(variance * clock.dt**2)]
    leverage = (leverage - (as_if_read[last] - as_if_read[first])).clip(0)

    jump = y[right] - y[left]
    movement = _movement(y[usable], float(variance[usable].mean()), intervals, at_end, jump)
    return Gaps(first, last, nothing, intervals > LONG, intervals > 1.5, movement, leverage)


def _movement(y: Array, noise: float, intervals: Array, at_end: Mask, jump: Array) -> Array:
    """Judge each bridge by how bridges of its length fare where the readings `y` are there."""
    if len(y) < 5:
        return np.full(len(jump), size(y) ** 2)  # too few to judge by
    movement, y = np.empty(len(jump)), y - y[0]
    total = np.r_[0.0, np.cumsum(y)]
    lengths = np.round(2 ** (np.round(4 * np.log2(np.maximum(intervals, 2))) / 4))
    for length in np.unique(lengths):
        span = int(np.clip(length, 2, max(len(y) // 4, 2)))
        k = np.unique(np.linspace(0, len(y) - span - 1, TRIALS).astype(int))
        inside = (total[k + span] - total[k + 1]) / (span - 1)
        line = np.mean((inside - (y[k] + y[k + span]) / 2) ** 2) - noise * (0.5 + 1 / (span - 1))
        hold = np.mean((inside - y[k]) ** 2) - noise * (1 + 1 / (span - 1))
        these = lengths == length
        # Beyond the lengths that the record can show, the variance grows as a random walk's.
        usual = np.where(at_end[these], hold, line).clip(0) * length / span
        # An unusual change from one side to the other is a step, at any time in between.
        is_step = jump[these] ** 2 > 9 * np.mean((y[k + span] - y[k]) ** 2)
        movement[these] = usual + is_step * jump[these] ** 2 / 12
    return movement


def _held(clock: Clock, variance: Array, held: Mask) -> Gaps:
    """Describe the runs of rows that repeat a logged value, and so repeat its error."""
    first, last = runs(held)
    duration, never = clock.t[last] - clock.t[first], np.zeros(len(first), bool)
    logged = clock.dt[np.maximum(first - 1, 0)]
    leverage = variance[first] * duration * (duration + 2 * logged - duration / (last - first))
    movement = np.zeros(len(first))  # the meter's sigma has the deadband in it
    return Gaps(first, last, ~never, never, never, movement, leverage)


def _usual(intervals: Array) -> Array:
    """Return the median of the intervals near each, as a record may change its pace."""
    if len(intervals) <= 21:
        return np.full(len(intervals), np.quantile(intervals, 0.5, method="lower"))
    return ndimage.median_filter(intervals, 21, mode="mirror")
