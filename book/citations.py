"""The four sources: their entries in CITATION.cff, and where a text cites one."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

# Such as "chapter IV", "annex B" or "chapters VI and VII".
PARTS = re.compile(r"\b([Cc]hapter|[Aa]nnex)s?\s+([A-Z]+(?:\s+and\s+[IVX]+)?)\b")


@dataclass(frozen=True)
class Work:
    """A reference of CITATION.cff."""

    entry: dict[str, Any]

    @property
    def surnames(self) -> list[str]:
        """The authors' family names."""
        return [author["family-names"] for author in self.entry["authors"]]

    @property
    def anchor(self) -> str:
        """Its label on the page of sources."""
        return f"{self.surnames[0].lower()}-{self.entry['year']}"

    @property
    def short(self) -> str:
        """Such as "Tian et al. 2006"."""
        many = len(self.surnames) > 2
        authors = f"{self.surnames[0]} et al." if many else " and ".join(self.surnames)
        return f"{authors} {self.entry['year']}"

    def parts_cited(self, text: str) -> list[str]:
        """Return the chapters and annexes of this work that a text cites; "" for the whole."""
        cited = re.search(rf"\b{self.surnames[0]}\b[^()]{{0,60}}\(?{self.entry['year']}", text)
        if not cited:
            return []
        if self.entry["type"] != "thesis":
            return [""]
        parts = [
            f"{kind.lower()} {number}"
            for kind, numbers in PARTS.findall(text, cited.start())
            for number in re.findall(r"[A-Z]+", numbers)
        ]
        return [*dict.fromkeys(parts)] or [""]


@dataclass(frozen=True)
class Citation:
    """A work, or one chapter or annex of it."""

    work: Work
    part: str

    def __str__(self) -> str:
        return f"{self.work.short}, {self.part}" if self.part else self.work.short


def read_citation(root: Path) -> dict[str, Any]:
    """Return CITATION.cff, which describes the project itself."""
    return yaml.safe_load((root / "CITATION.cff").read_text("utf-8"))


def read_works(root: Path) -> list[Work]:
    """Return the sources."""
    return [Work(entry) for entry in read_citation(root)["references"]]


def citations(text: str, works: list[Work]) -> list[Citation]:
    """Return what a text cites, by first author and year."""
    return [Citation(work, part) for work in works for part in work.parts_cited(text)]
