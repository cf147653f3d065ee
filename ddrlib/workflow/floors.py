"""The floor under a percent sigma, from what a meter reads while its stream stands still."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from ddrlib.checks import Array
from ddrlib.models.signals import live, noise_level, size
from ddrlib.workflow.meters import IDLE, Meter
from ddrlib.workflow.prepare import Readings


def with_floors(meters: Mapping[str, Meter], readings: Readings) -> dict[str, Meter]:
    """Return those of these meters that need a floor, with it, and note what was done."""
    t, floors, silent = readings.table.index.to_numpy(), {}, []
    for tag, meter in meters.items():
        y = readings.table[tag].to_numpy()
        near = np.abs(y) < max(IDLE / meter.share, 4) * meter.typical
        if not near.any():
            continue
        if _never_runs(t, y):
            floors[tag] = size(y[live(y)])
        elif not y[near].any():
            silent.append(tag)
        elif (floor := _floor(t[near], y[near], meter)) > meter.fixed:
            floors[tag] = floor
    # A meter that cuts off low flows reads an exact zero, and is no better for that.
    shares = [floors[tag] / meters[tag].typical for tag in floors]
    borrowed = {tag: min(np.median(shares), 1) * meters[tag].typical for tag in silent if shares}
    for found, source in [
        (floors, "from the scatter of the readings near zero"),
        (borrowed, "in proportion to the others, as these meters read exactly zero"),
    ]:
        if found:
            listed = ", ".join(f"{tag} {floor:.2g}" for tag, floor in found.items())
            readings.notes.append(f"floors under the percent sigmas, {source}: {listed}")
    return {
        tag: meters[tag]._replace(fixed=float(floor), typical=max(meters[tag].typical, floor))
        for tag, floor in (floors | borrowed).items()
    }


def _never_runs(t: Array, y: Array) -> bool:
    """Return whether the whole record is noise about zero, as on a spare line."""
    used = live(y)
    return bool(used.sum() >= 10 and 0 < size(y[used]) < 2 * noise_level(t[used], y[used]))


def _floor(t: Array, y: Array, meter: Meter) -> float:
    """Return the error of a meter's lowest readings, or zero if its share of them covers that."""
    if len(y) < 10 and y.min() >= 0:
        y = y[y <= meter.typical]  # the others may well be a low flow
        if not y.any():
            return 0.0
    noise = noise_level(t, y) if len(y) >= 10 else size(y)
    at_rest = y[np.abs(y) <= 4 * noise]
    if len(at_rest) >= len(y) / 2:
        # The flow is zero, so all that is read is error, however slowly it changes.
        noise, y = max(size(at_rest), noise / 2), at_rest
    elif noise < 1.5 * meter.share * size(y):
        return 0.0
    # Few readings may all be small by chance. And a floor is not to change the usual sigma.
    return min(noise * (1 + 3 / len(y)), meter.typical)
