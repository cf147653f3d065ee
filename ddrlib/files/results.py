"""Writing reconciled values as CSV."""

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
