"""The periods that totals are for: shifts, days, weeks, months, or any length of time."""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from ddrlib.checks import Array, Mask, moment
from ddrlib.files.clock import SECONDS, time_unit

DAY = SECONDS["d"]
NAMED = {"hour": 3600.0, "shift": DAY / 3, "day": DAY, "week": 7 * DAY, "month": 30 * DAY}
NUMBER = r"\d+\.?\d*|\.\d+"
MAX_PERIODS, LONGEST = 100_000, 3660 * DAY


class Period(NamedTuple):
    """A period as the user gave it. Bare numbers are in a numeric time column's own unit."""

    text: str
    name: str  # "record", a key of NAMED, "duration", or "number" for a bare one
    length: float = 0.0  # in seconds, unless it is a bare number
    time_of_day: float = 0.0  # at which a period starts, in seconds
    origin: float | None = None  # the same as a bare number


class Periods(NamedTuple):
    """The periods of one record, cut to where it starts and ends."""

    edges: Array  # in the model's time
    labels: pd.Index  # the same as the user's data has them
    partial: Mask


def parse_period(period: str | float | None) -> Period:
    """Read "record", "shift", "day", "week", "month", "12h" or "100", and an "@06:00" after it."""
    text = "record" if period is None else str(period)
    length, at, start = (part.strip() for part in text.casefold().partition("@"))
    duration = re.fullmatch(rf"({NUMBER}) *([a-z]*)", length)
    if length == "record" and not at:
        return Period(text, "record")
    if length in NAMED:
        found = Period(text, length, NAMED[length])
    elif duration and float(duration[1]) > 0 and not duration[2]:
        found = Period(text, "number", float(duration[1]))
    elif duration and float(duration[1]) > 0 and (unit := time_unit(duration[2])):
        found = Period(text, "duration", float(duration[1]) * SECONDS[unit])
    else:
        raise ValueError(
            f"cannot read the period {text!r}; give record, shift, day, week, month or a length "
            "such as 12h, and say when one starts as in shift@06:00"
        )
    if found.name == "duration" and found.length > LONGEST:
        raise ValueError(f"the period {text!r} is longer than ten years; ask for the record")
    if not at:
        return found
    if clock := re.fullmatch(r"([01]?\d|2[0-3]):([0-5]\d)", start):
        return found._replace(time_of_day=3600.0 * int(clock[1]) + 60.0 * int(clock[2]))
    if re.fullmatch(rf"-?({NUMBER})", start):
        return found._replace(origin=float(start))
    raise ValueError(f"cannot read the start of the period {text!r}; write it as in day@06:00")


def cut_periods(
    period: Period, times: pd.Index, clock: Array, seconds: float | None, step: float
) -> Periods:
    """Cut a record into periods.

    `times` labels its rows. `clock` runs from its first row to the end of its last, in the model's
    time, whose unit has so many `seconds` if that is known. `step` is the usual length of a row.
    """
    span = clock[-1] - clock[0]
    if pd.api.types.is_numeric_dtype(times):
        first = float(times[0])
        # The model may count in hours what the column counts in minutes.
        scale = (float(times[-1]) - first) / (clock[-2] - clock[0])
        own_seconds = None if seconds is None else seconds / scale
        since = _counted(period, first, span * scale, own_seconds, step * scale) / scale
    else:
        assert seconds is not None
        first, scale = _first_moment(times), seconds
        if period.name == "number" or period.origin is not None:
            raise ValueError(
                f"the period {period.text!r} has a bare number, but the data have timestamps; "
                "write it as in 8h or 8h@06:00"
            )
        if isinstance(first, pd.Timedelta):
            since = _counted(period, first.total_seconds(), span * scale, 1.0, step * scale) / scale
        else:
            since = _on_the_calendar(period, first, span * scale, step * scale) / scale

    near = 1e-3 * step  # times that were saved with few digits make no period of their own
    inner = since[(since > near) & (since < span - near)]
    partial = np.zeros(len(inner) + 1, bool)
    if period.name != "record":
        partial[0] |= np.abs(since).min() > near
        partial[-1] |= np.abs(since - span).min() > near
    edges = np.r_[0.0, inner, span]
    if isinstance(first, float):
        labels = pd.Index([float(f"{x:.13g}") for x in first + edges * scale])
    else:
        labels = first + pd.to_timedelta(np.round(edges * scale * 1e6).astype(np.int64), "us")
    return Periods(clock[0] + edges, labels, partial)


def _first_moment(times: pd.Index) -> pd.Timestamp | pd.Timedelta:
    return times[0] if isinstance(times[0], pd.Timestamp | pd.Timedelta) else moment(times[0])


def _counted(
    period: Period, first: float, span: float, seconds: float | None, step: float
) -> Array:
    """Return the edges on a clock that counts from zero, as times since the `first` row."""
    if period.name == "record":
        return np.zeros(0)
    if period.name == "month":
        raise ValueError("months need timestamps, and the data have none; give a length, as in 30d")
    if seconds is None and (period.name != "number" or period.time_of_day):
        raise ValueError(
            f"the period {period.text!r} needs the unit of the time column; give it with "
            "--data-time-unit, or give the period as a bare number"
        )
    length = period.length if period.name == "number" else period.length / (seconds or 1.0)
    _check_length(period, length, span, step)
    origin = period.time_of_day / (seconds or 1.0) if period.origin is None else period.origin
    return length * np.arange(span // length + 3) - (first - origin) % length


def _on_the_calendar(period: Period, first: pd.Timestamp, span: float, step: float) -> Array:
    """Return the edges by the clock on the wall, as seconds since the `first` row."""
    if period.name == "record":
        return np.zeros(0)
    _check_length(period, period.length, span, step)
    start, local = pd.Timedelta(seconds=period.time_of_day), first.tz_localize(None)
    day, count = (local - start).normalize(), int((span + 3 * DAY) // period.length) + 3
    if period.name == "month":
        wall = pd.date_range(day.replace(day=1), periods=2 * count, freq="MS") + start
        return _seconds_since(first, wall)
    if period.name == "week":
        day -= pd.Timedelta(days=day.weekday())
    if period.length > 3600 and (DAY % period.length == 0 or period.length % DAY == 0):
        steps = pd.to_timedelta(period.length * np.arange(count), "s")
        return _seconds_since(first, day + start + steps)
    # Short periods, and those that do not fit into a day, keep their length at a clock change.
    origin = _seconds_since(first, pd.DatetimeIndex([day + start]))[0]
    return period.length * np.arange(span // period.length + 3) - (-origin) % period.length


def _seconds_since(first: pd.Timestamp, wall: pd.DatetimeIndex) -> Array:
    """Place wall-clock times. One that comes twice is the first; one skipped, the next."""
    earlier = np.ones(len(wall), bool)
    edges = wall.tz_localize(first.tz, ambiguous=earlier, nonexistent="shift_forward")
    return np.unique((edges - first).total_seconds())


def _check_length(period: Period, length: float, span: float, step: float) -> None:
    if length < 0.9 * step:
        raise ValueError(f"the period {period.text!r} is shorter than the time between rows")
    if span / length > MAX_PERIODS:
        raise ValueError(
            f"the period {period.text!r} cuts the record into more than {MAX_PERIODS:,} parts; "
            "choose a longer one"
        )
