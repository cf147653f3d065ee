"""The first stage, which matches a table to a model: its tags to columns, and its unit of time."""

from __future__ import annotations

import contextlib
import difflib
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from types import MappingProxyType
from typing import NamedTuple

import numpy as np
import pandas as pd

from ddrlib.checks import Array, Mask, check_known, column_values, sample_times, unknown_name
from ddrlib.files.breaks import break_rows
from ddrlib.files.clock import SECONDS, time_unit
from ddrlib.files.header import UNIT
from ddrlib.files.model_file import ModelFile, is_dynamic
from ddrlib.files.readings import spelling
from ddrlib.models.equations import Equations
from ddrlib.models.transfer import TransferModel
from ddrlib.workflow.holding import hold_values

NAMED = 20  # variables in a note
COMPARED = 200_000  # pairs of names, the most in a search for misspellings


class Readings(NamedTuple):
    """A record in the model's terms."""

    table: pd.DataFrame  # indexed by the model's time, with a column for each of its tags
    values: Array  # the table's own memory
    index: pd.Index  # its rows, as the user's data has them
    read: list[str]  # the tags that the data should have
    empty: list[str]  # those of them that have no reading at all
    notes: list[str]
    units: Mapping[str, str]  # of the tags that name one
    held: Mask | None = None  # the values that only repeat one logged earlier
    deadbands: Mapping[str, float] = MappingProxyType({})  # of the tags that have such values

    @contextlib.contextmanager
    def without(self, hidden: Mask) -> Iterator[None]:
        """Blank some readings for a while. A long record has no room for a copy."""
        kept = self.values[hidden]
        self.values[hidden] = np.nan
        try:
            yield
        finally:
            self.values[hidden] = kept


def prepare(data: pd.DataFrame, file: ModelFile, data_time_unit: str | None) -> Readings:
    """Pick the model's tags from a table, and note those that cannot be used."""
    model, notes = file.model, list(data.attrs.get("notes", []))
    inputs = list(model.inputs) if isinstance(model, TransferModel) else []
    dynamic = is_dynamic(model)
    read = list(dict.fromkeys([*file.sigma, *inputs]))
    sample_times(data.iloc[:1000], matter=dynamic)
    unit = file.time_unit if dynamic else None
    t, values = in_model_terms(data, file.tags, read, unit, data_time_unit, file.columns)
    table = pd.DataFrame(values, t, list(file.tags), copy=False)
    if own := data_time_unit or data.attrs.get("time_unit"):
        check_known([time_unit(own) or own], SECONDS, "unit of time")
        table.index.name = own  # totals need it, even where the balances do not

    finder = _Columns(data.columns)
    columns = {tag: finder.find(file.columns.get(tag, tag)) for tag in file.tags}
    unread = set(model.variables if isinstance(model, Equations) else file.tags) - set(read)
    unused = [tag for tag in file.tags if tag in unread and columns[tag]]
    if unused:
        notes.append(f"in the data but not in [sigma], so taken as unmeasured: {', '.join(unused)}")
    if isinstance(model, Equations):
        notes += _unmeasured(model, read)
    is_empty = {tag: np.isnan(values[:, j]).all() for j, tag in enumerate(file.tags)}
    empty = [tag for tag in read if is_empty[tag]]
    if set(empty) & set(inputs) or set(file.sigma) <= set(empty):
        raise ValueError(f"the data have no readings of {', '.join(empty)}")
    if empty:
        notes.append(f"no readings at all, so taken as unmeasured: {', '.join(empty)}")
    units = _units(file, columns, data.attrs.get("units", {}), notes)
    # Inputs are held anyway.
    meters = [tag for tag in read if not is_empty[tag] and tag not in inputs]
    breaks = {tag: break_rows(data, columns[tag]) for tag in meters}
    held, deadbands = hold_values(t, values, file, meters, breaks, notes)
    return Readings(table, values, data.index, read, empty, notes, units, held, deadbands)


