"""One meter's readings: without those of bad quality, and all in one unit."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from ddrlib.checks import Array, Indices, Mask
from ddrlib.files.cells import Kind
from ddrlib.files.columns import Column
from ddrlib.files.header import UNIT
from ddrlib.files.numerals import ON_OFF
from ddrlib.files.owners import owners_of, unnumbered

PREFIXES = {"G": 1e9, "M": 1e6, "k": 1e3, "": 1.0, "m": 1e-3, "μ": 1e-6}
PREFIXED = re.compile(r"([GMkmμ]?)((?:W|Wh|VA|var|V|A|Pa|barg?|g|J|Hz|l|L|m)(?:/\w+)?)")
UNIT_COLUMN = re.compile(
    r"(.*[\W_])?(eng(ineering)?)?(units?(abbreviation)?|uom|eu|einheit|unité|unidad|eenheid)", re.I
)


def holds_units(column: Column) -> bool:
    """Return whether a column's cells look like units, which a plant's Unit 1 and Unit 2 do not."""
    if column.kind is not Kind.TEXT:
        return False
    cells = [cell for cell in column.labels.categories if cell]
    like_units = [bool(UNIT.fullmatch(cell) or PREFIXED.fullmatch(cell)) for cell in cells]
    if UNIT_COLUMN.fullmatch(unnumbered(column.name)):
        return sum(like_units) > len(cells) / 2 or len(cells) == 1
    return all(len(cell) > 1 and PREFIXED.fullmatch(cell) for cell in cells)


def unit_columns(
    candidates: Sequence[Column], columns: Sequence[Column], values: Sequence[Column]
) -> dict[Column, Column]:
    """Return the column of units of each column of readings that has one."""
    units: dict[Column, Column] = {}
    for column in candidates:
        is_named = column.kind is Kind.TEXT and UNIT_COLUMN.fullmatch(unnumbered(column.name))
        if column not in values and (is_named or holds_units(column)):
            for owner in values if len(values) == 1 else owners_of(column, columns, values):
                units.setdefault(owner, column)
    return units


class Reader:
    """Takes readings from columns, and counts what it leaves out."""

    def __init__(
        self, bad: Mapping[Column, Mask], units: Mapping[Column, Column], notes: list[str]
    ) -> None:
        self._bad, self._units, self._notes = bad, units, notes
        self._condemned: dict[Column, Counter[str]] = {}
        self._unread: dict[Column, Counter[str]] = {}

    def read(self, column: Column, rows: Indices | slice, name: str) -> Array:
        """Return the readings in these rows, which are those of the meter `name`."""
        values, words, units = column.numbers
        y = values[rows]
        bad = self._bad[column][rows] if column in self._bad else np.zeros(len(y), bool)
        if bad.any():
            self._condemned.setdefault(column, Counter())[name] += int(np.isfinite(y[bad]).sum())
            y = np.where(bad, np.nan, y)
        if column in self._units:
            y = self._in_one_unit(y, self._units[column].labels[rows], name, declared=True)
        if words is not None and units is not None:
            y = self._in_one_unit(y, units[rows], name, declared=False)
            unread = words[rows][np.isnan(y) & ~bad].dropna()
            self._unread.setdefault(column, Counter()).update(unread)
        return y if y.flags.writeable else y.copy()  # Arrow's own memory cannot be edited

    def refused(self, column: Column, rows: Indices | slice) -> Mask:
        """Mark the cells that hold a reading of bad quality, or text in place of one."""
        values, words, _ = column.numbers
        y = values[rows]
        refused = (
            self._bad[column][rows] & ~np.isnan(y)
            if column in self._bad
            else np.zeros(len(y), bool)
        )
        return refused if words is None else refused | (np.isnan(y) & (words.codes[rows] >= 0))

    def unit(self, column: Column, rows: Indices | slice) -> str:
        """Return the unit that `read` gives these rows in, if the file names one."""
        values, _, after_numbers = column.numbers
        units = self._units[column].labels if column in self._units else after_numbers
        if units is not None:
            codes = units.codes[rows][np.isfinite(values[rows])]
            usual = np.bincount(codes + 1, minlength=1).argmax() - 1
            unit = "" if usual < 0 else str(units.categories[usual])
            if unit and (column in self._units or UNIT.fullmatch(unit) or PREFIXED.fullmatch(unit)):
                return unit
        return re.sub(r"^[(\[](.*)[)\]]$|^-+$", r"\1", column.unit)

    def finish(self) -> None:
        """Note what was left out."""
        for column, counts in self._condemned.items():
            note = f"{column.name}: {counts.total()} readings of bad quality count as missing"
            if column.name not in counts:
                note += f" ({', '.join(f'{n} of {tag}' for tag, n in (+counts).most_common(3))})"
            if counts.total():
                self._notes.append(note)
        for column, unread in self._unread.items():
            if unread:
                common = ", ".join(f"{n} {text[:40]!r}" for text, n in unread.most_common(3))
                self._notes.append(
                    f"{column.name}: {unread.total()} cells of text count as missing ({common})"
                )

    def _in_one_unit(self, y: Array, units: pd.Categorical, name: str, *, declared: bool) -> Array:
        """Convert units that differ by a prefix, and refuse other mixtures.

        Unless a column of units has `declared` them, the words after numbers may be a status.
        """
        read = np.isfinite(y)
        codes, counts = np.unique(units.codes[read], return_counts=True)
        names = ["" if code < 0 else units.categories[code] for code in codes]
        found = Counter(dict(zip(names, counts.tolist(), strict=True)))
        if len(found) < 2:
            return y
        y = y.copy()
        if found.pop(ON_OFF, 0) and not np.isin(y[read], (0, 1)).all():
            y[units == ON_OFF] = np.nan  # among readings, "Off" is a status
        bare = found.pop("", 0)
        if not found:
            return y

        usual, usual_count = found.most_common(1)[0]
        if bare > usual_count and not declared:
            for unit in found:
                if unit in (*PREFIXES, "K", "Mil", "Bil"):
                    raise _mixed(name, "none", unit)
                if not (len(found) == 1 and UNIT.fullmatch(unit)):
                    y[units == unit] = np.nan
            return y
        for unit, count in found.items():
            ours, theirs = PREFIXED.fullmatch(usual), PREFIXED.fullmatch(unit)
            if unit == usual:
                continue
            if ours and theirs and ours[2] == theirs[2]:
                y[units == unit] *= PREFIXES[theirs[1]] / PREFIXES[ours[1]]
                self._notes.append(f"{name}: {count} readings in {unit} converted to {usual}")
            elif spelling(unit) != spelling(usual):
                raise _mixed(name, usual, unit)
        return y


def spelling(unit: str) -> str:
    """Return what is left of a unit once m³/h and M^3/H are the same."""
    return re.sub(r"[\s^.]", "", unicodedata.normalize("NFKC", unit).casefold())


def _mixed(name: str, usual: str, other: str) -> ValueError:
    return ValueError(
        f"{name!r} has mixed units ({usual} and {other}); export it in one unit, or as bare numbers"
    )
