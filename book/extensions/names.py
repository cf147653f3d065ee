"""Link a released name to the API reference, wherever a page sets it as code."""

import re

from docutils import nodes
from sphinx.application import Sphinx
from sphinx.util.nodes import make_refnode

from book.released import released

# In prose, these are more often an argument, a column of a table or a command.
AMBIGUOUS = {"column", "listed", "panels", "identify", "reconcile"}
UNLINKED = (nodes.reference, nodes.title)


def link_names(app: Sphinx, doctree: nodes.document, docname: str) -> None:
    """Wrap each such name in a link, unless it is in one already, or in a heading."""
    pages = {item.name: item.page for item in released() if item.name not in AMBIGUOUS}
    for literal in list(doctree.findall(nodes.literal)):
        name = re.sub(r"^(ddr|ddrlib)\.(plants\.|report\.)?|\(\)$", "", literal.astext())
        page = pages.get(name, docname)
        if page != docname and page in app.env.all_docs and not _is_inside(literal, UNLINKED):
            link = make_refnode(app.builder, docname, page, None, literal.deepcopy())
            literal.parent.replace(literal, link)


def _is_inside(node: nodes.Element, kinds: tuple[type, ...]) -> bool:
    parent = node.parent
    return parent is not None and (isinstance(parent, kinds) or _is_inside(parent, kinds))


def setup(app: Sphinx) -> None:
    """Link the names once Sphinx has resolved its own references."""
    app.connect("doctree-resolved", link_names)
