"""Settling each meter's noise, from the model file and the record."""

from __future__ import annotations

from collections.abc import Callable

import pandas as pd

from ddrlib.files.model_entries import Sigma
from ddrlib.files.model_file import ModelFile
from ddrlib.workflow.floors import with_floors
from ddrlib.workflow.meters import Meter
from ddrlib.workflow.prepare import Readings


def settle_meters(
    readings: Readings, file: ModelFile, signal: pd.DataFrame, on_meters: Callable[[float], object]
) -> dict[str, Meter]:
    """Return the noise of each meter that has readings. `signal` is what no model explains."""
    table, t, meters = readings.table, readings.table.index.to_numpy(), {}
    for tag, sigma in file.sigma.items():
        if tag not in readings.empty:
            meters[tag] = Meter.of(tag, sigma, t, table[tag].to_numpy(), signal[tag].to_numpy())
        on_meters(1)
    floorless = {tag: meter for tag, meter in meters.items() if _lacks_floor(file.sigma[tag])}
    return meters | with_floors(floorless, readings)


def _lacks_floor(sigma: Sigma) -> bool:
    return isinstance(sigma, str) and sigma.endswith("%")
