"""Opening a text file in whatever encoding it was saved."""

from __future__ import annotations

import codecs
import re
from contextlib import AbstractContextManager
from pathlib import Path
from typing import IO

import charset_normalizer
from tqdm import tqdm

MAX_BYTES = 2_000_000_000
MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
# Code pages in which whole words lie outside ASCII. The Latin ones cannot be told apart.
OTHER_SCRIPTS = ["cp1251", "cp1253", "cp1255", "cp1256", "gb18030", "cp932", "cp949", "cp950"]


def check_file(path: Path, limit: int = MAX_BYTES) -> None:
    """Raise a plain error unless `path` is a file with something in it, and not too much."""
    if not path.is_file():
        raise FileNotFoundError(
            f"{path}: " + ("that is a folder" if path.is_dir() else "no such file")
        )
    if not 0 < (size := path.stat().st_size) <= limit:
        cause = f"it has {size / 1e6:,.0f} MB, and the limit is {limit / 1e6:,.0f}; split it"
        raise ValueError(f"{path}: {cause if size else 'the file is empty'}")


def showing_progress(file: IO[bytes], what: str) -> AbstractContextManager[IO[bytes]]:
    """Return `file` with a progress bar, for a library that reads much of it in one call."""
    return tqdm.wrapattr(file, "read", desc=what, delay=1, leave=False, disable=None)


def detect_encoding(path: Path) -> tuple[str, bool]:
    """Return a file's encoding, and whether that is a guess."""
    with path.open("rb") as file:
        block = file.read(1 << 20)
        for mark, encoding in MARKS:
            if block.startswith(mark):
                return encoding, False
        if block[:2000].count(0) > len(block[:2000]) / 4:
            return "utf-16-le" if block[1:2000:2].count(0) > block[:2000:2].count(
                0
            ) else "utf-16-be", False
        if len(re.findall(rb"[\x00-\x08\x0e-\x19]", block[:2000])) > 20:
            raise ValueError("it is not a text file; save it as CSV, .xlsx or Parquet")
        decoder = codecs.getincrementaldecoder("utf-8")()
        try:
            while block:
                decoder.decode(block)
                block = file.read(1 << 20)
        except UnicodeDecodeError:
            return _code_page(block), True
    return "utf-8", False


def _code_page(block: bytes) -> str:
    sample = b"\n".join([line for line in block.splitlines() if not line.isascii()][:200])
    if re.search("[^\x00-\x7f\ufffd]", text := sample.decode("utf-8", "replace")) and (
        2 * text.count("\ufffd") < len(re.findall("[^\x00-\x7f]", text))
    ):
        return "utf-8"  # with a stray byte
    matches = charset_normalizer.from_bytes(sample, cp_isolation=OTHER_SCRIPTS)
    if re.search(rb"[\x80-\xff]{4}", sample) and (best := matches.best()):
        return best.encoding
    return "cp1252"
