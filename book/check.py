"""Check the built site itself, since Sphinx does not look into raw HTML or style sheets."""

import re
from collections.abc import Iterator, Mapping, Sequence
from html.parser import HTMLParser
from pathlib import Path
from urllib.parse import unquote, urlsplit


class Page(HTMLParser):
    """The anchors of a page, the links that a reader may follow, and the files that it loads."""

    def __init__(self, text: str) -> None:
        super().__init__()
        self.anchors = {"", "top"}  # every browser knows these two
        self.links: set[str] = set()
        self.loads: set[str] = set()
        self.feed(text)

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        """Note the anchor and the address that a tag holds."""
        for name, value in attrs:
            if value is None:
                continue
            if name == "id":
                self.anchors.add(value)
            elif name == "href" and tag == "a":
                self.links.add(value)
            elif name in ("href", "src"):
                self.loads.add(value)


def faults(site: Path, private: Sequence[Path] = ()) -> list[str]:
    """Return each broken link or anchor, each load from a host, and each private path shown."""
    site = site.resolve()
    files = sorted(path for path in site.rglob("*") if path.is_file())
    pages = {path: Page(path.read_text("utf-8")) for path in files if path.suffix == ".html"}
    return [
        f"{path.relative_to(site).as_posix()}: {fault}"
        for path in files
        for fault in [*_address_faults(path, site, pages), *_shown(path, private)]
    ]


def _address_faults(path: Path, site: Path, pages: Mapping[Path, Page]) -> Iterator[str]:
    links, loads = set(), set()
    if path in pages:
        links, loads = pages[path].links, pages[path].loads
    elif path.suffix == ".css":
        loads = set(re.findall(r"""url\(\s*["']?([^"')]+)""", path.read_text("utf-8")))

    for address in sorted(links | loads):
        url = urlsplit(address)
        if url.scheme or url.netloc:
            if address in loads and url.scheme != "data":
                yield f"loads {address} from outside"
            continue
        target = (path.parent / unquote(url.path)).resolve() if url.path else path
        if not target.is_file() or not target.is_relative_to(site):
            yield f"{address} leads to no file"
        elif target in pages and unquote(url.fragment) not in pages[target].anchors:
            yield f"{address} leads to no anchor"


def _shown(path: Path, private: Sequence[Path]) -> Iterator[str]:
    content = path.read_bytes()
    for folder in private:
        # A folder as short as /book is also the end of innocent paths, such as docs/book.
        whole = rb"(?<![\w.])" + re.escape(f"{folder.as_posix()}/".encode())
        if folder.as_posix().encode() in content and re.search(whole, content):
            yield f"shows the path {folder}"
