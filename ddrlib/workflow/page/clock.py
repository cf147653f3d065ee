"""The page's axis of time: where each row lies on it, and what the clock read there."""

from __future__ import annotations

import datetime
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import dates, ticker

from ddrlib.checks import Array, moment, sample_times

DAY = 86_400_000.0  # milliseconds


@dataclass(frozen=True)
class Clock:
    """Positions that never run backwards, even where the local time does."""

    index: pd.Index
    x: Array  # of each row: milliseconds since 1970 in UTC, or the index's own numbers
    label: str
    # Each position from which a new offset of the local time holds, and that offset.
    # It is empty unless the rows have timestamps.
    offsets: list[tuple[float, float]]

    @classmethod
    def of(cls, index: pd.Index) -> Clock:
        """Place the rows of a record."""
        t = sample_times(pd.DataFrame(index=index), matter=False)
        first = None if pd.api.types.is_numeric_dtype(index) else moment(index[0])
        if first is None:
            return cls(index, t, str(index.name or "time"), [])
        if isinstance(first, pd.Timedelta):
            return cls(index, t + first.total_seconds(), "time (s)", [])
        x = 1000 * (t + first.timestamp())
        if first.tz is None:
            return cls(index, x, "time", [(x[0], 0.0)])
        if isinstance(index, pd.DatetimeIndex):
            return cls(index, x, f"time ({index.tz})", _zone_offsets(x, index.tz))
        offsets = np.array([label.utcoffset().total_seconds() for label in index])
        return cls(index, x, "local time", _changes(x, 1000 * offsets))

    @property
    def limits(self) -> tuple[float, float]:
        """The ends of the axis, which has a length even if the record has one row."""
        start, end = float(self.x[0]), float(self.x[-1])
        spare = 0.0 if end > start else 60_000.0 if self.offsets else max(1.0, 1e-6 * abs(end))
        return start - spare, end + spare

    def span(self, first: int, last: int) -> tuple[float, float]:
        """Return the positions of row `first` and of the row before `last`."""
        return float(self.x[first]), float(self.x[last - 1])

    def words(self, row: int) -> str:
        """Return the time of a row, as the user's data has it."""
        return self.words_for(self.index[row])

    def words_for(self, label: Any) -> str:
        """Return a time of the same kind as the rows' own."""
        if not self.offsets:
            is_duration = isinstance(label, datetime.timedelta)
            return f"{label.total_seconds() if is_duration else label:.12g}"
        stamp = moment(label)
        words = stamp.tz_localize(None).isoformat(" ")
        words = words.rstrip("0") if "." in words else words.removesuffix(":00")
        # Where the clocks change, an hour comes twice.
        return f"{words} {stamp:%z}" if self._has_changes(stamp) else words

    def _has_changes(self, stamp: pd.Timestamp) -> bool:
        own = 1000 * stamp.utcoffset().total_seconds() if stamp.tz else 0.0
        return any(offset != own for _, offset in self.offsets)

    def length(self, first: int, last: int) -> str:
        """Return how long these rows last, each until the next, such as "1 h 50 min"."""
        end = self.x[last] if last < len(self.x) else self.x[-1] + np.diff(self.x[-2:]).sum()
        length = float(end - self.x[first])
        if not self.offsets:
            return f"{length:.6g}"
        if length < 60_000:
            return f"{length / 1000:.3g} s"
        minutes, seconds = divmod(round(length / 1000), 60)
        hours, minutes = divmod(minutes, 60)
        days, hours = divmod(hours, 24)
        parts = [(days, "d"), (hours, "h"), (minutes, "min"), (seconds, "s")]
        largest = next(k for k, (count, _) in enumerate(parts) if count)
        return " ".join(f"{n} {unit}" for n, unit in parts[largest : largest + 2] if n)

    def ticks(self) -> list[tuple[float, str]]:
        """Return a few round times within the limits, and their labels."""
        start, end = self.limits
        if not self.offsets:
            values = np.asarray(ticker.MaxNLocator(5, steps=[1, 2, 5, 10]).tick_values(start, end))
            return [(x, f"{x:.12g}") for x in values if start <= x <= end]
        if end - start < 5000:  # the calendar has no round times to offer
            return [(start, "0 s"), (end, f"{(end - start) / 1000:.3g} s")]
        changes, offsets = np.transpose(self.offsets)
        epoch = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC)
        local = start + offsets.min(), end + offsets.max()
        locator = dates.AutoDateLocator(datetime.UTC, minticks=2, maxticks=8)
        days = locator.tick_values(*(epoch + datetime.timedelta(milliseconds=x) for x in local))
        labels = dates.ConciseDateFormatter(locator, datetime.UTC).format_ticks(list(days))
        local_ticks = np.round((np.asarray(days) - dates.date2num(epoch)) * DAY)
        held = np.searchsorted(changes + offsets, local_ticks, side="right") - 1
        positions = local_ticks - offsets[held.clip(0)]
        return [(x, text) for x, text in zip(positions, labels, strict=True) if start <= x <= end]


def _zone_offsets(x: Array, zone: datetime.tzinfo) -> list[tuple[float, float]]:
    """Find a zone's changes of the clock, which may fall between the rows."""
    step = DAY / 96 if x[-1] - x[0] < 3660 * DAY else DAY
    grid = np.arange(x[0] // step, x[-1] // step + 1) * step
    utc = pd.DatetimeIndex(grid.astype(np.int64).astype("datetime64[ms]"))
    local = utc.tz_localize("UTC").tz_convert(zone).tz_localize(None)
    return _changes(grid, np.asarray((local - utc) / pd.Timedelta(milliseconds=1)))


def _changes(x: Array, offsets: Array) -> list[tuple[float, float]]:
    rows = np.flatnonzero(np.diff(offsets, prepend=np.inf))
    return [(float(x[k]), float(offsets[k])) for k in rows]
