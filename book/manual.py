"""The manual's pages, in the order of the README's table."""

import re
from pathlib import Path


def manual_pages(root: Path) -> list[str]:
    """Return the path of each page in docs/. Any that the table leaves out come last."""
    readme = (root / "README.md").read_text("utf-8")
    rows = "\n".join(line for line in readme.splitlines() if line.startswith("|"))
    listed = re.findall(r"\]\((docs/[^)#]+\.md)\)", rows)
    present = sorted(path.relative_to(root).as_posix() for path in (root / "docs").rglob("*.md"))
    return [page for page in dict.fromkeys([*listed, *present]) if page in present]
