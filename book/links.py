"""Make links that were written for a git host or for Jupyter work in the book."""

import posixpath
import re
from collections.abc import Collection
from pathlib import Path
from urllib.parse import unquote, urlsplit

from book.errors import BookError

# Files that the book shows in a form of its own.
REPLACED = {
    "figures/scorecard.csv": "scorecard.md",
    "figures/README.md": "gallery.md",
    "figures": "gallery.md",
}
# Code is matched too, so that what looks like a link inside it is passed over.
CODE_OR_LINK = re.compile(r"(?P<ticks>`+).*?(?P=ticks)|(?<=\]\()(?P<address>[^()\s]+)(?=\))", re.S)


class Links:
    """Rewrites links, and remembers the images, files and folders that they lead to.

    `pages` are the paths from `root` of the notebooks and Markdown files that the book renders.
    """

    def __init__(self, root: Path, pages: Collection[str]) -> None:
        self.root, self.pages = root, pages
        self.images: set[str] = set()
        self.files: set[str] = set()

    def rewritten(self, text: str, page: str) -> str:
        """Return a page's Markdown with each relative link led to its target in the book."""

        def replace(match: re.Match[str]) -> str:
            return self._address(match["address"], page) if match["address"] else match[0]

        return CODE_OR_LINK.sub(replace, text)

    def _address(self, address: str, page: str) -> str:
        url = urlsplit(address)
        if url.scheme:
            return address
        # Jupyter's anchors keep a heading's capitals and punctuation. A git host's and ours do not.
        anchor = re.sub(r"[^\w-]", "", unquote(url.fragment).lower())
        suffix = f"#{anchor}" if anchor else ""
        if not url.path:
            return suffix

        path = posixpath.normpath(posixpath.join(posixpath.dirname(page), unquote(url.path)))
        if path.startswith(("..", "/")) or not (self.root / path).exists():
            raise BookError(f"{page} links to {address}, which is not in the project")
        if path == "figures/README.md" and anchor:
            return suffix  # its headings are sources, which the gallery has as labels
        if path in REPLACED:
            return f"/{REPLACED[path]}{suffix}"
        if path in self.pages:
            return f"/{path}{suffix}"
        if path.endswith((".png", ".svg", ".jpg")):
            self.images.add(path)
            return f"/{path}"
        self.files.add(path)
        return f"/{file_page(path)}"


def file_page(path: str) -> str:
    """Return the page that shows a file or a folder of the project."""
    return f"files/{path}.md"
