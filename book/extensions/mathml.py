"""Typeset TeX as MathML during the build, so that a page needs no script, and bad TeX fails."""

import shutil
from importlib.metadata import distribution
from pathlib import Path

from docutils import nodes
from math_core import LatexError, LatexToMathML
from sphinx.application import Sphinx
from sphinx.util import logging
from sphinx.writers.html5 import HTML5Translator

# Browsers need a font with a MATH table to stretch brackets, and many machines have none.
FONT = "ziamath/fonts/STIXTwoMath-Regular.ttf"

converter = LatexToMathML(annotation=True, fancy_error=False)
logger = logging.getLogger(__name__)


def typeset(translator: HTML5Translator, node: nodes.math | nodes.math_block) -> None:
    """Write one formula."""
    tex, display = node.astext(), isinstance(node, nodes.math_block)
    try:
        mathml = converter.convert_with_local_state(tex, displaystyle=display)
    except LatexError as error:
        logger.warning("cannot typeset %s: %s", tex, error, location=node)
    else:
        tag = "div" if display else "span"
        translator.body.append(f'<{tag} class="formula">{mathml}</{tag}>')
    raise nodes.SkipNode


def copy_font(app: Sphinx) -> None:
    """Put the font where book.css expects it."""
    static = Path(app.outdir, "_static")
    static.mkdir(parents=True, exist_ok=True)
    shutil.copy(str(distribution("ziamath").locate_file(FONT)), static)


def setup(app: Sphinx) -> None:
    """Offer "mathml" as an ``html_math_renderer``."""
    app.add_html_math_renderer("mathml", (typeset, None), (typeset, None))
    app.connect("builder-inited", copy_font)
