"""Marking in a method's record what the screening found."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ddrlib.numerics.record import Flag, Record
from ddrlib.workflow.prepare import Readings
from ddrlib.workflow.screen import Screening


def flag_screened(
    record: Record, tags: Sequence[str], readings: Readings, screening: Screening
) -> None:
    """Put back the readings that the method was not shown, and flag them."""
    biased = [tag for suspect in screening.suspects for tag in suspect.tags]
    for j, tag in enumerate(tags):
        column = readings.table.columns.get_loc(tag)
        record.readings[:, j] = readings.values[:, column]
        flags = record.flags[:, j]
        estimated = flags < Flag.UNOBSERVABLE
        flags[estimated] = Flag.BIAS if tag in biased else Flag.NONE
        if tag in readings.read:
            flags[estimated & np.isnan(record.readings[:, j])] = Flag.MISSING
        if readings.held is not None:
            flags[estimated & readings.held[:, column]] = Flag.HELD
        flags[estimated & screening.outliers[:, column]] = Flag.OUTLIER
