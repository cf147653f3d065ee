"""The package's own drawings, by name."""

from __future__ import annotations

import importlib
import pkgutil

from matplotlib.figure import Figure

from ddrlib._checks import check_known
from ddrlib.report import _drawings


def diagram(name: str) -> Figure:
    """Draw a flowsheet or a block diagram.

    Parameters
    ----------
    name : str
        Such as "cstr" or "fccu". An unknown name raises an error that lists them.

    Returns
    -------
    matplotlib.figure.Figure
    """
    drawings = {
        function.removeprefix("draw_"): draw
        for module in pkgutil.iter_modules(_drawings.__path__, f"{_drawings.__name__}.")
        for function, draw in vars(importlib.import_module(module.name)).items()
        if function.startswith("draw_")
    }
    check_known([name], sorted(drawings), "diagram")
    return drawings[name]()
