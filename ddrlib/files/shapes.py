"""The shapes of an export: wide, long, or with a time column for each tag."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from ddrlib.checks import Array, Indices, Mask
from ddrlib.files.breaks import breaks_text
from ddrlib.files.cells import Kind
from ddrlib.files.clock import Clock, TimeOptions, clock_groups, read_clock
from ddrlib.files.columns import Column
from ddrlib.files.quality import DETAIL, QualityOptions, bad_readings, find_owners, quality_columns
from ddrlib.files.readings import Reader, unit_columns
from ddrlib.files.series import VALUE, Layout, find_layout
from ddrlib.files.zones import in_zone, without_zone

EACH_ITS_OWN = "a time column for each tag"


class Options(NamedTuple):
    """What the user has said about the columns."""

    time: TimeOptions
    quality: QualityOptions
    tag_columns: list[str] | None  # empty for a wide table
    value_column: str | None


@dataclass
class Block:
    """Tags that share their times, which are in the order of the file."""

    times: pd.Index
    tags: list[tuple[str, Array]]
    units: dict[str, str]
    breaks: dict[str, str]  # as `breaks_text` gives them


class Part(NamedTuple):
    """A run of time columns, and what it serves."""

    clock_columns: list[Column]
    clock: Clock
    layout: Layout
    reader: Reader
    series: dict[str, Indices]


def to_blocks(columns: list[Column], options: Options, notes: list[str]) -> tuple[list[Block], str]:
    """Return the tags with their times, and the name of the shape. Remarks go to `notes`."""
    zone, parts = options.time.time_zone, []
    for clock_columns, others in clock_groups(columns, options.time, notes):
        clock = read_clock(clock_columns, options.time, len(columns[0].lines))
        if not any(note.startswith("time: ") for note in notes):
            notes.append(f"time: {clock.how}")
        layout, reader = _sort_out(others, _unfolded(clock, zone), options, notes)
        series = _series(layout, _timed_rows(clock, layout.values, notes), notes)
        parts.append(Part(clock_columns, clock, layout, reader, series))

    blocks: list[Block] = []
    shape = "wide" if len(parts) == 1 else EACH_ITS_OWN
    true_times = _true_times([(p.clock, list(p.series.values())) for p in parts], zone, notes)
    for (clock_columns, _, layout, reader, series), times in zip(parts, true_times, strict=True):
        if options.tag_columns is None:
            _check_one_pass(times, series, layout.values)
        if layout.keys:
            shape = "long"
            for name, rows in series.items():
                tags = _long_tags(name, rows, layout.values, reader)
                named = zip(tags, layout.values, strict=False)  # several columns may make one tag
                units = {tag: reader.unit(column, rows) for (tag, _), column in named}
                own = times[rows]
                breaks = {tag: breaks_text(own, np.isnan(y)) for tag, y in tags}
                blocks.append(Block(own, tags, units, breaks))
        else:
            # A slice copies nothing.
            kept = slice(None) if len(series[""]) == len(times) else series[""]
            names = [_tag_name(c, clock_columns, len(parts) > 1) for c in layout.values]
            readings = [reader.read(c, kept, c.name) for c in layout.values]
            named_columns = list(zip(names, layout.values, strict=True))
            units = {n: reader.unit(c, kept) for n, c in named_columns}
            own = times[kept]
            breaks = {n: breaks_text(own, reader.refused(c, kept)) for n, c in named_columns}
            blocks.append(Block(own, list(zip(names, readings, strict=True)), units, breaks))
        reader.finish()
    return blocks, shape


def _sort_out(
    columns: list[Column], times: pd.Index, options: Options, notes: list[str]
) -> tuple[Layout, Reader]:
    """Give each column its role, and name those that have none."""
    by_name = {column.name: column for column in reversed(columns)}
    keys = None
    if options.tag_columns is not None:
        keys = [by_name[name] for name in options.tag_columns if name in by_name]
    value = by_name.get(options.value_column) if options.value_column else None
    chosen = [*(keys or ()), value]
    suspected = [c for c in quality_columns(columns, options.quality) if c not in chosen]
    details = [c for c in columns if suspected and DETAIL.fullmatch(c.name) and c not in suspected]
    rest = [c for c in columns if c not in suspected and c not in details]
    layout = find_layout(rest, times, keys, value)

    flags = [find_owners(c, columns, layout.values, is_long=bool(layout.keys)) for c in suspected]
    if options.quality.columns:
        for named in flags:
            named.owners = named.owners or list(layout.values)
    bad, ordinary = bad_readings(flags, [c.name for c in columns], options.quality, notes)
    if ordinary:
        rest = [c for c in columns if c in rest or c in ordinary]
        layout = find_layout(rest, times, keys, value)

    units = unit_columns([c for c in rest if c not in layout.keys], columns, layout.values)
    used = [*layout.keys, *layout.values, *units.values()]
    used += [column for column in suspected if column not in ordinary]
    left = [c for c in columns if c not in used and c.name]
    if words := [c.name for c in left if c.kind is Kind.TEXT and not layout.keys]:
        notes.append(f"left out as text: {', '.join(words)}")
    if unused := [c.name for c in left if c.name not in words]:
        notes.append(f"columns not used: {', '.join(unused)}")
    return layout, Reader(bad, units, notes)


def _timed_rows(clock: Clock, values: Sequence[Column], notes: list[str]) -> Mask:
    """Return which rows have a time. A footer may lack one, but a wrong one is an error."""
    timed = ~np.asarray(clock.times.isna())
    if timed.all() or not values:
        return timed
    valued = np.any([np.isfinite(column.numbers.values) for column in values], axis=0)
    lost, lines = np.flatnonzero(~timed & valued), values[0].lines
    for k in lost if clock.texts is not None else ():
        if re.match(r"\W*\d", clock.texts[k]) or not timed.any():
            raise ValueError(
                f"line {lines[k]}: cannot read the time {clock.texts[k]!r}; mend it, or give the "
                "pattern with --time-format, such as '%d.%m.%Y %H:%M'"
            )
    if len(lost) > max(valued.sum() / 3, 5):
        raise ValueError(
            f"line {lines[lost[0]]} and {len(lost) - 1} more have numbers but no time; fill in "
            "every row's time, or name the time column with --time"
        )
    if len(lost):
        notes.append(
            f"{len(lost)} rows with numbers but no time left out, the first on line "
            f"{lines[lost[0]]}"
        )
    return timed


def _series(layout: Layout, timed: Mask, notes: list[str]) -> dict[str, Indices]:
    """Return the rows of each series, by name. A wide table is one series without a name."""
    where = np.flatnonzero(timed)
    if not layout.keys:
        return {"": where}
    names = " and ".join(repr(key.name) for key in layout.keys)
    held = " and ".join(repr(value.name) for value in layout.values)
    notes.append(f"tags: {names}; readings: {held} (--tag-column and --value-column choose others)")
    series: dict[str, Indices] = {}
    codes = [key.labels.codes[where] for key in layout.keys]
    groups = pd.Series(where).groupby(codes, sort=False).indices.values()
    for rows in sorted((where[group] for group in groups), key=lambda rows: rows[0]):
        name = ".".join(filter(None, (key.labels[rows[0]] for key in layout.keys)))
        line = layout.keys[0].lines[rows[0]]
        if "\ufffd" in name:  # it would split one tag's readings in two
            raise ValueError(
                f"line {line}: the tag {name!r} has a damaged character; mend it, or give "
                "--encoding"
            )
        if name in series:
            raise ValueError(f"line {line}: two different tags are both called {name!r}")
        if not name and len(rows) > len(where) / 3:
            raise ValueError(
                f"line {line} and {len(rows) - 1} more have no tag; fill in every row's"
            )
        if not name:
            notes.append(f"{len(rows)} rows with no tag left out, the first on line {line}")
        elif not re.fullmatch(r"\$RT_\w+\$", name):  # WinCC's marks of a start or a stop
            series[name] = rows
    return series


def _true_times(
    clocks: Sequence[tuple[Clock, list[Indices]]], zone: str | None, notes: list[str]
) -> list[pd.Index]:
    """Undo daylight saving on each clock, given the rows of its series."""
    true, local = [clock.times for clock, _ in clocks], {}
    for i, (clock, series) in enumerate(clocks):
        if not isinstance(clock.times, pd.DatetimeIndex) or clock.times.tz is not None:
            continue
        if zone and clock.is_universal:
            true[i] = clock.times.tz_localize("UTC").tz_convert(zone)
        elif zone:
            true[i] = in_zone(clock.times, series, zone, notes)
        elif not clock.is_universal:
            local[i] = (clock.times, series)
    for i, times in zip(local, without_zone(list(local.values()), notes), strict=True):
        true[i] = times
    return true


def _unfolded(clock: Clock, zone: str | None) -> pd.Index:
    """Return the true times if the whole file is in their order, so that no hour comes twice."""
    if clock.times.is_monotonic_increasing and clock.times.is_unique:
        return clock.times
    rows = np.flatnonzero(~np.asarray(clock.times.isna()))
    try:
        (times,) = _true_times([(clock, [rows])], zone, notes=[])
    except ValueError:  # it is reported once the series are known
        return clock.times
    in_order = times[rows].is_monotonic_increasing or times[rows].is_monotonic_decreasing
    return times if in_order else clock.times


def _check_one_pass(times: pd.Index, series: dict[str, Indices], values: Sequence[Column]) -> None:
    """Refuse a series that goes through the same times again with other readings."""
    for rows in series.values():
        own = times[rows]
        if own.is_monotonic_increasing or own.is_monotonic_decreasing or own.is_unique:
            continue
        table = pd.DataFrame({j: column.numbers.values[rows] for j, column in enumerate(values)})
        clashes = np.flatnonzero(own.duplicated() & ~table.assign(time=own).duplicated().to_numpy())
        if len(clashes) >= max(2, len(rows) / 5):
            raise ValueError(
                f"line {values[0].lines[rows[clashes[0]]]}: the time {own[clashes[0]]} comes again "
                f"with another reading, as do {len(clashes) - 1} more. If these are other meters, "
                "give each a column or a tag; if the clock went back, give --time-zone; to average "
                "them, give --tag-column"
                + (" none" if "" in series else " with the column of tags")
            )


def _long_tags(
    name: str, rows: Indices, values: Sequence[Column], reader: Reader
) -> list[tuple[str, Array]]:
    """Return the readings in a series' rows: one tag, or one for each column of readings."""
    tags = [(f"{name}.{value.name}", reader.read(value, rows, name)) for value in values]
    if len(values) == 1 or all(VALUE.fullmatch(value.name) for value in values):
        # A database has a column for each type of number, of which a row fills one.
        readings = np.array([y for _, y in tags])
        lowest, highest = np.fmin.reduce(readings), np.fmax.reduce(readings)
        if np.array_equal(lowest, highest, equal_nan=True):
            return [(name, lowest)]
    return tags


