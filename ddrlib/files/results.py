"""Writing reconciled values as CSV, and smaller tables as CSV or as a workbook."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
from tqdm import tqdm

from ddrlib.atomic import replacing
from ddrlib.checks import Array, Indices, name_list
from ddrlib.numerics.record import FLAG_WORDS, Record

CELLS_A_BATCH = 300_000
SHEET_ROWS = 1_048_576
POWERS = np.array([float(10**k) for k in range(301)])


def write_results(path: Path, index: pd.Index, names: Sequence[str], record: Record) -> None:
    """Write the time, then each variable's estimate, standard deviation and flag."""
    header = [
        str(index.name or "time"),
        *(name + end for name in names for end in ("", "_sd", "_flag")),
    ]
    name_list(header, "the columns to write; rename that tag")
    first_line = io.StringIO()
    csv.writer(first_line, lineterminator="\n").writerow(map(_as_text, header))
    # Spreadsheets take a file for UTF-8 only if it starts with the mark, which ASCII does not need.
    encoding = "utf-8" if "".join(header).isascii() else "utf-8-sig"
    words = pa.array([word or None for word in FLAG_WORDS], pa.string())
    has_fractions = isinstance(index, pd.DatetimeIndex) and bool(index.microsecond.any())
    options = pyarrow.csv.WriteOptions(include_header=False, quoting_style="none")
    batch = CELLS_A_BATCH // len(header) + 1
    with replacing(path) as partial, partial.open("wb") as file:
        file.write(first_line.getvalue().encode(encoding))
        for first in tqdm(
            range(0, len(index), batch), "writing", delay=1, leave=False, disable=None
        ):
            rows = slice(first, first + batch)
            estimates, sds = record.estimate[rows].T, record.sd[rows].T
            estimates, sds = _rounded(estimates, _digits(estimates, sds)), _rounded(sds, digits=4)
            cells = [_time_texts(index[rows], has_fractions)]
            for estimate, sd, flags in zip(estimates, sds, record.flags[rows].T, strict=True):
                cells.append(pa.array(estimate, from_pandas=True))  # NaN leaves its cell empty
                cells.append(pa.array(sd, from_pandas=True))
                cells.append(words.take(flags))
            pyarrow.csv.write_csv(pa.table(cells, header), file, options)


def check_table_path(path: Path) -> None:
    """Refuse a name that `write_table` has no format for."""
    if path.suffix.casefold() not in (".csv", ".xlsx"):
        raise ValueError(f"{path}: this table is written as CSV or xlsx, so name it .csv or .xlsx")


def write_table(path: Path, table: pd.DataFrame, sheet: str) -> None:
    """Write a table's columns as CSV, or as a workbook with this one sheet. Text stays text."""
    check_table_path(path)
    is_workbook = path.suffix.casefold() == ".xlsx"
    if is_workbook and len(table) >= SHEET_ROWS:
        raise ValueError(f"{path}: {len(table):,} rows are too many for a sheet; name it .csv")
    columns = [_cells(table[name], is_workbook) for name in table]
    rows = [list(table.columns), *zip(*columns, strict=True)]
    with replacing(path) as partial:
        if is_workbook:
            _write_workbook(partial, rows, sheet)
        else:
            text = io.StringIO()
            csv.writer(text).writerows(rows)  # its own line ending has both \r and \n quoted
            content = text.getvalue()
            partial.write_bytes(content.encode("utf-8" if content.isascii() else "utf-8-sig"))


def _cells(column: pd.Series, is_workbook: bool) -> list[Any]:
    """Return a column as numbers, text, times and None, in the forms that the file can hold."""
    if column.dtype == bool:
        return column.tolist()
    if pd.api.types.is_numeric_dtype(column):
        return [float(f"{x:.15g}") + 0.0 if np.isfinite(x) else None for x in column]
    if pd.api.types.is_datetime64_any_dtype(column):
        times = pd.DatetimeIndex(column)
        if is_workbook and times.tz is None:  # a workbook's times have no zone, so those are text
            return list(times.to_pydatetime())
        return _time_texts(times, bool(times.microsecond.any())).to_pylist()
    if pd.api.types.infer_dtype(column) != "string":  # other kinds of time
        return [str(x) for x in column]
    return [text if is_workbook else _as_text(text) for text in column]


def _write_workbook(path: Path, rows: Sequence[Sequence[Any]], title: str) -> None:
    import openpyxl  # slow to import
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.utils import get_column_letter

    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet(title)
    sheet.freeze_panes = "A2"
    for j, column in enumerate(zip(*rows[:200], strict=True), start=1):
        width = max(len(str(value)) for value in column)  # too narrow a column shows ###
        sheet.column_dimensions[get_column_letter(j)].width = min(width + 2, 60)

    def cell(value: Any) -> Any:
        if not isinstance(value, str) or (value[:1].isalpha() and _escaped(value) == value):
            return value
        if not value:
            return None
        text = WriteOnlyCell(sheet, _escaped(value))
        text.data_type = "s"  # or else "=A1" is a formula, and "#N/A" an error
        if _as_text(value) != value:
            text.quotePrefix = True  # and so it stays when the cell is edited
        return text

    with path.open("wb") as file:
        for row in rows:
            sheet.append([cell(value) for value in row])
        book.save(file)


def _escaped(text: str) -> str:
    """Write what XML cannot hold as a workbook does, as in _x0007_."""
    unfit = r"[\x00-\x08\x0b-\x1f\ufffe\uffff]|_(?=x[0-9A-Fa-f]{4}_)"
    return re.sub(unfit, lambda found: f"_x{ord(found[0]):04X}_", text)


def _digits(estimate: Array, sd: Array) -> Indices:
    """Return ten significant digits, or more where a large offset would use them up."""
    with np.errstate(all="ignore"):
        needed = np.ceil(np.log10(np.abs(estimate) / sd)) + 3
    return np.where(needed > 10, np.minimum(needed, 15), 10).astype(int)


def _rounded(x: Array, digits: int | Indices) -> Array:
    """Round to significant digits. Arrow then writes no more of them."""
    x = np.ascontiguousarray(x)
    size = np.where(np.isfinite(x) & (x != 0), np.abs(x), 1.0)
    decimals = np.clip(digits - 1 - np.floor(np.log10(size)).astype(int), -300, 300)
    # Only whole powers of ten are exact, so multiply or divide as the case may be.
    up, down = POWERS[np.maximum(decimals, 0)], POWERS[np.maximum(-decimals, 0)]
    return np.round(x * up / down) * down / up + 0.0  # and never write -0


def _time_texts(index: pd.Index, has_fractions: bool) -> Any:
    if not isinstance(index, pd.DatetimeIndex):
        return pa.array([f"{t:.15g}" for t in index], pa.string())
    if index.tz is not None:
        fine = "microseconds" if has_fractions else "seconds"
        return pa.array([t.isoformat(" ", fine) for t in index.to_pydatetime()], pa.string())
    return pa.array(index.to_numpy().astype("M8[us]" if has_fractions else "M8[s]"))


def _as_text(name: str) -> str:
    """Keep a spreadsheet from taking a name for a formula, a number or a date."""
    return (
        f"'{name}"
        if re.match(r"\s*[=+\-@]|[\t\r]|[\d\s.,:/eE-]*\d$", name) and name[0] not in "eE"
        else name
    )
