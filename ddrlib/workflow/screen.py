"""The second stage, which screens the readings: each meter's noise, its spikes, and its bias."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ddrlib.checks import Mask
from ddrlib.files.model_file import ModelFile
from ddrlib.models.network import Network
from ddrlib.models.transfer import TransferModel
from ddrlib.workflow.events import Event
from ddrlib.workflow.meters import SPIKE, Meter, spikes
from ddrlib.workflow.noise import settle_meters
from ddrlib.workflow.prepare import Readings
from ddrlib.workflow.progress import progress
from ddrlib.workflow.responses import unexplained
from ddrlib.workflow.rows import RowBalances
from ddrlib.workflow.suspects import Suspect, find_suspects


class Screening(NamedTuple):
    """What the screening found."""

    meters: dict[str, Meter]
    outliers: Mask
    suspects: list[Suspect]
    dropped: list[str]
    events: list[Event]

    @property
    def trusted(self) -> dict[str, Meter]:
        """The meters that have a reading left to use."""
        return {tag: meter for tag, meter in self.meters.items() if tag not in self.dropped}

    def hidden(self, readings: Readings) -> Mask:
        """Return the readings that no method is to see."""
        return self.outliers | readings.table.columns.isin(self.dropped)


def screen(readings: Readings, file: ModelFile, *, drop_suspects: bool) -> Screening:
    """Settle each meter's noise, take out the spikes, and then look for biased meters."""
    model, table, t = file.model, readings.table, readings.table.index.to_numpy()
    signal = unexplained(model, table) if isinstance(model, TransferModel) else table
    with progress("screening", 2 * len(file.sigma)) as on_meters:
        meters = settle_meters(readings, file, signal, on_meters)
        if isinstance(model, Network) and not model.holdups:
            outliers = _row_outliers(model, meters, readings, on_meters)
        else:
            outliers = np.zeros(table.shape, bool)
            for tag in meters.keys() - getattr(model, "inputs", ()):
                sd = meters[tag].sd(table[tag].to_numpy())
                outliers[:, file.tags.index(tag)] = spikes(t, signal[tag].to_numpy(), sd)
                on_meters(1)

    with readings.without(outliers):
        suspects = find_suspects(model, meters, table) if isinstance(model, Network) else []
    dropped = [s.tags[0] for s in suspects if len(s.tags) == 1] if drop_suspects else []
    return Screening(meters, outliers, suspects, dropped, [])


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
