"""The role ``{verdict}``, which sets a verdict beside its mark from the front page's picture."""

from docutils import nodes
from sphinx.application import Sphinx
from sphinx.util.docutils import SphinxRole


class Verdict(SphinxRole):
    """A verdict, with the classes that verdicts.css colours."""

    def run(self) -> tuple[list[nodes.Node], list[nodes.system_message]]:
        """Return the marked word."""
        classes = ["verdict", nodes.make_id(self.text)]
        return [nodes.inline(self.rawtext, self.text, classes=classes)], []


def setup(app: Sphinx) -> None:
    """Add the role."""
    app.add_role("verdict", Verdict())
