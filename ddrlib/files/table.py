"""Reading a historian's or a spreadsheet's export, as it is."""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from ddrlib.checks import check_known
from ddrlib.files import columns
from ddrlib.files.clock import TimeOptions, time_unit
from ddrlib.files.columns import Source
from ddrlib.files.formats import read_source
from ddrlib.files.quality import QualityOptions, quality_columns
from ddrlib.files.shapes import EACH_ITS_OWN, Block, Options, tell_twins_apart, to_blocks
from ddrlib.files.text import check_file
from ddrlib.files.zones import check_zone


def read_table(
    path: str | os.PathLike[str],
    *,
    time: str | None = None,
    day_first: bool | None = None,
    time_format: str | None = None,
    time_zone: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    tag_column: str | Sequence[str] | None = None,
    value_column: str | None = None,
    quality_column: str | Sequence[str] | None = None,
    quality: str | None = None,
) -> pd.DataFrame:
    """Read a text, workbook, MATLAB or Parquet file into a table with a column for each tag.

    The file may be wide, long, or have a time column for each tag, with titles, units, comments
    and footers. Status text and readings of bad quality become NaN. Rows are sorted by time, and
    a meter's repeated times are averaged. The options are needed only when an error or a note
    asks for one.

    Parameters
    ----------
    path : str or Path
    time : str, optional
        The name of the time column.
    day_first : bool, optional
        Whether 01/02/2024 is in February.
    time_format : str, optional
        A `datetime.strptime` pattern, or "number" to keep numbers that look like Unix time or a
        spreadsheet's day numbers.
    time_zone : str, optional
        The zone of local timestamps, such as "Europe/Berlin", to undo daylight saving.
    decimal : {".", ","}, optional
    encoding : str, optional
    sheet : str, optional
        A workbook's sheet; by default, the one with most numbers.
    tag_column : str or sequence of str, optional
        The columns of a long table that tell its meters apart, or "none" for a wide table.
    value_column : str, optional
        The column of a long table that holds the readings.
    quality_column : str or sequence of str, optional
        The columns that hold their quality.
    quality : str, optional
        What the quality codes mean: "opc-da", "opc-hda", "opc-ua", "aveva", "ip21", "pi",
        "ignition", "wincc", "phd", "zero-good" or "zero-bad"; or "none" to ignore them.

    Returns
    -------
    DataFrame
        Indexed by time, or by row number if there is none. ``attrs["notes"]`` lists what was read
        and how, and ``attrs["time_unit"]`` is the unit that a numeric time column names, or None.
        ``attrs["units"]`` has the tags' units, from a row or a column of units or from the cells.
        ``attrs["breaks"]`` tells `reconcile` when readings went bad, so that it holds none then.

    Raises
    ------
    ValueError
        If the file cannot be read, or can be read in two ways. The message says where and why.
    """
    path = Path(path)
    check_file(path)
    if decimal not in (None, ".", ","):
        raise ValueError(f"the decimal mark must be '.' or ',', not {decimal!r}")
    if time_zone:
        check_zone(time_zone)
    tag_columns = None if tag_column is None else _listed(tag_column)
    options = Options(
        TimeOptions(time, day_first, time_format, time_zone),
        QualityOptions.of(quality, _listed(quality_column or ())),
        [] if tag_columns == ["none"] else tag_columns,
        value_column,
    )
    try:
        source = read_source(path, time=time, decimal=decimal, encoding=encoding, sheet=sheet)
        _check_options(source, options)
        units = {column.name: column.unit for table in source.tables for column in table}
        blocks, shape, notes = _take_blocks(source, options)
        table = _join(blocks, notes)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    named = {tag: unit for block in blocks for tag, unit in block.units.items() if unit}
    breaks = {tag: text for block in blocks for tag, text in block.breaks.items() if text}
    del blocks
    pa.default_memory_pool().release_unused()  # the file's text, which Arrow would hold on to
    if source.guessed_encoding and not "".join(table.columns).isascii():
        notes.append("the encoding is a guess; if names look wrong, give --encoding")
    summary = f"{path.name}: {len(table)} rows of {table.shape[1]} tags ({source.form}, {shape})"
    name = str(table.index.name)
    table.attrs = {
        "notes": list(dict.fromkeys([summary, *notes, *source.notes])),
        "time_unit": time_unit(f"{name} {units.get(name, '')}"),
        "units": {tag: unit for tag, unit in named.items() if tag in table},
        "breaks": breaks,
    }
    return table


def _listed(names: str | Sequence[str]) -> list[str]:
    return [names] if isinstance(names, str) else list(names)


