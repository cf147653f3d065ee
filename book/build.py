"""Run Sphinx on the gathered pages. Any warning is an error."""

from collections.abc import Sequence
from pathlib import Path

from sphinx.cmd.build import build_main

from book.check import faults
from book.errors import BookError


def build(source: Path, site: Path, private: Sequence[Path] = ()) -> None:
    """Write the site for the pages in `source`. No path in `private` may show in it."""
    options = ["--quiet", "--fail-on-warning", "--conf-dir", str(Path(__file__).parent)]
    options += ["--doctree-dir", str(source.parent / "doctrees")]
    if build_main([*options, str(source), str(site)]) != 0:
        raise BookError("see Sphinx's messages above. They name copies: mend the originals.")
    if found := faults(site, private):
        raise BookError("\n  ".join(["the site has these faults:", *found]))
