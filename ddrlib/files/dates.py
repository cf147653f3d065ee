"""Timestamps, as historians and spreadsheets spell them."""

from __future__ import annotations

import re
import unicodedata
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from tqdm import tqdm

ROWS_A_BATCH = 20_000

# Beginnings of the months' names, without accents: English, French, German, Spanish, Italian,
# Portuguese, Dutch and the Nordic languages.
MONTHS = (
    "jan ene gen",
    "feb fev",
    "mar mae mrz mrt maa",
    "apr avr abr",
    "may mai mag mei maj",
    "jun juin giu",
    "jul juil lug",
    "aug aou ago",
    "sep set",
    "oct okt ott out",
    "nov",
    "dec dez dic des",
)
ZONES = {"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "cest": 2, "mez": 1}
ZONES |= {"mesz": 2, "eet": 2, "eest": 3, "est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7}
ZONES |= {"mdt": -6, "pst": -8, "pdt": -7}

_WORD, _GAP = r"[^\W\d_]{3,10}\.?", r"(?:[-/ ]|[.,] ?| de )"
_DATE = (
    rf"(?:{_WORD},? )??(?P<a>\d{{1,4}}|{_WORD})(?P<gap>{_GAP})"
    rf"(?P<b>\d{{1,2}}|{_WORD})(?:st|nd|rd|th)?"
    rf"{_GAP}(?P<c>\d{{4}}|\d{{1,2}})"
)
_CLOCK = (
    r"(?P<h>\d{1,4})(?::|(?<=[ t]\d\d)\.)(?P<m>\d\d)(?:[:.](?P<s>\d\d(?:[.,:]\d+)?))?"
    r" ?(?P<half>[ap]\.? ?m\.?)? ?(?P<zone>[a-z]{1,4})? ?(?P<offset>[+-]\d\d?(?::?\d\d)?)?"
)
STAMP = re.compile(rf"^(?:{_DATE}(?:,? +|[t_-]|$))?(?:{_CLOCK})?$", re.IGNORECASE)
COMPACT = re.compile(r"^((?:19|20)\d\d)(\d\d)(\d\d)[Tt _](\d\d):?(\d\d):?(\d\d)")


def looks_like_time(text: str) -> bool:
    """Return whether text is a date, a time of day or both."""
    match = STAMP.match(_spelt_out(text))
    if not match or not (match["a"] or match["h"]):
        return False
    if match["a"] and not match["h"] and match["gap"] in ". ," and len(match["c"]) == 1:
        return False  # a version number, or numbers side by side
    return not match["a"] or all(_field(match[key]) > 0 for key in "ab") or match["a"] == "00"


def _spelt_out(text: str) -> str:
    text = re.sub("[年月]", "-", text).replace("日", "")
    return COMPACT.sub(r"\1-\2-\3 \4:\5:\6", text)


def _field(text: Any) -> float:
    """Return a date's field as a number, a month's name included; NaN if it is neither."""
    if not isinstance(text, str):
        return np.nan
    if text.isdigit():
        return float(text)
    word = unicodedata.normalize("NFKD", text.casefold()).encode("ascii", "ignore").decode()
    return next(
        (i + 1.0 for i, s in enumerate(MONTHS) if word.startswith(tuple(s.split()))), np.nan
    )


def parse_times(
    texts: Sequence[str], day_first: bool | None, time_format: str | None
) -> tuple[pd.Index, str]:
    """Return timestamps, or seconds for bare times of day, and a word on how they were read.

    Text that is no time becomes a missing value. Times with an offset are converted to UTC.
    """
    series = pd.Series(texts, dtype=object)
    if time_format:
        aware = "%z" in time_format or "%Z" in time_format
        return pd.DatetimeIndex(
            pd.to_datetime(series, format=time_format, errors="coerce", utc=aware)
        ), time_format
    if re.match(r"\d{4}-\d\d-\d\d", texts[0]):
        try:
            with warnings.catch_warnings():
                # On mixed offsets pandas 2 warns, where pandas 3 raises.
                warnings.simplefilter("error", FutureWarning)
                stamps = pd.DatetimeIndex(pd.to_datetime(series, format="ISO8601"))
            return stamps.tz_convert("UTC") if stamps.tz else stamps, "year first"
        except (ValueError, FutureWarning):
            pass  # a footer, mixed offsets or AM and PM: the general way copes

    parts = _parts(series)
    seconds = _seconds(parts)
    if parts["a"].isna().all():
        if seconds.max() < 86_400:  # a clock, which starts again at midnight
            midnights = (seconds.ffill().diff() < -43_200).cumsum()
            seconds = seconds + 86_400 * midnights
        return pd.Index(seconds), "times of day, as seconds"
    dates, order = _dates(parts, series, day_first)
    stamps = pd.DatetimeIndex(
        dates + pd.to_timedelta((seconds.where(parts["h"].notna(), 0) * 1e6).round(), "us")
    )
    hours = parts["zone"].dropna().str.casefold().map(ZONES).reindex(parts.index).astype(float)
    hours = parts["offset"].map(_offset_hours, na_action="ignore").astype(float).fillna(hours)
    if hours.notna().any():
        stamps = (stamps - pd.to_timedelta(hours.ffill().bfill().to_numpy(), "h")).tz_localize(
            "UTC"
        )
    return stamps, order


def _parts(texts: pd.Series) -> pd.DataFrame:
    """Cut timestamps into the fields of `STAMP`, which is the slowest stage of reading."""
    batches = []
    firsts = range(0, len(texts), ROWS_A_BATCH)
    for first in tqdm(firsts, "reading times", delay=1, leave=False, disable=None):
        batch = texts.iloc[first : first + ROWS_A_BATCH]
        tidy = batch.map(lambda text: " ".join(_spelt_out(text).split()))
        batches.append(tidy.str.extract(STAMP))
    return pd.concat(batches)


def _seconds(parts: pd.DataFrame) -> pd.Series:
    hour, minute = parts["h"].astype(float), parts["m"].astype(float)
    second = parts["s"].fillna("0").astype(str).str.replace("[,:]", ".", regex=True).astype(float)
    half = parts["half"].fillna(" ").astype(str).str[0].str.casefold()
    hour = hour.where(half == " ", hour % 12 + np.where(half == "p", 12, 0))
    possible = (minute < 60) & (second < 61) & (parts["a"].isna() | (hour <= 24))
    return (3600 * hour + 60 * minute + second).where(possible)


def _offset_hours(text: str) -> float:
    digits = text[1:].replace(":", "")
    hours = int(digits) if len(digits) <= 2 else int(digits[:-2]) + int(digits[-2:]) / 60
    return -hours if text[0] == "-" else hours


def _dates(parts: pd.DataFrame, texts: pd.Series, day_first: bool | None) -> tuple[pd.Series, str]:
    a, b, c = (
        parts[key].map({x: _field(x) for x in parts[key].dropna().unique()}).astype(float)
        for key in "abc"
    )
    named_a, named_b = (parts[key].fillna("0").astype(str).str.isdigit().eq(False) for key in "ab")
    year_first = a > 99
    open_order = a.notna() & ~year_first & ~named_a & ~named_b
    kinds = [field[open_order].nunique() for field in (a, b, c)]
    if (c[open_order] < 100).all() and kinds[0] == 1 and kinds[1] < kinds[2]:
        raise ValueError(
            f"dates like {texts[open_order].iloc[0]!r} seem to start with a two-digit year; give "
            "their pattern with --time-format, such as '%y-%m-%d %H:%M'"
        )
    if day_first is None and open_order.any():
        if (a[open_order] > 12).any() or (b[open_order] > 12).any():
            day_first = bool((a[open_order] > 12).sum() >= (b[open_order] > 12).sum())
        elif (a == b)[open_order].all() or parts["gap"][open_order].str.startswith(".").all():
            day_first = True  # either way is the same, or the dots say so
        else:
            example = texts[open_order & (a != b)].iloc[0]
            raise ValueError(
                f"the date {example!r} may have the day or the month first; say which with "
                "--day-first or --month-first (day_first= in Python)"
            )
    month_first = named_a | (open_order & (not day_first))
    year = c.where(~year_first, a)
    year = year.where(year > 99, year + np.where(year < 69, 2000, 1900))
    day = c.where(year_first, b.where(month_first, a))
    fields = pd.DataFrame({"year": year, "month": a.where(month_first, b), "day": day})
    order = (
        "year first" if year_first.any() else "month first" if month_first.any() else "day first"
    )
    return pd.to_datetime(fields, errors="coerce"), order
