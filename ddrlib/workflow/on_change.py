"""Recognising a tag that a historian logs only when it has moved by more than a deadband.

Noise makes small changes the most common ones. A deadband leaves none of them, and a heap of
changes just above its own size. Readings that are missing for any other reason leave no such edge.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from ddrlib.checks import Array, Mask

SURE = 9.0  # evidence, as a log-likelihood ratio, that chance gives less than once in 1,000 times
STRAYS = 0.15  # how dense the changes below a deadband may be, beside those just above it
ENOUGH = 2000  # changes to judge by


class Changes(NamedTuple):
    """What a tag's changes say of how it was logged."""

    evidence: float  # for a deadband
    deadband: float  # NaN if there is no change to tell it by
    sizes: Array  # of the changes, without the heartbeats
    heartbeat: float  # the longest that it goes without being logged; infinite if none shows
    repeats: bool  # whether the export itself repeats the held value

    @property
    def is_possible(self) -> bool:
        """Whether no change is too small for a deadband, though there may be too few to tell."""
        return not len(self.sizes) or self.sizes.min() > np.median(self.sizes) / 2


def changes_of(t: Array, y: Array) -> Changes | None:
    """Weigh a tag's changes. Return None if it has a new reading in nearly every row."""
    head = slice(20 * ENOUGH)
    if np.count_nonzero(np.diff(y[head][np.isfinite(y[head])])) >= ENOUGH:
        t, y = t[head], y[head]  # that keeps a long and ordinary record quick
    read = np.isfinite(y)
    t, v = t[read], y[read]
    is_new = np.r_[True, v[1:] != v[:-1]]
    found = []
    if read.mean() < 0.95:
        found.append(_weigh(t, v, repeats=False))
    if is_new.mean() < 0.95:
        found.append(_weigh(t[is_new], v[is_new], repeats=True))
    # Where both fit, as for a tag that never changes, it is the empty cells that need filling.
    return max(found, key=lambda c: (c.evidence > SURE, c.is_possible), default=None)


def _weigh(t: Array, v: Array, *, repeats: bool) -> Changes:
    waits, sizes = np.diff(t), np.abs(np.diff(v))
    timed, period = _heartbeats(t)
    evidence, deadband = _edge(sizes[~timed], _resolution(v), repeats=repeats)
    if not _waits_for_change(waits[~timed], sizes[~timed], deadband):
        evidence = 0.0
    if (early := _early_ones_are_larger(sizes, timed)) > max(evidence, 3):
        evidence, deadband = early, float(sizes[~timed].min())
    # Two long waits may be alike by chance, but only a timer logs what has not moved.
    unmoved = np.count_nonzero(~(sizes[timed] >= deadband))
    return Changes(evidence, deadband, sizes[~timed], period if unmoved >= 2 else np.inf, repeats)


def _resolution(v: Array) -> float:
    """Return the step to which the readings are rounded, or a larger one if they are few."""
    sizes = np.unique(np.r_[0.0, np.abs(np.diff(v))])
    gaps = np.diff(sizes)
    gaps = gaps[gaps > 1e-5 * sizes[1:]]  # the others are rounding in the subtraction
    levels = np.diff(np.unique(v))
    # A converter's steps need not be decimal, but they space the levels evenly, and repeat them.
    if not len(gaps) or not len(levels):
        return 0.0
    is_even = len(levels) >= 5 and np.median(levels) < 1.1 * levels.min()
    return float(max(gaps.min(), levels.min() if is_even or len(levels) < 0.8 * len(v) - 1 else 0))


def _heartbeats(t: Array) -> tuple[Mask, float]:
    """Mark the readings, after the first, that a timer may have logged. Also return its period.

    That is the longest wait that recurs. It counts from the last reading, or runs by the clock.
    """
    waits = np.diff(t)
    ordered = np.sort(waits[waits > 0])
    recurs = np.flatnonzero(np.diff(ordered) <= 0.01 * ordered[1:])
    # A timer allows no longer wait, but for an outage.
    if (
        not len(recurs)
        or len(ordered) - recurs[-1] - 2 > np.sum(ordered > 0.98 * ordered[recurs[-1]]) / 3
    ):
        return np.zeros(len(waits), bool), np.inf
    period = float(ordered[recurs[-1]])
    timed = waits > 0.98 * period
    phase = (t[1:] - t[1:][timed][0]) / period
    on_the_clock = np.abs(phase - np.round(phase)) < 0.002
    return timed | (on_the_clock & on_the_clock[timed].all()), period


def _edge(sizes: Array, step: float, *, repeats: bool) -> tuple[float, float]:
    """Return the best evidence that changes heap up above some size, and that size.

    Without a deadband, they would be at least as dense below it as above it.
    """
    sizes = np.sort(sizes)
    if not len(sizes) or not sizes[-1]:
        return 0.0, np.nan
    distinct = np.unique(sizes[sizes > 0])
    smallest = float(distinct[0])
    # Repeats with changes of one step are merely a coarse meter's.
    edges = distinct[distinct > 1.5 * step] if repeats else distinct
    best = 0.0, smallest
    below = np.searchsorted(sizes, edges - step / 2)
    for reach in (0.25, 0.5, 1.0) if len(edges) else ():
        steps = np.floor(reach * edges / step + 0.01)
        above = np.searchsorted(sizes, edges + (steps + 0.5) * step) - below - 1
        width, hole = steps + 1, edges / step - (1.0 if repeats else 0.5)
        p, n = width / (width + hole), np.maximum(above + below, 1)
        evidence = special.xlogy(above, above / (n * p)) + special.xlogy(
            below, below / (n * (1 - p))
        )
        evidence -= (below > 0) * np.log(len(sizes))  # for the choice among many edges
        evidence[below / hole > STRAYS * above / width] = 0.0
        best = max(best, (float(evidence.max()), float(edges[evidence.argmax()])))
    return best if best[0] > 0 else (0.0, smallest)


def _early_ones_are_larger(sizes: Array, timed: Mask) -> float:
    """Return the evidence that only a large change is logged before the heartbeat is due.

    On a calm plant there are too few of those to make a heap. This is a test of their ranks.
    """
    early, due = sizes[~timed], sizes[timed]
    if not 0 < len(early) < len(due):
        return 0.0
    rivals = np.count_nonzero(due >= 0.99 * early.min())
    if rivals > len(early):
        return 0.0
    orders = special.betaln(len(early), [rivals + 1, len(due) + 1])
    return float(orders[0] - orders[1])


def _waits_for_change(waits: Array, sizes: Array, deadband: float) -> bool:
    """Return whether the waits vary, and the long ones end in changes like any other.

    A steady climb also has changes of one size, but there they grow with the wait.
    """
    if len(waits) < 3:
        return False
    shortest = np.quantile(waits, 0.1, method="lower")
    long = waits > 1.75 * shortest
    if long.sum() < 2 or shortest <= 0:
        return False
    longer, larger = (np.median(x[long]) for x in (waits, sizes))
    if larger < 0.99 * deadband:
        return False
    return bool(
        larger < min(1.5, (longer / np.median(waits[~long])) ** 0.5) * np.median(sizes[~long])
    )
