"""The times at which a tag's readings went bad, which a table's NaN cannot tell from no entry.

A value that was logged on change stands until the next one, but not past a bad one. The times
travel in the table's ``attrs`` as text, since pandas copies and compares those at every step.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from ddrlib.checks import Array, Indices, Mask


def breaks_text(times: pd.Index, refused: Mask) -> str:
    """Return the times of a tag's `refused` entries, without those that follow another."""
    if not refused.any():
        return ""
    inside = np.zeros(len(refused), bool)  # the file may run forward or backward in time
    inside[1:-1] = refused[:-2] & refused[2:]
    return " ".join(map(repr, _numbers(times[refused & ~inside]).tolist()))


def break_rows(data: pd.DataFrame, column: str | None) -> Indices:
    """Return the rows of a table from `read_table` at which a column's readings went bad."""
    times = np.array(data.attrs.get("breaks", {}).get(column, "").split(), float)
    if not len(times):
        return np.zeros(0, int)
    rows = np.searchsorted(_numbers(data.index), times, "right") - 1
    rows = rows[rows >= 0]
    return rows[data[column].isna().to_numpy()[rows]]


def _numbers(times: pd.Index) -> Array:
    if isinstance(times, pd.DatetimeIndex):
        return np.asarray(times.as_unit("us").astype("int64"), float)
    return np.asarray(times if pd.api.types.is_numeric_dtype(times) else [], float)
