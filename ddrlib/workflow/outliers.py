"""Single readings that are far off."""

from __future__ import annotations

from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd
from scipy import ndimage

from ddrlib.checks import Array, Indices, Mask
from ddrlib.files.model_file import Model
from ddrlib.models.equations import Equations
from ddrlib.models.network import Network
from ddrlib.models.signals import SPIKE, spikes
from ddrlib.numerics.record import Flag
from ddrlib.workflow.equation_rows import TRIED, EquationRows
from ddrlib.workflow.faults.stuck import present
from ddrlib.workflow.meters import Meter
from ddrlib.workflow.prepare import Readings
from ddrlib.workflow.rows import RowBalances


def find_outliers(
    model: Model,
    meters: Mapping[str, Meter],
    readings: Readings,
    signal: pd.DataFrame,
    on_meters: Callable[[float], object],
    rows: EquationRows | None = None,
) -> Mask:
    """Mark the outliers. `signal` is the readings less what transfer functions explain."""
    if rows is not None:
        return _row_outliers(rows, meters, readings, on_meters)
    if isinstance(model, Network) and not model.holdups:
        return _row_outliers(RowBalances(model, meters), meters, readings, on_meters)
    table, t = readings.table, readings.table.index.to_numpy()
    outliers = np.zeros(table.shape, bool)
    for tag in meters.keys() - taken_as_read(model, meters):
        y = table[tag].to_numpy()
        rest = y if signal is table else np.where(np.isnan(y), np.nan, signal[tag])
        outliers[:, table.columns.get_loc(tag)] = spikes(t, rest, meters[tag].sd(y))
        on_meters(1)
    if isinstance(model, Equations):  # a batch may start with a transient as brief as a spike
        outliers[0] = False
    return outliers


def taken_as_read(model: Model, meters: Mapping[str, Meter]) -> set[str]:
    """Return the inputs that are not screened. Rates can do without a noisy input's reading."""
    inputs = set(getattr(model, "inputs", ()))
    if isinstance(model, Equations):
        return {tag for tag in inputs if tag in meters and not meters[tag].typical}
    return inputs


def _row_outliers(
    balances: RowBalances | EquationRows,
    meters: Mapping[str, Meter],
    readings: Readings,
    on_meters: Callable[[float], object],
) -> Mask:
    """Mark, in each row, the one reading that the balances reject far more than they usually do."""
    data, per_row = readings.table, len(meters) / len(readings.table) / 2
    record = balances.run(readings, lambda rows: on_meters(per_row * rows))
    z, failed = record.residuals[:, : data.shape[1]], record.flags[:, 0] == Flag.FAILED
    del record  # a long one needs the room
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
    if isinstance(balances, EquationRows):
        for k in np.flatnonzero((z.max(axis=1) > SPIKE) | failed).tolist():
            marks[k] = _nonlinear_outlier(balances, meters, readings, k, z[k])
        return marks
    for k in np.flatnonzero(z.max(axis=1) > SPIKE).tolist():
        # Among meters that the balances cannot tell apart, blame the one that left its own course.
        tied = np.flatnonzero(z[k] > 0.8 * z[k].max())
        marks[k, tied[np.argmax(_jumps(meters, readings, k, tied))]] = True
    return marks


def _nonlinear_outlier(
    rows: EquationRows, meters: Mapping[str, Meter], readings: Readings, k: int, z: Array
) -> Mask:
    """Try row `k` without each suspect, as a spike may distort its residuals, or leave it none."""
    y, sigma = readings.values[k], rows.readings(readings.values[k]).sigma
    noisy = np.flatnonzero(sigma > 0)
    jumps = np.zeros(len(y))
    jumps[noisy] = _jumps(meters, readings, k, noisy)
    by_jump = noisy[np.argsort(-jumps[noisy], kind="stable")]
    is_suspect = np.isin(by_jump, [*by_jump[:TRIED], *np.argsort(-z)[:TRIED]])
    marks = np.zeros(len(y), bool)
    # A row without a solution is put down to a spike only if that stands alone.
    neighbours = [
        rows.solve(readings.values[i]) for i in (k - 1, k + 1) if 0 <= i < len(readings.values)
    ]
    solved = [found for found in neighbours if np.isfinite(found.cost)]
    if len(noisy) and (z.any() or len(solved) == len(neighbours) > 0):
        j, found = rows.without_one(y, by_jump[is_suspect], solved[0] if solved else None)
        has_jumped = (
            jumps[j] * meters[readings.table.columns[j]].typical > abs(y[j] - found.x[j]) / 4
        )
        marks[j] = has_jumped and found.cost < rows.solve(y).cost - SPIKE**2 / 2
    return marks


def _jumps(meters: Mapping[str, Meter], readings: Readings, k: int, columns: Indices) -> Array:
    """Return how many sigmas some readings of row `k` lie from those around them."""
    near = readings.values[max(k - 5, 0) : k + 6, columns]
    usual = np.nanmedian(near, axis=0)
    for i in np.flatnonzero(np.isfinite(near).sum(axis=0) < 3):  # as with a laboratory's samples
        rows, y = present(readings.values[:, columns[i]])
        place = int(np.searchsorted(rows, k))
        usual[i] = np.median(y[max(place - 5, 0) : place + 6])
    jumps = np.abs(readings.values[k, columns] - usual)
    return jumps / [meters[tag].typical for tag in readings.table.columns[columns]]
