"""``python -m book``: gather the pages, run Sphinx on them, and check the site."""

import shutil
import sys
from pathlib import Path

from book.build import build
from book.errors import BookError
from book.gather import gather

ROOT = Path(__file__).resolve().parents[1]
WORK, SITE = ROOT / "build" / "book-work", ROOT / "build" / "book"


def main() -> int:
    """Build the book, and return the exit status."""
    for folder in (WORK, SITE):  # Sphinx does not repeat the warnings of a page that it has cached
        if folder.exists():
            shutil.rmtree(folder)
    try:
        gather(ROOT, WORK / "source")
        build(WORK / "source", SITE, private=[ROOT, Path(sys.prefix)])
    except BookError as error:
        print(f"The book failed: {error}", file=sys.stderr)
        return 1
    print(f"The book is at {SITE.relative_to(ROOT) / 'index.html'}")
    return 0


if __name__ == "__main__":
    sys.exit(main())
