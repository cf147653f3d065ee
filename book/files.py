"""Pages for the data files, source files and folders that the text links to."""

from pathlib import Path

from book.templates import render

LANGUAGES = {".py": "python", ".toml": "toml", ".yml": "yaml", ".cff": "yaml"}
LINES = 600  # of a longer file, the page shows only the start


def downloads(root: Path, path: str) -> list[str]:
    """Return the file at a path from `root`, or those in the folder there."""
    target = root / path
    found = sorted(target.rglob("*")) if target.is_dir() else [target]
    return [
        file.relative_to(root).as_posix()
        for file in found
        if file.is_file() and not {"__pycache__", ".ipynb_checkpoints"} & set(file.parts)
    ]


def page_for(root: Path, path: str) -> str:
    """Return a page that offers the downloads, and shows a text file's content."""
    target = root / path
    try:
        lines = target.read_text("utf-8").splitlines() if target.is_file() else []
    except UnicodeDecodeError:
        lines = []
    return render(
        "file.md",
        path=path,
        downloads=downloads(root, path),
        language=LANGUAGES.get(target.suffix, "text"),
        shown=lines[:LINES],
        total=len(lines),
    )
