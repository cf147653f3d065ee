"""Find where a cell calls the card."""

import ast
from collections.abc import Collection

from IPython.core.inputtransformer2 import TransformerManager

SCORING = {"score", "claim", "given", "table", "numbers", "finding", "finish"}


def card_calls(code: str, methods: Collection[str]) -> list[ast.Call]:
    """Return a cell's calls of these methods of ``card``, from top to bottom."""
    names = {f"card.{method}" for method in methods}
    calls = [node for node in ast.walk(_parse(code)) if isinstance(node, ast.Call)]
    return sorted((c for c in calls if ast.unparse(c.func) in names), key=lambda c: c.lineno)


def only_files_a_figure(code: str) -> bool:
    """Return whether a cell is nothing but one call of ``card.figure``."""
    return code.startswith("card.figure(") and len(_parse(code).body) == 1


def _parse(code: str) -> ast.Module:
    return ast.parse(TransformerManager().transform_cell(code))  # a %magic is not Python