def _check_options(source: Source, options: Options) -> None:
    """Refuse an option that names no column, or would have no effect."""
    every = [column for table in source.tables for column in table]
    named: dict[str, Sequence[str | None]] = {
        "time column": [options.time.column],
        "tag column": options.tag_columns or [],
        "value column": [options.value_column],
        "quality column": options.quality.columns,
    }
    for role, names in named.items():
        check_known([name for name in names if name is not None], [c.name for c in every], role)
    given = [name for names in named.values() for name in names if name is not None]
    for name in given:
        if given.count(name) > 1:
            raise ValueError(f"the column {name!r} is named for two roles")
    if options.quality.scheme not in (None, "none") and not quality_columns(every, options.quality):
        raise ValueError("no column is named like a quality; say which it is with --quality-column")


def _take_blocks(source: Source, options: Options) -> tuple[list[Block], str, list[str]]:
    """Empty a source into tags with their times. Also return its shape, and notes."""
    blocks: list[Block] = []
    notes: list[str] = []
    several, shape = len(source.tables) > 1, ""
    while source.tables:
        found, shape = to_blocks(source.tables.pop(0), options, notes)
        blocks += [block for block in found if block.tags and len(block.times)]
    tell_twins_apart(blocks, notes)
    return [block for block in blocks if block.tags], EACH_ITS_OWN if several else shape, notes


def _kind_of_time(times: pd.Index) -> str:
    if not isinstance(times, pd.DatetimeIndex):
        return "numbers"
    return "local timestamps" if times.tz is None else "timestamps with a zone"


def _join(blocks: list[Block], notes: list[str]) -> pd.DataFrame:
    if not blocks:
        raise ValueError("it has no column of numbers beside the time")
    if len({_kind_of_time(block.times) for block in blocks}) > 1:
        raise ValueError("its time columns are of different kinds; choose one with --time")
    tables, repeated = [], 0
    for block in blocks:
        index = block.times
        table = pd.DataFrame(dict(block.tags), index, copy=False)
        if not index.is_monotonic_increasing:
            table = table.sort_index(kind="stable")
            notes.append("rows sorted by time")
        if not index.is_unique:
            repeated += index.duplicated().sum()
            table = table.groupby(level=0).mean()
        tables.append(table)
    if repeated:
        notes.append(f"{repeated} repeated times averaged")
    table = tables[0] if len(tables) == 1 else _align(tables, notes)
    if isinstance(table.index, pd.DatetimeIndex):
        table.index = table.index.as_unit("us")
    return table


def _scan(waits: np.ndarray) -> float:
    """Return how often a tag was read. One that is logged on change skips most of its scans."""
    short, usual = np.quantile(waits, 0.05, method="lower"), np.median(waits)
    return float(short if short <= usual / 2 else usual)


def _align(tables: list[pd.DataFrame], notes: list[str]) -> pd.DataFrame:
    """Put tags on one clock. Times that differ by mere jitter share a row, at the first of them."""
    clock = tables[0].index.append([table.index for table in tables[1:]]).unique().sort_values()

    def numeric(index: pd.Index) -> np.ndarray:
        since = index - clock[0]
        return np.asarray(since.total_seconds() if isinstance(index, pd.DatetimeIndex) else since)

    t, own = numeric(clock), [numeric(table.index) for table in tables]
    jitter = min((_scan(np.diff(times)) for times in own if len(times) > 1), default=0) / 4
    starts = np.r_[True, np.diff(t) > jitter]
    row = np.cumsum(starts) - 1
    # Where near times form a chain, or hold one tag twice, they are not one scan.
    loose = np.bincount(row, t - t[starts][row] > 2 * jitter) > 0
    for times in own:
        loose |= np.bincount(row[np.searchsorted(t, times)], minlength=len(loose)) > 1
    starts |= loose[row]
    if not starts.all():
        unit = " s" if isinstance(clock, pd.DatetimeIndex) else ""
        notes.append(f"readings less than {jitter:g}{unit} apart in time share a row")
    row, names = np.cumsum(starts) - 1, [name for table in tables for name in table.columns]
    if starts.sum() * len(names) > columns.MAX_CELLS:
        raise ValueError(
            f"on one clock it would have more than {columns.MAX_CELLS:,} cells; export fewer "
            "tags, or a shorter time"
        )
    values, first = np.full((starts.sum(), len(names)), np.nan), 0
    for table, times in zip(tables, own, strict=True):
        values[row[np.searchsorted(t, times)], first : first + table.shape[1]] = table
        first += table.shape[1]
    return pd.DataFrame(
        values,
        clock[starts].rename("time" if len({t.index.name for t in tables}) > 1 else clock.name),
        names,
        copy=False,
    )
