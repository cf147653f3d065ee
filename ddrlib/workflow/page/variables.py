"""One variable's readings and estimates, side by side on the rows of the readings."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ddrlib.checks import Array, Mask
from ddrlib.numerics.record import Flag
from ddrlib.workflow.events import Event
from ddrlib.workflow.summary import Summary

MOST_ROWS = 0.98  # which a meter must have read for its mean to stand for the whole record


class Variable(NamedTuple):
    """Arrays with a value for each row that was read, and NaN where there is none."""

    readings: Array
    outlier: Mask
    left_out: Mask  # the readings of its events, which the estimates did not use
    estimate: Array
    sd: Array

    @classmethod
    def of(cls, summary: Summary, tag: str) -> Variable:
        """Gather one variable. A long record has no room for all at once."""
        record, t = summary.record, summary.readings.index.to_numpy()
        readings = estimate = sd = np.full(len(t), np.nan)
        outlier, left_out = np.zeros((2, len(t)), bool)
        if tag in summary.readings:
            readings = summary.readings[tag].to_numpy()
        if tag in summary.tags:
            j = list(summary.tags).index(tag)
            estimate, sd = record.estimate[:, j].copy(), record.sd[:, j].copy()
            outlier, own = record.flags[:, j] == Flag.OUTLIER, record.readings[:, j]
            if len(record.t) < len(t):  # "averaging" has one row for each window, at its end
                rows = np.diff(np.searchsorted(t, record.t, side="right"), prepend=0)
                estimate, sd, outlier, own = (
                    np.repeat(column, rows) for column in (estimate, sd, outlier, own)
                )
            if tag not in summary.readings:  # a tank's rate of filling
                readings = own
        for event in summary.events:
            if event.left_out and event.tag == tag and event.kind != "leak":
                left_out[event.rows] = True
        read = np.isfinite(readings)
        return cls(readings, outlier & read & ~left_out, left_out & read, estimate, sd)

    @property
    def used(self) -> Array:
        """The readings that the estimates rest on."""
        return np.where(self.outlier | self.left_out, np.nan, self.readings)


class Means(NamedTuple):
    """A variable's means over the rows, in its own unit."""

    measured: float = np.nan  # of the readings used or, if none was, of all
    reconciled: float = np.nan  # in the same rows, so that the two can be compared
    share: float = 0.0  # of the rows that those are
    overall: float = np.nan  # of all estimates, which close the balances

    @classmethod
    def of(cls, variable: Variable) -> Means:
        """Average a variable."""
        used = variable.used
        readings = used if np.isfinite(used).any() else variable.readings
        rows, estimated = np.isfinite(readings), np.isfinite(variable.estimate)
        if (rows & estimated).any():
            rows &= estimated
        estimate = variable.estimate
        return cls(mean(readings[rows]), mean(estimate[rows]), float(rows.mean()), mean(estimate))


def mean(y: Array) -> float:
    """Return the mean of the values that are there, or NaN."""
    y = y[np.isfinite(y)]
    return float(y.mean()) if len(y) else np.nan


def all_tags(summary: Summary) -> list[str]:
    """Return the variables that were estimated, then those that were only read."""
    read = [tag for tag in summary.readings if tag not in summary.tags]
    return [*summary.tags, *(tag for tag in read if summary.readings[tag].notna().any())]


def events_of(summary: Summary, tag: str) -> list[Event]:
    """Return the events for which this meter may be to blame."""
    return [event for event in summary.events if tag in event.meters]


def leaks_of(summary: Summary, node: str) -> list[Event]:
    """Return the events that may be a leak at this node."""
    return [
        event
        for event in summary.events
        if any(why.kind == "leak" and why.tag == node for why in event.explanations)
    ]


def accusation(events: list[Event], name: str, *, leak: bool = False) -> str:
    """Return the faults of a meter or node, such as "dead, bias?". A "?" marks one of several."""
    sure: dict[str, bool] = {}
    for event in events:
        suspects = {(why.tag, why.kind == "leak") for why in event.explanations}
        kinds = [w.kind for w in event.explanations if (w.tag, w.kind == "leak") == (name, leak)]
        sure[kinds[0]] = sure.get(kinds[0], False) or len(suspects) == 1
    return ", ".join(kind if is_sure else f"{kind}?" for kind, is_sure in sure.items())
