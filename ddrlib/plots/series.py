"""One look for every plot: the same colour always means the same thing."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import matplotlib.pyplot as plt
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from ddrlib.checks import check_known

#: Okabe and Ito's colour-blind-safe colours, for the methods or cases in a comparison.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00")

#: Keywords for ``Axes.plot``, by the role of a line. They differ in more than colour.
STYLES: dict[str, dict[str, Any]] = {
    "raw": {"color": "#A0A0A0", "linestyle": "none", "marker": ".", "markersize": 3.5, "zorder": 1},
    "true": {"color": "#000000", "linewidth": 1.0, "zorder": 3},
    "reconciled": {"color": COLOURS[0], "linewidth": 1.6},
    "setpoint": {
        "color": COLOURS[5],
        "linewidth": 1.1,
        "linestyle": "--",
        "drawstyle": "steps-post",
    },
}

RC: dict[Any, Any] = {
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "axes.prop_cycle": f"cycler(color={list(COLOURS)})",
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlesize": 10,
    "figure.constrained_layout.use": True,
    "figure.dpi": 90,
    "figure.figsize": (6.5, 3.4),
    "font.size": 9.5,
    "grid.color": "#ECECEC",
    "legend.frameon": False,
    "savefig.dpi": 120,
    "svg.hashsalt": "ddrlib",
}


def panels(count: int, columns: int = 2, *, sharex: bool = False) -> tuple[Figure, list[Axes]]:
    """Make a figure of equal panels, as wide as a page.

    Parameters
    ----------
    count : int
        How many panels.
    columns : int
        How many stand side by side.
    sharex : bool
        Whether they share the horizontal axis.

    Returns
    -------
    figure : matplotlib.figure.Figure
    axes : list of matplotlib.axes.Axes
        In reading order.
    """
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    size = (9.0, 0.9 + (2.5 if rows == 1 else 2.0 if rows <= 3 else 1.6) * rows)
    figure, grid = plt.subplots(
        rows, columns, figsize=size, sharex=sharex, squeeze=False, layout="constrained"
    )
    for spare in grid.flat[count:]:
        spare.remove()
    return figure, list(grid.flat[:count])


def plot_series(
    variables: Sequence[str] | Mapping[str, str],
    *,
    raw: pd.DataFrame | None = None,
    true: pd.DataFrame | None = None,
    reconciled: pd.DataFrame | None = None,
    setpoint: pd.DataFrame | None = None,
    sd: pd.DataFrame | None = None,
    others: Mapping[str, pd.DataFrame] | None = None,
    xlabel: str | None = None,
    columns: int = 2,
) -> Figure:
    """Plot variables against time, one to a panel, under one legend.

    Parameters
    ----------
    variables : sequence of str, or mapping of str to axis label
    raw, true, reconciled, setpoint : DataFrame, optional
        Each is drawn in its own style, in every panel for which it has a column.
    sd : DataFrame, optional
        Draws a band of two standard deviations around `reconciled`.
    others : mapping of str to DataFrame, optional
        Further lines by legend label, such as a second method.
    xlabel : str, optional
        By default, the name of the index.
    columns : int
        How many panels stand side by side.

    Returns
    -------
    matplotlib.figure.Figure
    """
    names = [variables] if isinstance(variables, str) else list(variables)
    roles = {"raw": raw, "true": true, "reconciled": reconciled, "setpoint": setpoint}
    lines = [(role, table, STYLES[role]) for role, table in roles.items() if table is not None]
    first_colour = 0 if reconciled is None else 1  # the first is that of the reconciled values
    for i, (label, table) in enumerate((others or {}).items(), start=first_colour):
        lines.append((label, table, {"color": COLOURS[i % 6], "linewidth": 1.0, "zorder": 1.9}))
    check_known(names, [name for _, table, _ in lines for name in table.columns], "variable")

    figure, axes = panels(len(names), columns)
    legend: dict[str, Any] = {}
    for ax, name in zip(axes, names, strict=True):
        for label, table, style in lines:
            if name in table and table[name].notna().any():
                (legend[label],) = ax.plot(table.index, table[name], **style)
        if reconciled is not None and sd is not None and name in sd and sd[name].gt(0).any():
            low, high = (reconciled[name] + sign * 2 * sd[name] for sign in (-1, 1))
            limits = ax.get_ylim()  # the first, vague estimates must not squash the rest
            legend["±2 SD"] = ax.fill_between(
                sd.index, low, high, color=COLOURS[0], alpha=0.2, lw=0
            )
            ax.set_ylim(limits)
        if isinstance(lines[0][1].index, pd.DatetimeIndex):
            ax.xaxis.set_major_locator(AutoDateLocator(minticks=3, maxticks=7))
            ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))
        ax.set_ylabel(variables[name] if isinstance(variables, Mapping) else name)
    for ax in axes[-columns:]:
        ax.set_xlabel(xlabel or lines[0][1].index.name or "time")
    figure.legend(legend.values(), legend, loc="outside upper center", ncols=min(len(legend), 5))
    return figure
