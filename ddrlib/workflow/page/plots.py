"""Drawing the plots with Bokeh, on one axis of time.

Titles and legends stand in the page itself. Bokeh reads "$$" in a string as mathematics and "@" as
a column, so the only text of the user's that it gets is the axes' labels, as `PlainText`.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from bokeh import models
from bokeh.document import Document
from bokeh.embed.util import standalone_docs_json
from bokeh.plotting import figure
from bokeh.resources import Resources

from ddrlib.checks import Array, Mask
from ddrlib.plots.series import COLOURS, STYLES
from ddrlib.workflow.events import Event
from ddrlib.workflow.page.clock import Clock
from ddrlib.workflow.page.curves import Plot
from ddrlib.workflow.page.thinning import Buckets
from ddrlib.workflow.page.words import shortened

#: The package's colour code, by role. The style sheet gets it too.
COLOUR = {
    "measured": STYLES["raw"]["color"],
    "reconciled": STYLES["reconciled"]["color"],
    "model": STYLES["true"]["color"],
    "event": COLOURS[1],
    "input": COLOURS[2],
    "fault": COLOURS[5],
} | {f"node{k}": colour for k, colour in enumerate(COLOURS)}
MARKERS = {"outlier": "x", "below": "inverted_triangle", "above": "triangle"}
SHADES = 200  # events in one plot


def library() -> str:
    """Return the JavaScript that draws the plots."""
    return "\n".join(Resources("inline", components=["bokeh"], log_level="warn").js_raw)


def document(
    plots: Sequence[Plot], clock: Clock, buckets: Buckets, events: Sequence[Event]
) -> dict[str, Any]:
    """Return the plots as Bokeh's JSON, with the id of each."""
    start, end = clock.limits
    spare = 0.005 * (end - start)
    limits = start - spare, end + spare
    time = models.Range1d(start=limits[0], end=limits[1], bounds=limits, name="time")
    # One table holds every plot's curves, so that the times are stored once.
    columns = {"x": buckets.x}
    for k, plot in enumerate(plots):
        for name, y in _with_closed_band(plot.curves, buckets.x).items():
            columns[f"{name}_{k}"] = _compact(y, plot.limits)
    table = models.ColumnDataSource(columns, name="curves")

    charts, in_events = [], _rows(events, len(clock.x))
    for k, plot in enumerate(plots):
        chart = _axes(plot, time, clock)
        own = _rows(plot.events, len(clock.x))
        _shade(chart, clock.x, in_events & ~own, COLOUR["measured"], 0.11)
        _shade(chart, clock.x, own, COLOUR["event"], 0.2)
        _draw_curves(chart, plot, table, k, is_thinned=buckets.is_thinned)
        _draw_marks(chart, plot, buckets.x)
        if not buckets.is_thinned:  # a bucket's extremes are no values of one time
            _add_readout(chart, plot, k)
        charts.append(chart)
    whole = Document()
    with whole.models.freeze():  # or each new plot makes Bokeh walk through all the others
        for chart in charts:
            whole.add_root(chart)
    return {"docs": standalone_docs_json(charts), "ids": [chart.id for chart in charts]}


def _axes(plot: Plot, time: models.Range1d, clock: Clock) -> Any:
    zoom = models.BoxZoomTool(dimensions="auto")
    chart: Any = figure(
        x_range=time,
        y_range=models.Range1d(start=plot.limits[0], end=plot.limits[1]),
        sizing_mode="stretch_both",
        tools=[zoom],
        toolbar_location=None,
        min_border_left=68,
        min_border_right=14,
        outline_line_color=None,
    )
    chart.toolbar.active_drag = zoom
    chart.grid.grid_line_color = "#ECECEC"
    for axis in chart.axis:
        axis.minor_tick_line_color, axis.major_tick_in = None, 0
        axis.axis_line_color = axis.major_tick_line_color = "#888888"
        axis.axis_label_text_font_style, axis.axis_label_text_font_size = "normal", "12px"
        axis.major_label_text_font_size, axis.axis_label_standoff = "12px", 3
    chart.yaxis.axis_label = models.PlainText(text=shortened(plot.unit or plot.title))
    chart.yaxis.ticker.desired_num_ticks = 4
    if clock.offsets:  # Bokeh's own axis knows only UTC
        ticks = "return report.ticks(cb_data.start, cb_data.end)"
        chart.xaxis.ticker = models.CustomJSTicker(major_code=ticks)
        label = "return report.tickLabel(tick, index, ticks)"
        chart.xaxis.formatter = models.CustomJSTickFormatter(code=label)
    else:
        chart.xaxis.axis_label = models.PlainText(text=shortened(clock.label, 44))
        chart.xaxis.formatter.use_scientific = False
        chart.xaxis.ticker.desired_num_ticks = 5
    return chart


def _rows(events: Sequence[Event], count: int) -> Mask:
    """Mark the rows of some events. Shades that lay over each other would hide the curves."""
    rows = np.zeros(count, bool)
    for event in events:
        rows[event.rows] = True
    return rows


