"""The manual's pages, in the order of the README's tables."""

import re
from pathlib import Path


def manual_pages(root: Path) -> dict[str, list[str]]:
    """Return the path of each page in docs/, by the first heading of the table that lists it."""
    readme = (root / "README.md").read_text("utf-8")
    left = sorted(path.relative_to(root).as_posix() for path in (root / "docs").rglob("*.md"))
    parts: dict[str, list[str]] = {}
    for table in re.findall(r"(?:^\|.*\n?)+", readme, re.MULTILINE):
        title = table.split("|")[1].strip()
        for page in re.findall(r"\]\((docs/[^)#]+\.md)\)", table):
            if page in left:
                parts.setdefault(title, []).append(page)
                left.remove(page)
    if left:
        parts["Other pages"] = left
    return parts
