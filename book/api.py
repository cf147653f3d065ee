"""What the API reference says of a name beside its docstring: its group, paper and chapters."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from book.chapters import Chapter
from book.citations import Citation, Work, citations
from book.errors import BookError
from book.released import Released, released

# By the folder of ddrlib in which a name is defined.
GROUPS = {
    "models": "Models",
    "estimators": "Estimators",
    "loop": "Control loops and experiments",
    "plants": "Plants",
    "files": "Your own data",
    "workflow": "Your own data",
    "plots": "Plots and scoring",
    "reproduce": "Plots and scoring",
}


@dataclass(frozen=True)
class Entry:
    """A released name, with its links."""

    item: Released
    cites: list[Citation]  # what its docstring cites
    explained: list[Chapter]  # the chapters that reproduce that
    used: list[Chapter]  # the other chapters that call it


def reference(chapters: Sequence[Chapter], works: list[Work]) -> dict[str, list[Entry]]:
    """Return the entries, by group."""
    groups: dict[str, list[Entry]] = {title: [] for title in GROUPS.values()}
    for item in released():
        folder = item.home.split(".")[1]
        if folder not in GROUPS:
            raise BookError(f"book/api.py has no group for {item.name}, from ddrlib/{folder}")
        groups[GROUPS[folder]].append(_entry(item, chapters, works))
    return groups


def _entry(item: Released, chapters: Sequence[Chapter], works: list[Work]) -> Entry:
    cites = citations(item.doc, works)
    prefix = {"ddrlib": r"\bddr(lib)?\.", "ddrlib.plants": r"\bplants\."}.get(item.module, r"\b")
    using = [c for c in chapters if re.search(rf"{prefix}{item.name}\b", c.code)]
    explained = []
    for citation in cites:
        # Chapters 0 and 12 share a source, and then the one that uses the name is meant.
        sharing = [chapter for chapter in chapters if chapter.citation == citation]
        explained += [chapter for chapter in sharing if chapter in using] or sharing[-1:]
    return Entry(item, cites, explained, [c for c in using if c not in explained])
