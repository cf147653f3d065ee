"""Dress an output of the card for the book: an anchor, marked verdicts, and folded notes."""

import re

from book.places import KINDS, Place
from ddrlib.reproduce.verdict import VERDICTS

VERDICT = "|".join(VERDICTS)
# Ours, the paper's in brackets, and the verdict. A span keeps 1.8e-3 from breaking at its hyphen.
TABLE_CELL = re.compile(rf"(?<=\| )([^ |]*?) ?(\([^|]+\)) \*({VERDICT})\*(?= \|)")


def dressed(place: Place) -> str:
    """Return the output as MyST Markdown."""
    text, classes = place.text, f"result result-{place.kind}"
    if place.kind == "finding":
        text = KINDS["finding"].sub(r"{verdict}`\1` *\2*\n\n", text, count=1)
        classes += " " + place.text.split("**")[1].lower()
    elif place.kind == "summary":
        address = f"../scorecard.html?chapter={place.chapter.number}"
        text += f'\n\n<p><a href="{address}">Every row of this chapter</a></p>'
    else:
        text = TABLE_CELL.sub(r"<span>\1</span> <span>\2</span> {verdict}`\3`", text)
        text = re.sub(rf"(?<=\| )({VERDICT})(?= \|)", r"{verdict}`\1`", text)
        text = _with_notes_folded(text)
    return f":::{{container}} {classes}\n:name: {place.anchor}\n\n{text}\n:::"


def _with_notes_folded(text: str) -> str:
    shown, _, notes = text.rpartition("\n\n")
    if not notes.startswith("1. "):
        return text
    return (
        f"{shown}\n\n<details><summary>Notes on these verdicts</summary>\n\n{notes}\n\n</details>"
    )
