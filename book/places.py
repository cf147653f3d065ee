"""Find the output in which a chapter shows each row of the scorecard.

The rules read what `ddrlib.report.Scorecard` writes, and not the code that calls it, so a call may
stand in a loop or in a function.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from docutils.nodes import make_id

from book.chapters import Chapter
from book.errors import BookError
from ddrlib.reproduce.markdown import row_grid
from ddrlib.reproduce.verdict import FINDINGS, Row

# How each kind of output starts.
KINDS = {
    "table": re.compile(r"\*\*(Table \d+)\. "),
    "finding": re.compile(r"\*\*(Holds|Fails)\*\* \(\*([a-z ]+)\*\): "),
    "summary": re.compile(r"\*\*(Scorecard): "),
    "numbers": re.compile(r"\*\*(.+):\*\* \d+ .*\n\n\| quantity \|"),
}


@dataclass(frozen=True)
class Place:
    """An output of a chapter's card."""

    chapter: Chapter
    position: tuple[int, int]  # the cell, and the output within it
    kind: str
    text: str
    anchor: str


def card_outputs(chapter: Chapter) -> Iterator[Place]:
    """Yield the tables, numbers, findings and summary that a chapter's card shows."""
    taken: list[str] = []
    for i, cell in enumerate(chapter.notebook.cells):
        for j, output in enumerate(cell.get("outputs", [])):
            text = output.get("data", {}).get("text/markdown", "")
            for kind, pattern in KINDS.items():
                if start := pattern.match(text):
                    name = {"table": start[1], "numbers": f"in {start[1]}"}.get(kind, kind)
                    anchor = make_id(f"chapter {chapter.number} {name}")
                    taken.append(anchor)
                    if kind in ("finding", "numbers") or taken.count(anchor) > 1:
                        anchor += f"-{taken.count(anchor)}"
                    yield Place(chapter, (i, j), kind, text, anchor)
                    break


def locate(rows: Sequence[Row], chapters: Sequence[Chapter]) -> dict[Row, Place]:
    """Return each row's place, in the chapters' order. A row that has none is an error."""
    places: dict[Row, Place] = {}
    for chapter in chapters:
        for place in card_outputs(chapter):
            # Of two outputs that show a row, the later one wrote it.
            places |= {r: place for r in rows if r.source == chapter.source and _shows(place, r)}
    if lost := [f"{r.source}, {r.item}, {r.quantity}" for r in rows if r not in places]:
        heading = "no chapter shows these rows of figures/scorecard.csv; run `ddr reproduce`:"
        raise BookError("\n  ".join([heading, *lost]))
    order = [chapter.page for chapter in chapters]
    in_order = sorted(rows, key=lambda row: order.index(places[row].chapter.page))
    return {row: places[row] for row in in_order}


def _shows(place: Place, row: Row) -> bool:
    text = place.text
    if row.verdict in FINDINGS:
        heading = f"**{row.verdict.capitalize()}** (*{row.evidence}*):"
        return text.startswith(f"{heading} {row.paper} ({row.ours}).")
    if text.startswith(f"**{row.item}:** "):
        return row_grid([row]).splitlines()[-1] in text.splitlines()
    if text.startswith(f"**{row.item}. "):
        unchecked = row.verdict == "no data" and "printed numbers can be checked" in text
        return unchecked or f"({row.paper}) *{row.verdict}*" in text
    return False