def _unmeasured(model: Equations, measured: Sequence[str]) -> list[str]:
    """Name the variables that only formulas mention, since any of them may be a misspelling."""
    declared = {*measured, *model.streams, *model.states}
    names = [name for name in model.variables if name not in declared]
    names.sort(key=lambda name: name in model.assays)  # the model itself has spelt those
    formulas = [*model.balances.values(), *model.derivatives.values(), *model.derived.values()]
    uses = Counter(name for formula in formulas for name in formula.names)
    # A name that was meant lacks the use that its misspelling has.
    meant = [*model.constants, *model.parameters, *model.derived, *measured, *model.states]
    folded = {name.casefold(): name for name in sorted(meant, key=lambda name: -uses[name])}
    doubtful = [name for name in names if uses[name] == 1 and name not in model.assays]
    hints = {}
    for name in doubtful[: COMPARED // len(folded)]:
        if nearest := _misspelt(name.casefold(), folded):
            hints[name] = f" (did you mean {folded[nearest]}?)"
    names.sort(key=lambda name: name not in hints)
    listed = ", ".join(name + hints.get(name, "") for name in names[:NAMED])
    more = f" and {len(names) - NAMED} more" if len(names) > NAMED else ""
    return [f"without a sigma or a value, so unmeasured: {listed}{more}"] if names else []


def _misspelt(name: str, others: Mapping[str, str]) -> str | None:
    """Return the name of which this may be a slip. T10, T11 and F10 are meant to differ."""
    if name in others:
        return name
    letters = re.sub(r"\d", "0", name)
    for other in difflib.get_close_matches(name, others, n=5, cutoff=0.75):
        if other[0] == name[0] and re.sub(r"\d", "0", other) != letters:
            return other
    return None


def _units(
    file: ModelFile, columns: Mapping[str, str | None], found: Mapping[str, str], notes: list[str]
) -> dict[str, str]:
    """Return each tag's unit: the model file's, or else the one that its column names."""
    units = {}
    for tag, column in columns.items():
        brackets = re.search(r"\S\s*[(\[]\s*([^#\s].*?)\s*[)\]]$", str(column or ""))
        in_name = brackets[1] if brackets else ""
        if in_name in tag and not UNIT.fullmatch(in_name):  # as in "Pump (north)"
            in_name = ""
        in_data = found.get(column or "", "") or in_name
        if unit := file.units.get(tag, in_data):
            units[tag] = unit
        if in_data and spelling(in_data) != spelling(unit):
            notes.append(
                f"{tag} is in {unit} by [tags], but in {in_data} by the data; nothing is converted"
            )
    return units


class _Columns:
    """A table's columns, by their own names, by their loose ones, and by those without a unit."""

    def __init__(self, columns: Iterable[str]) -> None:
        self._exact = set(columns)
        self._loose: dict[str, list[str]] = {}
        self._bare: dict[str, list[str]] = {}
        for name in columns:
            self._loose.setdefault(_loose(name), []).append(name)
            self._bare.setdefault(re.sub(r" ?[(\[].*[)\]]$", "", _loose(name)), []).append(name)

    def find(self, tag: str) -> str | None:
        """Return the column that a tag means: itself, or the only one alike."""
        if tag in self._exact:
            return tag
        for alike in (self._loose, self._bare):
            if len(found := alike.get(_loose(tag), [])) == 1:
                return found[0]
        return None


def _loose(name: object) -> str:
    return re.sub(r"[\s_]+", " ", unicodedata.normalize("NFKC", str(name)).casefold()).strip()


def columns_for(tags: Sequence[str], data: pd.DataFrame) -> list[str]:
    """Return the column of each tag, or raise an error that suggests the nearest."""
    columns = list(data.columns)
    found = list(map(_Columns(columns).find, tags))
    counts = Counter(found)
    for tag, column in zip(tags, found, strict=True):
        if column is None:
            twins = [c for c in columns if re.fullmatch(rf"{re.escape(tag)} \(#\d+\)", str(c))]
            if twins:
                raise ValueError(
                    f"{len(twins)} different columns are called {tag!r}; rename one, or ask for "
                    f"{twins[0]!r}"
                )
            raise ValueError(unknown_name(tag, columns, "tag, which the data do not have:"))
        if counts[column] > 1:
            raise ValueError(f"two tags of the model both mean the column {column!r}")
    return [column for column in found if column is not None]


def in_model_terms(
    data: pd.DataFrame,
    tags: Sequence[str],
    read: Sequence[str],
    unit: str | None,
    data_unit: str | None,
    columns: Mapping[str, str] | None = None,
) -> tuple[Array, Array]:
    """Return the times in `unit`, and a column for each tag, empty unless it is `read`."""
    t = sample_times(data, matter=False)
    if unit:
        if not pd.api.types.is_numeric_dtype(data.index):
            own: str | None = "s"
        elif data_unit:
            own = time_unit(data_unit) or data_unit
        else:
            own = data.attrs.get("time_unit") or time_unit(str(data.index.name or ""))
        if own is None:
            raise ValueError(
                f"the model counts time in {unit!r}, but the time column does not name its unit; "
                "give it with --data-time-unit (data_time_unit= in Python)"
            )
        check_known([own], SECONDS, "unit of time")
        t = t * (SECONDS[own] / SECONDS[unit])
    values = np.full((len(t), len(tags)), np.nan, order="F")
    wanted = [(columns or {}).get(tag, tag) for tag in read]
    found, position = columns_for(wanted, data), {tag: j for j, tag in enumerate(tags)}
    # A long record has no room for a second copy, and a wide one no time for a call a column.
    at_once = max(1_000_000 // len(t), 1)
    for first in range(0, len(read), at_once):
        part = slice(first, first + at_once)
        values[:, [position[tag] for tag in read[part]]] = column_values(data, found[part])
    return t, values