def _shade(chart: Any, x: Array, rows: Mask, colour: str, alpha: float) -> None:
    if not rows.any():
        return
    first, last = np.flatnonzero(np.diff(rows, prepend=False, append=False)).reshape(-1, 2).T
    longest = np.argsort(first - last, kind="stable")[:SHADES]
    spans = models.ColumnDataSource({"start": x[first[longest]], "end": x[last[longest] - 1]})
    # The outline shows an event that is narrower than a pixel.
    glyph = models.VStrip(x0="start", x1="end", fill_color=colour, line_color=colour)
    glyph.update(fill_alpha=alpha, line_alpha=3 * alpha)
    chart.add_glyph(spans, glyph)


def _draw_curves(
    chart: Any, plot: Plot, table: models.ColumnDataSource, k: int, *, is_thinned: bool
) -> None:
    width = 1.0 if is_thinned else 1.3  # browsers are slow to draw a dense line over a pixel wide
    for name in plot.curves:
        column, colour = f"{name}_{k}", COLOUR.get(name, COLOUR["fault"])
        glyph: Any = models.Line(x="x", y=column, line_color=colour, line_width=width)
        if name == "high":
            continue
        if name == "low":
            glyph = models.VArea(x="x", y1=column, y2=f"high_{k}", fill_alpha=0.2)
            glyph.fill_color = COLOUR["reconciled"]
        elif name == "input":
            glyph = models.Step(x="x", y=column, line_color=colour, line_width=1.5, mode="after")
        elif name in ("measured", "left_out") and not is_thinned:
            size = 3 if len(table.data["x"]) > 50 else 7
            glyph = models.Scatter(x="x", y=column, size=size, fill_color=colour, line_color=None)
        elif name == "model":
            glyph.update(line_dash=[5, 3], line_width=1)
        renderer = chart.add_glyph(table, glyph, name=column)
        if name == "low":
            renderer.level = "underlay"
        if isinstance(glyph, models.Line | models.Step):
            _draw_lone_points(chart, np.asarray(table.data["x"]), plot.curves[name], colour)


def _draw_lone_points(chart: Any, x: Array, y: Array, colour: str) -> None:
    """Draw the values between two gaps, of which a line shows nothing."""
    there = np.pad(np.isfinite(y), 1)
    lone = there[1:-1] & ~there[:-2] & ~there[2:]
    if lone.any():
        glyph = models.Scatter(x="x", y="y", size=5, fill_color=colour, line_color=None)
        chart.add_glyph(models.ColumnDataSource({"x": x[lone], "y": y[lone]}), glyph)


def _draw_marks(chart: Any, plot: Plot, x: Array) -> None:
    low, high = plot.limits
    edge = 0.03 * (high - low)
    for kind, marks in plot.marks.items():
        y = marks.y if kind == "outlier" else marks.y.clip(low + edge, high - edge)
        glyph = models.Scatter(x="x", y="y", marker=MARKERS[kind], size=7, line_width=1.5)
        glyph.update(line_color=COLOUR["fault"], fill_color=COLOUR["fault"])
        chart.add_glyph(models.ColumnDataSource({"x": marks.x, "y": y}), glyph)
    if x[0] == x[-1] and "low" in plot.curves:  # a band of no length
        ends = {"x": x, "low": plot.curves["low"], "high": plot.curves["high"]}
        bar = models.Segment(x0="x", x1="x", y0="low", y1="high", line_width=14, line_alpha=0.2)
        bar.line_color = COLOUR["reconciled"]
        chart.add_glyph(models.ColumnDataSource(ends), bar)


def _add_readout(chart: Any, plot: Plot, k: int) -> None:
    """Show the values of the row under the pointer."""
    if "reconciled" not in plot.curves:
        return
    names = [
        name for name in ("measured", "left_out", "reconciled", "model") if name in plot.curves
    ]
    formatters = {"@x": models.CustomJSHover(code="return report.time(value)")}
    number = models.CustomJSHover(code="return report.number(value)")
    formatters |= {f"@{name}_{k}": number for name in names}
    rows = [(name.replace("_", " "), f"@{name}_{k}{{custom}}") for name in names]
    readout: Any = models.HoverTool(tooltips=[("time", "@x{custom}"), *rows], mode="vline")
    readout.update(formatters=formatters, renderers=chart.select(name=f"reconciled_{k}")[:])
    chart.add_tools(readout)


def _with_closed_band(curves: Mapping[str, Array], x: Array) -> dict[str, Array]:
    """Give the band no width where it is unknown. Bokeh would draw it straight across."""
    closed = dict(curves)
    if "low" in curves:
        known = np.isfinite(curves["low"])
        middle = np.interp(x, x[known], (curves["low"] + curves["high"])[known] / 2)
        for side in ("low", "high"):
            closed[side] = np.where(known, curves[side], middle)
    return closed


def _compact(y: Array, limits: tuple[float, float]) -> Any:
    """Return single precision, which takes half the room, unless the loss would show."""
    low, high = limits
    span, size = high - low, max(abs(low), abs(high))
    y = y.clip(low - 1e3 * span, high + 1e3 * span)
    return y.astype(np.float32) if size < 1e3 * span and 1e-30 < span < 1e30 else y
