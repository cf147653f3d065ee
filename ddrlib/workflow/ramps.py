"""Dead meters in an interpolated export, where straight ramps lead to a code or a zero and back.

The ramps are no readings, and they hide the leap by which a dead meter is known. So the usual tests
are made without them, and what these find is widened to cover them.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from ddrlib.checks import Array, Mask
from ddrlib.files.model_file import Model
from ddrlib.models.network import Network
from ddrlib.workflow.events import Event
from ddrlib.workflow.faults import stuck
from ddrlib.workflow.faults.dropouts import dropouts
from ddrlib.workflow.faults.places import Places
from ddrlib.workflow.meters import Meter
from ddrlib.workflow.prepare import Readings

STRAIGHT = 0.05  # of a ramp's slope, by which rounding may bend it
LONGEST = 2000  # rows in a ramp


def sentinels(tag: str, t: Array, y: Array) -> list[Event]:
    """Find codes such as -9999, with any ramps to and from them."""
    extremes = np.fmin.reduce(y), np.fmax.reduce(y)
    ends = [x for x in extremes if stuck.looks_like_a_code(x)]
    if not ends:
        return []
    on_ramp = _ramps(t, y, ends)
    return _widened(stuck.sentinels(tag, np.where(on_ramp, np.nan, y)), {tag: on_ramp})


def zeros(model: Model, meters: Mapping[str, Meter], readings: Readings) -> list[Event]:
    """Find the interpolated meters that are dead at zero. A real shutdown keeps its ramps."""
    table, t = readings.table, readings.table.index.to_numpy()
    streams, on_ramp, found = getattr(model, "streams", ()), {}, []
    for tag, meter in meters.items():
        if meter.stored is None or meter.deadband or tag in getattr(model, "inputs", ()):
            continue
        y = table[tag].to_numpy()
        if (marks := _ramps(t, y, [0.0])).any():
            on_ramp[tag] = marks
            if tag not in streams:
                found += _leaps(tag, y, marks, meter)
    if isinstance(model, Network) and on_ramp.keys() & set(streams):
        hidden = np.zeros(table.shape, bool)
        for tag, marks in on_ramp.items():
            hidden[:, table.columns.get_loc(tag)] = marks
        with readings.without(hidden):
            found += dropouts(Places(model, dict(meters)), t, readings.values)
    return _widened([event for event in found if event.tag in on_ramp], on_ramp)


def _leaps(tag: str, y: Array, on_ramp: Mask, meter: Meter) -> list[Event]:
    """Find a level's leaps to zero. One that empties no faster than it usually moves is alive."""
    steps, rest = np.abs(np.diff(y)), np.where(on_ramp, np.nan, y)
    elsewhere = np.abs(np.diff(rest))
    usual = np.quantile(elsewhere[elsewhere > 0], 0.99) if (elsewhere > 0).any() else np.inf
    for first, last in zip(*stuck.runs(on_ramp), strict=True):
        if not steps[max(first - 1, 0) : last].max() > stuck.LEAP / 2 * usual:
            rest[first:last] = y[first:last]
    return stuck.leaps_to_zero(tag, rest, rest, meter)


def _ramps(t: Array, y: Array, values: Sequence[float]) -> Mask:
    """Mark the rows that lie on a straight line into, or out of, a run of one of these values."""
    on_ramp = np.zeros(len(y), bool)
    for value in values:
        for first, last in zip(*stuck.runs(y == value), strict=True):
            before = _length(t[first::-1][:LONGEST], y[first::-1][:LONGEST])
            after = _length(t[last - 1 :][:LONGEST], y[last - 1 :][:LONGEST])
            on_ramp[first - before : first] = on_ramp[last : last + after] = True
    return on_ramp & ~np.isin(y, values)


def _length(t: Array, y: Array) -> int:
    """Count the rows after the first that lie on a ramp from it.

    The last of them may be the stored reading at the ramp's end, or may fall just short of it.
    """
    if len(y) < 3 or not abs(y[2] - y[1]) > abs(y[1] - y[0]) / 10:
        return 0
    with np.errstate(all="ignore"):  # times may repeat
        slopes = np.diff(y) / np.diff(t)
        slopes = slopes / slopes[1]
    is_straight = np.abs(slopes - 1) < STRAIGHT
    count = int(np.argmin(np.r_[is_straight[1:], False]))
    # A stored point may lie between two rows, which makes the first step a shorter one.
    return count + 1 if is_straight[0] or (0 < slopes[0] < 1 and count > 1) else 0


def _widened(events: Sequence[Event], on_ramp: Mapping[str, Mask]) -> list[Event]:
    """Extend each event over the ramps that it touches."""
    spans, widened = {tag: stuck.runs(marks) for tag, marks in on_ramp.items()}, []
    for event in events:
        first, last = spans[event.tag]
        touches = (first <= event.last) & (last >= event.first)
        start, end = first[touches].min(initial=event.first), last[touches].max(initial=event.last)
        widened.append(event._replace(first=int(start), last=int(end)))
    return widened