def _tag_name(column: Column, clock: Sequence[Column], own_clock: bool) -> str:
    if not own_clock or not clock or clock[0].is_clock:
        return column.name
    if VALUE.fullmatch(column.name):
        return re.sub(r"(?i)[\W_]*(time(stamp)?|date)\W*$", "", clock[0].name) or column.name
    return re.sub(r"(?i)[\s_.:-]+value[xy]?$", "", column.name)


def tell_twins_apart(blocks: list[Block], notes: list[str]) -> None:
    """Drop a tag that merely repeats another, and number those that share only their name."""
    seen: dict[str, list[tuple[pd.Index, Array]]] = {}
    for block in blocks:
        kept = []
        for name, y in block.tags:
            twins = seen.setdefault(name, [])
            if not any(block.times.equals(t) and np.array_equal(y, x, True) for t, x in twins):
                twins.append((block.times, y))
                kept.append((name, y))
        block.tags = kept
    counts: Counter[str] = Counter()
    for block in blocks:
        for j, (name, y) in enumerate(block.tags):
            if len(seen[name]) > 1:
                counts[name] += 1
                block.tags[j] = (f"{name} (#{counts[name]})", y)
    for name, count in counts.items():
        notes.append(f"{count} different columns are called {name!r}: here {name} (#1), and so on")
