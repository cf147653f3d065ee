"""The names that ddrlib promises to keep, with their docstrings."""

import inspect
import re
from dataclasses import dataclass
from functools import cache
from importlib import import_module
from types import ModuleType

from sphinx.pycode import ModuleAnalyzer

from book.errors import BookError

MODULES = ("ddrlib", "ddrlib.plants", "ddrlib.report")


@dataclass(frozen=True)
class Released:
    """A name in the ``__all__`` of `module`. It is defined in the module `home`."""

    module: str
    name: str
    kind: str  # "class", "function" or "data"
    home: str
    doc: str

    @property
    def page(self) -> str:
        """Its page in the book. The kind keeps apart names that differ only in case."""
        return f"api/{self.kind}/{self.name}"

    @property
    def summary(self) -> str:
        """The docstring's first line."""
        return self.doc.partition("\n")[0]


@cache
def released() -> list[Released]:
    """Return every released class, function and constant."""
    modules = [import_module(name) for name in MODULES]
    return [
        _describe(module, name)
        for module in modules
        for name in sorted(module.__all__, key=str.lower)
        if not inspect.ismodule(getattr(module, name))
    ]


def _describe(module: ModuleType, name: str) -> Released:
    value = getattr(module, name)
    if callable(value):
        kind = "class" if inspect.isclass(value) else "function"
        home, doc = value.__module__, inspect.cleandoc(value.__doc__ or "")
    else:  # a constant is described by the "#:" comment in the module that it is imported from
        kind = "data"
        homes = re.findall(rf"from (\S+) import [^\n]*\b{name}\b", inspect.getsource(module))
        home = homes[0] if homes else module.__name__
        doc = "\n".join(ModuleAnalyzer.for_module(home).find_attr_docs().get(("", name), []))
    if not doc:
        raise BookError(f"{module.__name__}.{name} has no docstring")
    return Released(module.__name__, name, kind, home, doc)
