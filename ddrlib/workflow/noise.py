"""Settling each meter's noise, from the model file and the record."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd

from ddrlib.checks import Array, Indices
from ddrlib.files.model_entries import Sigma
from ddrlib.files.model_file import ModelFile
from ddrlib.models.signals import live, runs_of
from ddrlib.workflow.doubts import NOTABLE
from ddrlib.workflow.floors import with_floors
from ddrlib.workflow.interpolated import stored_noise, stored_rows
from ddrlib.workflow.meters import Meter
from ddrlib.workflow.prepare import Readings


def settle_meters(
    readings: Readings, file: ModelFile, signal: pd.DataFrame, on_meters: Callable[[float], object]
) -> dict[str, Meter]:
    """Return the noise of each meter that has readings. `signal` is what no model explains."""
    t, meters, interpolated, still = readings.table.index.to_numpy(), {}, [], []
    for tag, sigma in file.sigma.items():
        y, rest = readings.table[tag].to_numpy(), signal[tag].to_numpy()
        if readings.held is not None and tag in readings.deadbands:
            logged = np.flatnonzero(np.isfinite(y) & ~readings.held[:, file.tags.index(tag)])
            meters[tag] = _on_change(tag, sigma, t, y, logged, readings.deadbands[tag])
        elif sigma and (stored := stored_rows(t, y)) is not None:
            meters[tag] = _interpolated(tag, sigma, t, y, rest, stored)
            interpolated.append(f"{tag} {len(stored)}")
        elif tag not in readings.empty:
            meters[tag] = Meter.of(tag, sigma, t, y, rest)
            if sigma == "auto" and (rounded := _without_scatter(meters[tag], y, readings.values)):
                meters[tag] = rounded
                still.append(f"{tag} {rounded.typical:.2g}")
        on_meters(1)
    if still:
        readings.notes.append(
            'no scatter for "auto" to measure, so the sigma is only that of rounding to the last '
            f"decimal; give a number if you can: {', '.join(still)}"
        )
    if interpolated:
        readings.notes.append(
            "the export seems interpolated, so the noise is judged by the stored points alone; "
            f"export those if you can. Stored points in {len(t)} rows: {', '.join(interpolated)}"
        )
    floorless = {
        tag: meter
        for tag, meter in meters.items()
        if str(file.sigma[tag]).endswith("%") and meter.stored is None
    }
    return meters | with_floors(floorless, readings)


def _without_scatter(meter: Meter, y: Array, export: Array) -> Meter | None:
    """Return the meter of a tag that stands still, which is no better than its last decimal."""
    is_zero = not (np.abs(y) > 0).any()  # a zero shows no decimals, so the other tags' count
    noise = _last_decimal(export if is_zero else y) / 12**0.5
    if meter.typical > noise / 100:
        return None
    # The error of rounding stays until the value changes. A zero is most likely a closed valve.
    rows = np.flatnonzero(np.isfinite(y))
    changes = None if is_zero else rows[runs_of(y[rows])[0]]
    return Meter(noise, 0.0, noise, True, stored=changes, is_still=True)


def _last_decimal(values: Array) -> float:
    """Return 1 for whole numbers, 0.1 for those with one decimal, and so on; 0 if unrounded."""
    sample = values[:: len(values) // 5000 + 1]
    sample = sample[np.isfinite(sample)]
    for decimals in range(10) if len(sample) else ():
        # Historians keep single precision.
        if np.allclose(sample.round(decimals), sample, rtol=1e-7, atol=0):
            return 10.0**-decimals
    return 0.0


def _on_change(
    tag: str, sigma: Sigma, t: Array, y: Array, logged: Indices, deadband: float
) -> Meter:
    """Return a meter whose values are held while the readings stay within a deadband of them."""
    if sigma == "auto":
        noise = _noise_from_overshoot(y[logged[live(y[logged])]], deadband)
        meter = Meter(noise, 0.0, noise, True)
    else:
        meter = Meter.of(tag, sigma, t, y)
    # A held value is anywhere in the deadband, but noise has it renewed before it reaches the edge.
    lag = max(deadband - meter.typical, 0.0) / 3**0.5
    total = float(np.hypot(meter.typical, lag))
    return meter._replace(fixed=total, typical=total, deadband=deadband, stored=logged)


def _noise_from_overshoot(logged: Array, deadband: float) -> float:
    """Estimate a meter's noise, which is what carries its readings past the deadband."""
    excess = np.abs(np.diff(logged)) - deadband
    if np.count_nonzero(excess > 0) < 5:
        return deadband / 3
    noise = overshoot = float(np.median(excess[excess > 0]))
    for _ in range(5):
        # Fitted to simulations: 0.95 sigmas without a deadband, and 0.35 with a wide one.
        noise = overshoot / (0.35 + 0.6 * float(np.exp(-0.7 * deadband / noise)))
    return noise


def _interpolated(
    tag: str, sigma: Sigma, t: Array, y: Array, rest: Array, stored: Indices
) -> Meter:
    """Return a meter of which only the `stored` rows are readings."""
    noise = stored_noise(t[stored], rest[stored])
    if sigma == "auto" and noise:
        return Meter(noise, 0.0, noise, True, stored=stored)
    meter = Meter.of(tag, sigma, t, y, rest)
    # Points that are far apart scatter by more than the sigma, and the lines miss about as much.
    fixed = max(meter.fixed, noise / NOTABLE)
    return meter._replace(fixed=fixed, typical=max(meter.typical, fixed), stored=stored)
