"""Rearrange a chapter's cells for reading: fold the scoring, and lift out figures and results."""

import copy
import json
import re
from collections.abc import Sequence
from typing import Any

from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook

from book.calls import SCORING, card_calls, only_files_a_figure
from book.chapters import Chapter
from book.figures import Figure
from book.links import Links
from book.places import card_outputs
from book.results import dressed


def for_reading(chapter: Chapter, figures: Sequence[Figure], links: Links) -> Any:
    """Return a new notebook, for MyST-NB to render."""
    results = {place.position: dressed(place) for place in card_outputs(chapter)}
    lifted = results | {figure.position: _directive(figure) for figure in figures}
    scoring = {cell for cell, _ in results}

    cells = []
    for i, cell in enumerate(chapter.notebook.cells):
        if cell.cell_type != "code":
            text = _with_captions(links.rewritten(cell.source, chapter.page), figures)
            cells.append(new_markdown_cell(_with_download(text, chapter) if i == 0 else text))
            continue
        cells.append(_code_cell(cell.source, scores=i in scoring))
        for j, output in enumerate(cell.outputs):
            if (i, j) in lifted:
                cells.append(new_markdown_cell(lifted[i, j]))
                continue
            if cells[-1].cell_type != "code":  # an output that follows a lifted one
                cells.append(new_code_cell(metadata={"tags": ["remove-input"]}))
            cells[-1].outputs.append(copy.deepcopy(output))
    return new_notebook(cells=cells, metadata=chapter.notebook.metadata)


def _code_cell(code: str, *, scores: bool) -> Any:
    if scores or card_calls(code, SCORING):
        what = "scoring"
    elif only_files_a_figure(code):
        what = "drawing"
    else:
        return new_code_cell(code)
    prompts = {"code_prompt_show": f"Show the {what} code", "code_prompt_hide": "Hide the code"}
    return new_code_cell(code, metadata={"tags": ["hide-input"], "mystnb": prompts})


def _directive(figure: Figure, *, in_advance: bool = False) -> str:
    alt = json.dumps(figure.caption, ensure_ascii=False)
    options = [f":alt: {alt}", f":width: {figure.width}px"]
    if in_advance:
        label = f"[{figure.label}](#{figure.anchor})"
    else:
        label = figure.label
        options.append(f":name: {figure.anchor}")
    caption = f"**{label}.** {figure.caption}"
    return "\n".join([f":::{{figure}} /{figure.path}", *options, "", caption, ":::"])


def _with_captions(text: str, figures: Sequence[Figure]) -> str:
    """Where the prose shows one of the chapter's figures in advance, say which it is."""
    for figure in figures:
        image = re.compile(rf"^!\[.*\]\(/{re.escape(figure.path)}\)$", re.MULTILINE)
        for line in image.findall(text):
            text = text.replace(line, _directive(figure, in_advance=True))
    return text


def _with_download(text: str, chapter: Chapter) -> str:
    return f"{text}\n\n{{download}}`Download this notebook </_files/{chapter.page}.ipynb>`"
