"""The last stage, which writes the report: one HTML page that needs no other file."""

from __future__ import annotations

import base64
import io
import warnings
from collections.abc import Iterator
from html import escape
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ddrlib.atomic import write_whole
from ddrlib.models.network import Network
from ddrlib.numerics.record import Flag
from ddrlib.plots.series import COLOURS, RC, STYLES
from ddrlib.workflow.summary import Summary

POINTS, PLOTS = 4000, 60  # in a plot, and on the page

STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #222; background: #fff; max-width: 60rem;
       margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h2 { margin-top: 2rem; border-bottom: 1px solid #ddd } h3 { margin: 1.2rem 0 0 }
img { max-width: 100% } .wide { overflow-x: auto } table { border-collapse: collapse }
th, td { padding: .2rem .8rem; text-align: right; border-bottom: 1px solid #eee; white-space: nowrap }
tbody th { text-align: left } .findings { background: #f2f7fb; padding: .8rem 2rem; border-left: 4px solid #0072b2 }
"""  # noqa: E501


def write_page(path: Path, summary: Summary, period: str | None = None) -> None:
    """Write the findings, the tables and a plot of each variable."""
    style: Any = RC | {"text.parse_math": False, "date.converter": "concise"}
    with matplotlib.rc_context(style), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # the names stand in the page's own text too
        body = "\n".join(_sections(summary))
    head = '<meta charset="utf-8"><meta name="viewport" content="width=device-width">'
    title = "<title>Reconciliation report</title>"
    write_whole(
        path,
        f'<!doctype html>\n<html lang="en">{head}{title}<style>{STYLE}</style>\n{body}\n</html>\n',
    )


def _sections(summary: Summary) -> Iterator[str]:
    yield "<h1>Reconciliation report</h1>"
    yield _list(summary.findings(), "findings")
    yield "<h2>What was read</h2>" + _list([*summary.notes, f"method: {summary.method}"])
    yield "<h2>Meters</h2><p>The noise removed compares the estimates' standard deviation with the "
    yield "meter's sigma. It holds if the sigmas are right and no meter is biased.</p>"
    yield _table(summary.meter_table())
    if isinstance(summary.model, Network):
        yield "<h2>Balances</h2><p>Inflow minus outflow minus accumulation, largest lasting share "
        yield "first. In the plot, noise averages out and a fault makes a slope.</p>"
        yield _table(summary.imbalance_table())
        if len(summary.readings) > 1:
            yield _image(_imbalance_plot(summary), "Imbalance of the readings, added up over time")
    yield "<h2>Readings and estimates</h2>"
    flagged = (summary.record.flags == Flag.BIAS).any(axis=0)
    shown = sorted(np.argsort(~flagged, kind="stable")[:PLOTS])
    for j in shown:
        tag = summary.tags[j]
        heading = f"{tag} (suspect)" if flagged[j] else tag
        yield f"<h3>{escape(heading)}</h3>" + _image(_tag_plot(summary, j), tag)
    if len(shown) < len(flagged):
        yield f"<p>{len(flagged) - len(shown)} more variables are in the CSV file only.</p>"


def _tag_plot(summary: Summary, j: int) -> Figure:
    record, t = summary.record, summary.index
    rows, outliers = _thinned(len(t)), np.flatnonzero(record.flags[:, j] == Flag.OUTLIER)[:POINTS]
    x, sd = record.estimate[rows, j], record.sd[rows, j]
    figure = Figure(figsize=(9, 2.4))
    ax = figure.subplots()
    read = np.flatnonzero(np.isfinite(record.readings[:, j]))
    if len(read := read[_thinned(len(read))]):
        ax.plot(t[read], record.readings[read, j], **STYLES["raw"], label="raw")
    ax.plot(
        t[rows],
        x,
        color=COLOURS[0],
        linewidth=1.0,
        marker="o" if len(t) < 30 else "",
        label="reconciled",
    )
    if len(outliers):
        ax.plot(t[outliers], record.readings[outliers, j], "x", color=COLOURS[5], label="outlier")
    if np.isfinite(sd).any():
        limits = ax.get_ylim()
        ax.fill_between(
            t[rows], x - 2 * sd, x + 2 * sd, color=COLOURS[0], alpha=0.2, lw=0, label="±2 SD"
        )
        ax.set_ylim(limits)
    ax.set(xlabel=t.name or "time", ylabel=summary.tags[j][:30])
    figure.legend(loc="outside upper right", ncols=4)
    return figure


def _imbalance_plot(summary: Summary) -> Figure:
    t = summary.readings.index.to_numpy()
    worst = list(summary.imbalance_table().index[: len(COLOURS)])
    x = summary.index if len(summary.index) == len(t) else pd.Index(t)
    figure, rows = Figure(figsize=(9, 3)), _thinned(len(t))
    ax, lines = figure.subplots(), {}
    for node, _, before, _ in summary.imbalances():
        if node in worst:
            total = np.cumsum(np.nan_to_num(before) * np.diff(t, append=t[-1]))
            (lines[node],) = ax.plot(x[rows], total[rows], color=COLOURS[worst.index(node)], lw=1)
    ax.set(xlabel=x.name or "time", ylabel="imbalance so far, flow × time")
    figure.legend(
        [lines[node] for node in worst], worst, loc="outside upper right", ncols=len(worst)
    )
    return figure


def _thinned(count: int) -> slice:
    return slice(None, None, count // POINTS + 1)


def _image(figure: Figure, alt: str) -> str:
    png = io.BytesIO()
    figure.savefig(png, format="png", metadata={"Software": None})
    encoded = base64.b64encode(png.getvalue()).decode()
    return f'<img alt="{escape(alt)}" src="data:image/png;base64,{encoded}">'


def _table(table: pd.DataFrame) -> str:
    return f'<div class="wide">{table.to_html(border=0, escape=True)}</div>'


def _list(lines: list[str], kind: str = "") -> str:
    return f'<ul class="{kind}">' + "".join(f"<li>{escape(line)}</li>" for line in lines) + "</ul>"
