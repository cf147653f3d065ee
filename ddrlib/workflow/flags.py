"""Marking in a method's record what the screening found."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ddrlib.numerics.record import Flag, Record
from ddrlib.workflow.events import Event
from ddrlib.workflow.prepare import Readings
from ddrlib.workflow.screen import Screening


def flag_screened(
    record: Record, tags: Sequence[str], readings: Readings, screening: Screening
) -> None:
    """Put back the readings that the method was not shown, and flag them."""
    by_tag: dict[str, list[Event]] = {}
    for event in reversed(screening.events):  # the surest is written last
        for tag in {event.tag, *event.meters} if event.left_out else event.meters:
            by_tag.setdefault(tag, []).append(event)
    for j, tag in enumerate(tags):
        column = readings.table.columns.get_loc(tag)
        record.readings[:, j] = readings.values[:, column]
        flags, is_read = record.flags[:, j], ~np.isnan(record.readings[:, j])
        estimated = flags < Flag.UNOBSERVABLE
        flags[estimated] = Flag.NONE
        if tag in readings.read:
            flags[estimated & ~is_read] = Flag.MISSING
        if readings.held is not None:
            flags[estimated & readings.held[:, column]] = Flag.HELD
        for event in by_tag.get(tag, ()):
            kind = next(
                why.kind for why in event.explanations if why.tag == tag and why.kind != "leak"
            )
            # Dead or frozen says more than unobservable, as it gives the cause.
            marked = is_read[event.rows] & (estimated[event.rows] | (kind in ("dead", "frozen")))
            flags[event.rows][marked] = Flag[kind.upper()]
        flags[estimated & screening.outliers[:, column]] = Flag.OUTLIER
