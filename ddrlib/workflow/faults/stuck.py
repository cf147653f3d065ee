"""Meters that have stopped measuring: dead ones, and frozen ones."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from ddrlib.checks import Array, Indices, Mask
from ddrlib.workflow.events import Event, Explanation
from ddrlib.workflow.meters import Meter

INTEGER_LIMITS = {2**15 - 1, 2**15, 2**16 - 1, 2**31 - 1, 2**31, 2**32 - 1}
AROUND = 30  # readings on either side of a run, which show how the meter usually behaves
CHANCE = 1e-4  # that a healthy meter repeats a reading so often, anywhere in the record
LEAP = 10  # sigmas, and usual steps


def runs(marks: Mask) -> tuple[Indices, Indices]:
    """Return where each run of marks starts, and where it has ended."""
    changes = np.flatnonzero(np.diff(marks, prepend=False, append=False))
    return changes[::2], changes[1::2]


def present(y: Array) -> tuple[Indices, Array]:
    """Return the rows that have a reading, and those readings."""
    missing = np.isnan(y)
    return (np.flatnonzero(~missing), y[~missing]) if missing.any() else (np.arange(len(y)), y)


def stuck_event(tag: str, kind: str, rows: Indices, first: int, last: int) -> Event:
    """Return the event of the readings `first` to `last` - 1, which stand in these `rows`."""
    return Event(tag, kind, np.nan, int(rows[first]), int(rows[last - 1]) + 1, left_out=True)


def sentinels(tag: str, y: Array) -> list[Event]:
    """Find codes such as -9999, which stand for no reading and lie far from all real ones."""
    if not any(looks_like_a_code(extreme(y)) for extreme in (np.fmin.reduce, np.fmax.reduce)):
        return []
    rows, v = present(y)
    is_code, codes = np.zeros(len(v), bool), list[float]()
    while not is_code.all() and len(codes) < 6:
        ends = {x for x in (v[~is_code].min(), v[~is_code].max()) if looks_like_a_code(x)}
        if not ends:
            break
        codes += ends
        is_code = np.isin(v, codes)
    if is_code.all():
        codes = [x for x in codes if (x < 0 or x > 1e19) and (v == x).mean() > 0.1]
    else:
        low, high = np.quantile(v[~is_code], [0.01, 0.99])
        reach = max(3 * (high - low), 0.2 * max(abs(low), abs(high)))
        codes = [x for x in codes if not low - reach <= x <= high + reach]
    spans = zip(*runs(np.isin(v, codes)), strict=True)
    return [stuck_event(tag, "dead", rows, first, last) for first, last in spans]


def looks_like_a_code(value: float) -> bool:
    """Return whether a value is all nines, the limit of an integer, or huge."""
    nines = re.fullmatch(r"9{3,}(\.9+|\.25)?", f"{abs(value):.12g}")
    return bool(nines) or abs(value) in INTEGER_LIMITS or abs(value) > 1e19


def frozen(tag: str, y: Array, meter: Meter) -> list[Event]:
    """Find where a meter that otherwise scatters repeats one reading, other than zero.

    A set point, a noiseless signal and a coarsely rounded one repeat themselves by rights.
    """
    rows, v = present(y)
    same = v[1:] == v[:-1]
    first, last = runs(same)  # v[first] to v[last] are equal
    # An interpolated export is level wherever two stored points are equal.
    long = (last - first >= 4 * meter.span) & (v[first] != 0)
    first, last = first[long], last[long]
    if not len(first) or meter.deadband or not meter.typical:
        return []
    # Long runs are left out of the count, as a meter that froze once may freeze again.
    counted = np.ones(len(same), bool)
    if np.sum(last - first >= AROUND) * 3 > len(first):
        for a, b in zip(first[last - first >= AROUND], last[last - first >= AROUND], strict=True):
            counted[a:b] = False
    counted &= v[1:] != 0
    repeats, chances = (np.r_[0, np.cumsum(marks)] for marks in (same & counted, counted))
    before, after = np.maximum(first - AROUND, 0), np.minimum(last + AROUND, len(same))
    seen = chances[first] - chances[before] + chances[after] - chances[last]
    repeated = repeats[first] - repeats[before] + repeats[after] - repeats[last]
    chance = (repeated + 1 + np.sqrt(repeated)) / (seen + 1)
    unlikely = (last - first) * np.log(chance) < np.log(CHANCE / len(v))
    events, limits = [], (v.min(), v.max())
    for k in np.flatnonzero(unlikely & (chance < 0.6) & (seen >= 8)):
        a, b = first[k], last[k]
        if not any(_scatters(side, meter) for side in (v[before[k] : a], v[b + 1 : after[k] + 1])):
            continue
        steps = np.abs(np.diff(v[before[k] : a + 1]))
        leapt = a > 1 and steps[-1] > LEAP * max(meter.typical, np.median(steps[:-1]))
        if leapt or v[a] not in limits:  # a valve that has crept fully open is steady
            # The reading that it froze at was still a true one.
            events.append(stuck_event(tag, "frozen", rows, a + (a > 0 and not leapt), b + 1))
    return events


def _scatters(v: Array, meter: Meter) -> bool:
    """Return whether readings go up and down, if only around a steep course."""
    bends = np.abs(np.diff(v, 2))
    is_rough = len(bends) > 4 and np.median(bends) > meter.typical / 2
    return _zigzags(v) or (bool(is_rough) and _zigzags(np.diff(v)))


def _zigzags(v: Array) -> bool:
    steps = np.diff(v)
    turns = np.diff(np.sign(steps[steps != 0])) != 0
    return len(np.unique(v)) >= 4 and turns.sum() >= max(len(steps) / 4, 2)


def zero_runs(v: Array, meter: Meter) -> Iterator[tuple[int, int]]:
    """Yield the runs of readings at zero, or within the noise of it, that border on a real flow."""
    floor = min(meter.fixed, meter.typical)
    band = 4 * floor if not meter.share else max(4 * floor, meter.typical / 2)
    if not len(v) or v.min() > band:
        return
    size = np.r_[0.0, np.abs(v), 0.0]  # so that the record's ends have neighbours
    taken = np.zeros(len(v), bool)
    for at_zero, real in ((size[1:-1] <= band, 3 * band), (v == 0, 2 * floor)):
        first, last = runs(at_zero & ~taken)
        abrupt = np.maximum(size[first], size[last + 1]) > real
        for a, b in zip(first[abrupt].tolist(), last[abrupt].tolist(), strict=True):
            taken[a:b] = True
            yield a, b


def leaps_to_zero(tag: str, y: Array, signal: Array, meter: Meter) -> list[Event]:
    """Find where a level or an output, which cannot leap, falls to zero or rises from it at once.

    `signal` is the readings less what a model explains.
    """
    rows, v = present(y)
    spans = list(zero_runs(v, meter))
    if not spans:
        return []
    steps = np.r_[0.0, np.abs(np.diff(signal[rows])), 0.0]
    at_edges = [edge for span in spans for edge in span]
    others = np.delete(steps, at_edges)
    usual = max(np.quantile(others, 0.99) if len(others) > 8 else np.inf, meter.typical)
    return [
        stuck_event(tag, "dead", rows, a, b)
        for a, b in spans
        if min(steps[edge] for edge in (a, b) if 0 < edge < len(v)) > LEAP / 2 * usual
        or (max(steps[a], steps[b]) > LEAP * usual and not v[a:b].any())
    ]


def dead_together(dead: Sequence[Event], tag: str, y: Array) -> list[Event]:
    """Find where a flow reads zero for just as long as a level is dead: their link was down."""
    spans = {(event.first, event.last) for event in dead if event.kind == "dead"}
    zeros = set(zip(*(edges.tolist() for edges in runs(y == 0)), strict=True)) if spans else set()
    return [Event(tag, "dead", np.nan, *span, left_out=True) for span in sorted(spans & zeros)]


def among(
    offsets: Sequence[Event], meters: Mapping[str, Meter], table: pd.DataFrame
) -> list[Event]:
    """Return the stuck meters behind some of the offsets that the balances have shown.

    These are the ones that stopped without a leap, or that never ran.
    """
    found = []
    for event in offsets:
        for why in event.explanations:
            if why.kind == "leak" or meters[why.tag].deadband:
                continue
            y = table[why.tag].to_numpy()
            if _may_be_stuck(event, why, y, meters[why.tag]) and (
                stuck := _stuck_during(event, why, y)
            ):
                found += stuck
                break
    spans = joined(found)
    for k, (one, following) in enumerate(itertools.pairwise(spans)):
        between = table[one.tag].to_numpy()[one.last : following.first]
        if one[:2] == following[:2] and len(between) <= AROUND and not between.any():
            spans[k] = one._replace(last=following.first)  # the search may leave a gap in a dropout
    return joined(spans)


def _may_be_stuck(event: Event, why: Explanation, y: Array, meter: Meter) -> bool:
    """Return whether a meter would be to blame, if it is still. A closed valve is still too."""
    if event.meters == (why.tag,):
        return abs(why.size) > 2 * meter.typical
    if why.of_holdup or (event.singled_out and event.kind != "leak"):
        return False
    if abs(why.size) < LEAP * meter.typical:
        return False
    if event.last - event.first > 0.9 * len(y):
        return True
    # The flow that it fails to show must be one that it shows at other times.
    highest = np.fmax.reduce(y)
    return bool(highest / 3 < -why.size < 2 * highest)


def _stuck_during(event: Event, why: Explanation, y: Array) -> list[Event]:
    rows, v = present(y)
    a, b = np.searchsorted(rows, (event.first, event.last))
    if b - a < 3:
        return []
    value = np.median(v[a:b])
    if np.mean(v[a:b] == value) < 0.9:
        is_dead = np.quantile(np.abs(v[a:b]), 0.9) < 0.05 * abs(why.size)
        return [stuck_event(why.tag, "dead", rows, a, b)] if is_dead else []
    events = []
    for first, last in zip(*runs(v == value), strict=True):
        if first >= b or last <= a or (value and last - first < 5):
            continue
        if value:
            events.append(stuck_event(why.tag, "frozen", rows, first, last))
        else:  # it may have been a true zero before, or since
            first, last = (first if a - first < 8 else a), (last if last - b < 8 else b)
            events.append(stuck_event(why.tag, "dead", rows, first, last))
    return events


def joined(events: Sequence[Event]) -> list[Event]:
    """Join a meter's dead or frozen spans where they touch."""
    spans: list[Event] = []
    is_stuck = [event.kind in ("dead", "frozen") for event in events]
    for event in sorted(itertools.compress(events, is_stuck), key=lambda e: (e.tag, e.first)):
        if spans and spans[-1][:2] == event[:2] and event.first <= spans[-1].last:
            spans[-1] = spans[-1]._replace(last=max(spans[-1].last, event.last))
        else:
            spans.append(event)
    return spans + [event for event, stuck in zip(events, is_stuck, strict=True) if not stuck]
