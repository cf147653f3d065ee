"""Opening a file by what it holds, whatever its name says."""

from __future__ import annotations

import bz2
import contextlib
import gzip
import lzma
import re
import tempfile
import zipfile
import zlib
from pathlib import Path
from typing import IO, Any

from tqdm import tqdm

from ddrlib.files.columns import Source
from ddrlib.files.delimited import read_delimited
from ddrlib.files.text import MAX_BYTES

PACKERS: dict[bytes, tuple[str, Any]] = {
    b"\x1f\x8b": ("gzip", gzip.open),
    b"BZh9": ("bzip2", bz2.open),
    b"\xfd7zXZ": ("xz", lzma.open),
}


def read_source(
    path: Path, *, time: str | None, decimal: str | None, encoding: str | None, sheet: str | None
) -> Source:
    """Return the columns of a file of any type."""
    with contextlib.ExitStack() as stack:
        packing, packed = _open_packed(path, stack)
        if packed is not None:
            unpacked = Path(stack.enter_context(tempfile.TemporaryDirectory())) / path.stem
            _unpack(packed, unpacked, packing)
            path = unpacked

        # The readers are imported when needed, as their libraries are slow to load.
        start = _start(path)
        if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
            from ddrlib.files.workbook import read_workbook

            source = read_workbook(path, sheet, decimal)
        elif start.startswith(b"PAR1") and path.suffix.casefold() not in (".csv", ".txt"):
            from ddrlib.files.parquet import read_parquet

            source = read_parquet(path, decimal)
        elif re.match(rb"MATLAB \d\.\d MAT", start) or path.suffix.casefold() == ".mat":
            from ddrlib.files.matlab import read_matlab

            source = read_matlab(path, time)
        else:
            source = read_delimited(path, encoding, decimal)
    if packing:
        source.form = f"{packing}, {source.form}"
    return source


def _start(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(20)


def _open_packed(path: Path, stack: contextlib.ExitStack) -> tuple[str, IO[bytes] | None]:
    """Return how a file is compressed, and its contents; nothing if it is not, or is a workbook."""
    start = _start(path)
    for signature, (name, opener) in PACKERS.items():
        if start.startswith(signature):
            return name, stack.enter_context(opener(path))
    if not (start.startswith(b"PK") and zipfile.is_zipfile(path)):
        return "", None
    try:
        archive = stack.enter_context(zipfile.ZipFile(path))
        names = [n for n in archive.namelist() if not (n.endswith("/") or "__MACOSX/" in n)]
        if {"[Content_Types].xml", "content.xml"} & set(names):
            return "", None
        if len(names) != 1:
            raise ValueError(f"it is an archive of {len(names)} files; unpack the one to read")
        return "zip", stack.enter_context(archive.open(names[0]))
    except (zipfile.BadZipFile, RuntimeError, OSError) as error:
        raise ValueError(f"the archive is damaged or locked ({error})") from None


def _unpack(packed: IO[bytes], path: Path, packing: str) -> None:
    bar = tqdm(desc="unpacking", unit="B", unit_scale=True, delay=1, leave=False, disable=None)
    with bar, path.open("wb") as file:
        while file.tell() <= MAX_BYTES:
            try:
                block = packed.read(1 << 22)
            except (EOFError, OSError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
                raise ValueError(f"this {packing} file is damaged or cut short ({error})") from None
            if not block:
                return
            bar.update(file.write(block))
    raise ValueError(f"unpacked, it is over the limit of {MAX_BYTES / 1e9:g} GB; split it")
