"""Cutting a long record down to what a plot can show, without losing its spikes."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ddrlib.checks import Array, Indices

NEAR = 20  # rows on each side of a row of interest, which are kept one by one
GAP = 20  # usual intervals without a row, across which no line is drawn


class Buckets:
    """Runs of rows of equal length in time. Each gives two points: its least and greatest value.

    Parameters
    ----------
    x : ndarray
        The position of each row.
    points : int
        About how many points a curve may have. A record of no more rows is kept whole.
    of_interest : sequence of int
        Rows, such as an event's first, whose neighbours are kept whole as far as there is room.

    Attributes
    ----------
    x : ndarray
        The position of each point: that of a bucket's first row, then that of its last.
    gaps : ndarray
        The rows that follow a long time without any.
    is_thinned : bool
    """

    def __init__(self, x: Array, points: int, of_interest: Sequence[int] = ()) -> None:
        self.is_thinned = len(x) > points
        steps = np.diff(x)
        usual = np.median(steps[steps > 0]) if steps.any() else 0.0
        gaps = np.flatnonzero(steps > max(GAP * usual, (x[-1] - x[0]) / 200)) + 1
        self.gaps = gaps
        self._first = self._firsts(x, points, of_interest, gaps)
        self._last = np.append(self._first[1:], len(x)) - 1
        self._kept = np.column_stack([self._first >= 0, self._last > self._first]).ravel()
        rows = np.column_stack([self._first, self._last]).ravel()[self._kept]
        # An empty point at each side of a gap breaks the line there.
        self._breaks = np.repeat(np.searchsorted(rows, gaps), 2)
        sides = np.column_stack([x[gaps - 1], x[gaps]]).ravel()
        self.x: Array = np.insert(x[rows], self._breaks, sides)

    def _firsts(self, x: Array, points: int, of_interest: Sequence[int], gaps: Indices) -> Indices:
        if not self.is_thinned:
            return np.arange(len(x))
        near = np.add.outer(np.array(of_interest, int), np.arange(-NEAR, NEAR + 1)).ravel()
        near = near[: points // 4].clip(0, len(x) - 1)
        # Gaps take no buckets, or one stray timestamp would leave the rest a single bucket.
        steps = np.diff(x, prepend=x[0])
        steps[gaps] = 0.0
        covered = np.cumsum(steps) if steps.any() else np.arange(len(x))
        edges = np.linspace(0, covered[-1], (points - len(near)) // 2, endpoint=False)
        return np.unique(np.concatenate([np.searchsorted(covered, edges), near, gaps]))

    def extremes(self, y: Array) -> Array:
        """Return each bucket's least and greatest value; the greatest first where it falls."""
        low, high = np.fmin.reduceat(y, self._first), np.fmax.reduceat(y, self._first)
        falls = y[self._first] > y[self._last]
        return self._points(np.where(falls, high, low), np.where(falls, low, high))

    def least(self, y: Array) -> Array:
        """Return each bucket's least value, at both its points."""
        low = np.fmin.reduceat(y, self._first)
        return self._points(low, low)

    def greatest(self, y: Array) -> Array:
        """Return each bucket's greatest value, at both its points."""
        return -self.least(-y)

    def _points(self, first: Array, second: Array) -> Array:
        return np.insert(np.column_stack([first, second]).ravel()[self._kept], self._breaks, np.nan)


def farthest(x: Array, distance: Array, count: int) -> Indices:
    """Pick at most `count` of some marks: in each stretch of time, that of greatest `distance`."""
    if len(x) <= count:
        return np.arange(len(x))
    firsts = np.unique(np.searchsorted(x, np.linspace(x[0], x[-1], count, endpoint=False)))
    stretches = np.split(distance, firsts[1:])
    return firsts + np.array([np.argmax(stretch) for stretch in stretches])
