"""Single readings that are far off."""

from __future__ import annotations

from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd
from scipy import ndimage

from ddrlib.checks import Mask
from ddrlib.files.model_file import Model
from ddrlib.models.network import Network
from ddrlib.workflow.meters import SPIKE, Meter, spikes
from ddrlib.workflow.prepare import Readings
from ddrlib.workflow.rows import RowBalances


def find_outliers(
    model: Model,
    meters: Mapping[str, Meter],
    readings: Readings,
    signal: pd.DataFrame,
    on_meters: Callable[[float], object],
) -> Mask:
    """Mark the outliers. `signal` is the readings less what transfer functions explain."""
    if isinstance(model, Network) and not model.holdups:
        return _row_outliers(model, meters, readings, on_meters)
    table, t = readings.table, readings.table.index.to_numpy()
    outliers = np.zeros(table.shape, bool)
    for tag in meters.keys() - getattr(model, "inputs", ()):
        y = table[tag].to_numpy()
        rest = y if signal is table else np.where(np.isnan(y), np.nan, signal[tag])
        outliers[:, table.columns.get_loc(tag)] = spikes(t, rest, meters[tag].sd(y))
        on_meters(1)
    return outliers


def _row_outliers(
    network: Network,
    meters: Mapping[str, Meter],
    readings: Readings,
    on_meters: Callable[[float], object],
) -> Mask:
    """Mark, in each row, the one reading that the balances reject far more than they usually do."""
    data, per_row = readings.table, len(meters) / len(readings.table) / 2
    z = RowBalances(network, meters).run(readings, lambda rows: on_meters(per_row * rows)).residuals
    marks = np.zeros(data.shape, bool)
    for j in range(data.shape[1]):
        on_meters(0.5)
        if np.isfinite(z[:, j]).sum() >= 10:  # a lasting bias, or too small a sigma, is no outlier
            # A running median, since a fault may also last for only part of the record.
            read = np.isfinite(z[:, j])
            z[read, j] -= ndimage.median_filter(z[read, j], 21, mode="mirror")
            z[:, j] /= max(1.0, np.nanmedian(np.abs(z[:, j])) / 0.6745)
        else:
            z[:, j] = 0.0
    np.abs(np.nan_to_num(z, copy=False), out=z)
    for k in np.flatnonzero(z.max(axis=1) > SPIKE):
        # Among meters that the balances cannot tell apart, blame the one that left its own course.
        tied = np.flatnonzero(z[k] > 0.8 * z[k].max())
        near = readings.values[max(k - 5, 0) : k + 6, tied]
        jumps = np.abs(readings.values[k, tied] - np.nanmedian(near, axis=0))
        sigmas = [meters[tag].typical for tag in data.columns[tied]]
        marks[k, tied[np.argmax(jumps / sigmas)]] = True
    return marks
