"""A scorecard's rows, the rule that judges them, and the check for drift."""

from __future__ import annotations

import csv
import io
import math
from collections.abc import Iterable, Iterator, Sequence
from decimal import Decimal
from pathlib import Path
from typing import NamedTuple

VERDICTS = ("matches", "close", "differs", "fitted", "erratum", "no data", "holds", "fails")


class Row(NamedTuple):
    """One line of scorecard.csv, as text."""

    source: str
    item: str
    quantity: str
    paper: str
    ours: str
    low: str
    high: str
    verdict: str
    note: str


def verdict(paper: str, ours: str, low: str = "", high: str = "") -> str:
    """Judge our number against the printed one.

    It matches if it rounds to the printed digits or the printed value lies in our band. Otherwise
    it is close if within 10 %, and differs if not.
    """
    printed, miss = float(paper), abs(float(ours) - float(paper))
    in_band = bool(low and high) and float(low) <= printed <= float(high)
    if in_band or miss <= 0.5 * last_digit(paper) * (1 + 1e-9):
        return "matches"
    return "close" if miss <= 0.1 * abs(printed) else "differs"


def last_digit(paper: str) -> float:
    """Return the place value of a printed number's last digit."""
    return 10.0 ** int(Decimal(paper).as_tuple().exponent)


def like(paper: str, value: float, extra_digits: int = 0) -> str:
    """Write `value` to the printed number's decimal place, or a few places further."""
    decimals = max(extra_digits - round(math.log10(last_digit(paper))), 0)
    return f"{round(value, decimals) + 0.0:.{decimals}f}"  # adding zero turns -0.0 into 0.0


def drifts(committed: Iterable[Row], rows: Iterable[Row]) -> Iterator[str]:
    """Describe each finding that has flipped, and each reproduced number that has clearly moved.

    A move is clear if it exceeds 5 % of the printed value, one printed digit and half the band.
    That is wide of any rounding between machines, and a row on the 10 % edge cannot flake.
    """
    now = {(row.source, row.item, row.quantity): row for row in rows}
    for old in committed:
        new = now.get((old.source, old.item, old.quantity))
        if new is None:
            continue
        name = f"{old.item}, {old.quantity}"
        if old.verdict in ("holds", "fails") and new.verdict != old.verdict:
            yield f"{name}: was '{old.verdict}', now '{new.verdict}'"
        elif old.verdict in ("matches", "close") and new.ours:
            half_band = (float(old.high) - float(old.low)) / 2 if old.low else 0.0
            allowed = max(0.05 * abs(float(old.paper)), last_digit(old.paper), half_band)
            if not abs(float(new.ours) - float(old.ours)) <= allowed:
                yield f"{name}: was {old.ours}, now {new.ours} (the paper prints {old.paper})"


def read_lines(path: Path) -> list[list[str]]:
    """Return the lines below a CSV file's header, or none if there is no such file."""
    if not path.is_file():
        return []
    with path.open(newline="", encoding="utf-8-sig") as file:
        return [line for line in csv.reader(file) if line][1:]


def read_rows(path: Path) -> list[Row]:
    """Return the rows of a scorecard file."""
    lines = read_lines(path)
    if any(len(line) != len(Row._fields) for line in lines):
        raise ValueError(
            f"{path} is not a scorecard: it needs the columns {', '.join(Row._fields)}"
        )
    return [Row(*line) for line in lines]


def csv_text(header: Sequence[str], lines: Iterable[Sequence[str]]) -> str:
    """Return a CSV file's text, the same on every platform."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([header, *lines])
    return text.getvalue()
