"""Telling a stuck flow meter from a closed or steady valve: only the meter breaks a balance."""

from __future__ import annotations

import itertools
import warnings

import numpy as np

from ddrlib.checks import Array, Mask
from ddrlib.workflow.events import Event
from ddrlib.workflow.faults.places import Places
from ddrlib.workflow.faults.stuck import AROUND, present, runs, stuck_event, zero_runs

ROWS = 128  # at either end of a run, by which it is judged
PIECES = 16  # of a long run, in which its flow is followed
SIGNIFICANT = 5.0  # standard deviations
# Of the flow that the meter lost, which the balances must miss. It is well below 1, as a second
# dead meter hides some of it.
MISSED = 0.25


def dropouts(places: Places, t: Array, values: Array) -> list[Event]:
    """Find the runs of zeros that the other meters contradict, from their start to their end."""
    balances, events = _MeanBalances(places, t, values), []
    for j in np.flatnonzero(places.is_stream & places.open).tolist():
        tag, (rows, v) = places.tags[j], present(values[:, j])
        for a, b in zero_runs(v, places.meters[tag]):
            flow = max(
                _flow_before(v[max(a - AROUND, 0) : a]),
                _flow_before(v[b : b + AROUND][::-1]),
                key=abs,
            )
            first, last = int(rows[a]), int(rows[b - 1]) + 1
            if flow and _is_missed(balances, j, flow, first, last):
                events.append(stuck_event(tag, "dead", rows, a, b))
    return events


def unmoved(places: Places, t: Array, values: Array) -> list[Event]:
    """Find a meter that keeps one reading for most of the record, while its flow moves.

    The search would take so lasting a misfit for noise that persists.
    """
    balances, events, none = _MeanBalances(places, t, values), [], np.zeros_like(places.read)
    streams = np.flatnonzero(places.is_stream & places.open).tolist()
    for j in streams:
        sample = present(values[:: len(t) // 1000 + 1, j])[1]
        value = np.median(sample) if len(sample) else 0.0
        if not value or np.mean(sample == value) < 0.5 or places.meters[places.tags[j]].deadband:
            continue
        rows, v = present(values[:, j])
        a, b = max(zip(*runs(v == value), strict=True), key=lambda run: run[1] - run[0])
        if b - a < max(PIECES, len(v) / 2):
            continue
        misses = []
        for first, last in itertools.pairwise(
            np.linspace(rows[a], rows[b - 1] + 1, PIECES + 1).astype(int)
        ):
            excess, sd = balances.excess(j, first, last, none)
            if abs(excess) > max(SIGNIFICANT * sd, places.sigma[j]):
                others = [balances.excess(k, first, last, none) for k in streams if k != j]
                if not any(abs(e / s) > 0.999 * abs(excess / sd) for e, s in others):
                    misses.append(excess)
        if len(misses) >= PIECES / 4 and np.ptp(misses) > 2 * places.sigma[j]:
            events.append(stuck_event(places.tags[j], "frozen", rows, a, b))
    return events


def _flow_before(v: Array) -> float:
    """Return the flow at the end of these readings; zero if it was running down, as a pump does."""
    flow = float(np.median(v[-3:])) if len(v) else 0.0
    return flow if flow and abs(flow) > np.abs(v).max() / 3 else 0.0


def _is_missed(balances: _MeanBalances, j: int, flow: float, first: int, last: int) -> bool:
    """Return whether the balances miss a meter's flow, with or without the others at zero."""
    at_zero = balances.at_zero(first, min(last, first + ROWS))
    at_zero[j] = False
    trials = [np.zeros_like(at_zero), at_zero] if at_zero.any() else [at_zero]
    return any(_is_missed_without(balances, j, flow, first, last, unread) for unread in trials)


def _is_missed_without(
    balances: _MeanBalances, j: int, flow: float, first: int, last: int, unread: Mask
) -> bool:
    half, sign, least = min((last - first + 1) // 2, ROWS), np.sign(flow), MISSED * abs(flow)
    for a, b in ((last - half, last), (first, first + half)):
        if not -sign * balances.excess(j, a, b, unread)[0] > least:
            return False
    excess, sd = balances.excess(j, first, min(last, first + 2 * ROWS), unread)
    # An imbalance that was there beside the run too has some other cause.
    beside = [
        balances.excess(j, *rows, unread)[0]
        for rows in ((first - AROUND, first), (last, last + AROUND))
    ]
    changes = [sign * (other - excess) for other in beside if np.isfinite(other)]
    return abs(excess) > SIGNIFICANT * sd and max(changes, default=np.inf) > least


class _MeanBalances:
    """The balances of a few rows' means, which say how far each meter is off."""

    def __init__(self, places: Places, t: Array, values: Array) -> None:
        self._places, self._t, self._values = places, t, values
        self._dt = float(np.median(np.diff(t[:1000]))) if len(t) > 1 else 0.0

    def at_zero(self, first: int, last: int) -> Mask:
        """Return the streams whose readings in these rows are all within the noise of zero."""
        largest, places = np.zeros(len(self._places.names)), self._places
        largest[: len(places.tags)] = np.fmax.reduce(
            np.abs(self._values[first:last, : len(places.tags)])
        )
        return places.is_stream & places.read & (largest <= 4 * places.sigma)

    def excess(self, j: int, first: int, last: int, unread: Mask) -> tuple[float, float]:
        """Return how much too high meter `j` reads in these rows, and the error of that."""
        places, t = self._places, self._t
        first, last = max(first, 0), min(last, len(t))
        if first >= last:
            return np.nan, np.nan
        means, values = np.zeros(len(places.names)), self._values[first:last, : len(places.tags)]
        means[: len(places.tags)] = values.mean(axis=0)
        if np.isnan(means[places.read]).any():
            with warnings.catch_warnings(action="ignore"):  # a meter may have no reading here
                means[: len(places.tags)] = np.nanmean(values, axis=0)
        for k in np.flatnonzero(places.is_holdup & places.read):
            seen, level = present(self._values[first : last + 1, k])
            span = t[first + seen[-1]] - t[first + seen[0]] if len(seen) else 0.0
            covers = span > 0 and 2 * span >= t[last - 1] - t[first]
            means[k] = (level[-1] - level[0]) / span if covers else np.nan
        rows = 2 ** int(np.log2(last - first))  # so that the weights can be used again
        sd = places.sd_of_means(rows, rows * self._dt or 1.0)
        return places.excess(j, means, places.read & ~unread & ~np.isnan(means), sd)
