"""A sheet of a workbook."""

from __future__ import annotations

import itertools
import warnings
import zipfile
import zlib
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, BinaryIO

import openpyxl
import python_calamine

from ddrlib.checks import check_known
from ddrlib.files.cells import Kind, kind
from ddrlib.files.columns import Source, settle_decimal_marks
from ddrlib.files.header import HEAD, find_header
from ddrlib.files.rows import Gatherer, Row
from ddrlib.files.text import MAX_BYTES, showing_progress

DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, KeyError, OSError, SyntaxError)


class Xlsx:
    """An .xlsx workbook. openpyxl reads it row by row, and can tell a formula from a blank."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self._book = self._open(data_only=False)
        self.visible = {page.title: page.sheet_state == "visible" for page in self._book.worksheets}
        self.uncomputed: Counter[int] = Counter()  # by column, formulas with no saved value

    def rows(self, sheet: str) -> Iterator[Row]:
        """Yield a sheet's rows, with each formula's saved value in its place."""
        self.uncomputed.clear()
        saved: Iterator[Row] | None = None  # a second pass, which only formulas need
        for line, row in self._rows(self._book, sheet):
            formulas = [j for j, cell in enumerate(row) if _is_formula(cell)]
            if formulas:
                saved = saved or self._rows(self._open(data_only=True), sheet)
                row = next(cells for number, cells in saved if number == line)
                self.uncomputed.update(j for j in formulas if row[j] is None)
            yield line, row

    def _open(self, *, data_only: bool) -> Any:
        with warnings.catch_warnings(), showing_progress(self._file, "opening") as file:
            warnings.simplefilter("ignore")  # about styles and extensions, which hold no data
            return openpyxl.load_workbook(file, read_only=True, data_only=data_only)

    @staticmethod
    def _rows(book: Any, sheet: str) -> Iterator[Row]:
        book[sheet].reset_dimensions()  # some programs write the size wrongly
        return enumerate(book[sheet].iter_rows(values_only=True), start=1)


class OtherWorkbook:
    """An .xls, .xlsb or .ods workbook."""

    def __init__(self, file: BinaryIO) -> None:
        self._book = python_calamine.CalamineWorkbook.from_filelike(file)
        self.visible = {
            page.name: page.visible == python_calamine.SheetVisibleEnum.Visible
            for page in self._book.sheets_metadata
            if page.typ == python_calamine.SheetTypeEnum.WorkSheet
        }
        self.uncomputed: Counter[int] = Counter()

    def rows(self, sheet: str) -> Iterator[Row]:
        """Yield a sheet's rows."""
        rows = self._book.get_sheet_by_name(sheet).to_python(skip_empty_area=False)
        return enumerate(rows, start=1)


def read_workbook(path: Path, sheet: str | None, decimal: str | None) -> Source:
    """Read the sheet of this name, or else the visible one with most numbers at its top."""
    with path.open("rb") as file:
        try:
            is_xlsx = _is_xlsx(file)
            file.seek(0)
            book = Xlsx(file) if is_xlsx else OtherWorkbook(file)
            return _read_sheet(book, sheet, decimal)
        except python_calamine.PasswordError:
            raise ValueError("the workbook has a password; save it without one") from None
        except (*DAMAGE, python_calamine.CalamineError) as error:
            raise ValueError(f"it is no workbook, or is damaged or locked ({error})") from None


def _is_xlsx(file: BinaryIO) -> bool:
    if file.read(2) != b"PK":
        return False
    members = zipfile.ZipFile(file).infolist()
    if max((member.file_size for member in members), default=0) > MAX_BYTES:
        raise ValueError(f"unpacked, a sheet is over the limit of {MAX_BYTES / 1e9:g} GB; split it")
    return not any(member.filename in ("xl/workbook.bin", "content.xml") for member in members)


def _read_sheet(book: Xlsx | OtherWorkbook, sheet: str | None, decimal: str | None) -> Source:
    def merit(name: str) -> tuple[bool, int]:
        head = itertools.islice(book.rows(name), HEAD)
        return book.visible[name], sum(kind(c) is Kind.NUMBER for _, row in head for c in row)

    if not book.visible:
        raise ValueError("the workbook has no sheet of cells")
    chosen = sheet or max(book.visible, key=merit)
    check_known([chosen], book.visible, "sheet")
    rows = book.rows(chosen)
    head = list(itertools.islice(rows, HEAD))
    header = find_header([row for _, row in head])
    gatherer = Gatherer(header)
    gatherer.add_rows(itertools.chain(head[header.start :], rows))
    columns, notes = gatherer.finish()
    notes += settle_decimal_marks(columns, decimal, "")

    for j, count in sorted(book.uncomputed.items()):
        if j < len(columns):
            notes.append(
                f"{columns[j].name or f'column {j + 1}'}: {count} formulas have no saved value, "
                "and count as missing; to compute them, open the workbook and save it again"
            )
    others: Sequence[str] = [repr(name) for name in book.visible if name != chosen]
    if others:
        notes.append(f"other sheets, which --sheet chooses: {', '.join(others)}")
    return Source([columns], f"workbook, sheet {chosen!r}", notes)


def _is_formula(cell: Any) -> bool:
    return cell.startswith("=") if isinstance(cell, str) else hasattr(cell, "ref")
