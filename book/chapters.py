"""The notebooks, as the book's chapters."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import nbformat

from book.citations import Citation, Work, citations
from book.errors import BookError
from ddrlib.reproduce.published import Published
from ddrlib.reproduce.verdict import read_lines


@dataclass(frozen=True)
class Chapter:
    """A committed notebook, and what it reproduces."""

    page: str  # its path from the project's root, without the suffix
    notebook: Any
    source: str  # its folder in figures/ and its name in the scorecard, or ""
    citation: Citation | None
    captions: dict[str, str]  # by the name of a file in that folder

    @property
    def title(self) -> str:
        """The first heading, such as "0. Start here"."""
        return self.notebook.cells[0].source.partition("\n")[0].lstrip("# ")

    @property
    def number(self) -> str:
        """The number that the title starts with."""
        return self.title.partition(".")[0]

    @property
    def code(self) -> str:
        """The text of all its code cells."""
        return "\n".join(cell.source for cell in self.notebook.cells if cell.cell_type == "code")


def read_chapters(root: Path, works: list[Work]) -> list[Chapter]:
    """Return the chapters, in reading order."""
    return [_read(path, root, works) for path in sorted((root / "notebooks").glob("*.ipynb"))]


def _read(path: Path, root: Path, works: list[Work]) -> Chapter:
    page, notebook = f"notebooks/{path.stem}", nbformat.read(path, as_version=4)
    sources = notebook.metadata.get("ddr", {}).get("sources", [])
    if not sources:
        return Chapter(page, notebook, "", None, {})
    if len(sources) > 1:
        raise BookError(f"{path.name} has several sources, so its figures' numbers would clash")
    source = sources[0]
    cited = citations(Published(source).citation, works)
    if not cited:
        raise BookError(f"CITATION.cff lacks the work that data/published/{source}/text.csv cites")
    captions = dict(read_lines(root / "figures" / source / "captions.csv"))
    return Chapter(page, notebook, source, cited[0], captions)
