"""One line of the table of totals, and what the record says of its meter."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from ddrlib.checks import Array, Mask
from ddrlib.models.signals import spikes
from ddrlib.numerics.record import Flag
from ddrlib.workflow.amounts import Amounts
from ddrlib.workflow.bridges import Bridged, Clock, bridge
from ddrlib.workflow.events import Event
from ddrlib.workflow.summary import Summary

NOTABLE = 3.3  # standard deviations, which noise passes once in a thousand times
BURST = 10  # rows; a bias that is no longer is a run of outliers


@dataclass
class Line:
    """One stream, stock or node, with an entry for each period."""

    kind: str
    tag: str
    measured: Array
    reconciled: Array
    variance: Array
    covered: Array  # per cent
    guessed: Array
    notes: list[tuple[Mask, str]] = field(default_factory=list)
    unit: str = ""
    factor: float = 1.0  # which puts the numbers above in that unit

    def label(self, units: Amounts, k: int) -> None:
        """Take the unit of stream or node `k`."""
        self.unit, self.factor = units.units[k], units.factors[k]
        if units.doubts[k]:
            self.notes.append((np.ones(len(self.measured), bool), units.doubts[k]))


def meter_on_clock(
    summary: Summary, clock: Clock, tag: str
) -> tuple[Bridged | None, Bridged | None]:
    """Return a meter as it read, and as far as it is trusted; None where nothing is left of it.

    The two differ by a bias or drift that was left out, which the measured total is to show.
    """
    if tag not in summary.noise:
        return None, None
    meter, y = summary.noise[tag], summary.readings[tag].to_numpy()
    real, held, biased = np.isfinite(y), np.zeros(len(y), bool), np.zeros(len(y), bool)
    if meter.stored is not None:  # the historian has filled in the other rows
        held[:] = True
        held[meter.stored] = False
    events = [event for event in summary.events if event.tag == tag and event.kind != "leak"]
    for event in events:
        if is_out(event) and event.kind in ("bias", "drift") and event.last - event.first > BURST:
            biased[event.rows] = True
        elif is_out(event):
            real[event.rows] = False
    if tag in summary.tags and len(summary.record.t) == len(y):
        flags = summary.record.flags[:, list(summary.tags).index(tag)]
        # A reading without an estimate was not used, whatever its flag would have been.
        unused = np.isin(flags, [Flag.UNOBSERVABLE, Flag.FAILED]) & ~biased
        real &= ~unused & (flags != Flag.OUTLIER)
    else:  # the method has kept no flag for each reading
        y = np.where(real, y, np.nan)
        real &= ~spikes(summary.readings.index.to_numpy(), y, meter.sd(y))

    def bridged(usable: Mask) -> Bridged | None:
        if not (usable & ~held)[clock.source].any():
            return None
        return bridge(clock, meter, y, usable, held)

    as_read = bridged(real)
    return as_read, bridged(real & ~biased) if biased.any() else as_read


def is_out(event: Event) -> bool:
    """Return whether the totals do without an event's readings."""
    return event.left_out or event.kind == "dead"


def rows_of(event: Event, clock: Clock) -> slice:
    """Return an event's rows on the clock."""
    return slice(*np.searchsorted(clock.source, [event.first, event.last]))


def fault_words(event: Event) -> str:
    """Name a fault for a note."""
    fault = f"{event.tag} {'is' if event.kind == 'frozen' else 'has a'} {event.kind}"
    return f"{fault}, or a fault that looks the same" if event.alternatives else fault


def gap_notes(line: Line, meter: Bridged | None, edges: Array) -> Iterator[tuple[Mask, str]]:
    """Yield each note on missing readings, with the periods that it is for."""
    if meter is None:
        yield np.ones(len(line.covered), bool), "unmeasured"
    else:
        yield np.isnan(line.measured), "no readings"
        yield np.isfinite(line.measured) & (line.covered < 100), "gaps bridged"
        yield (
            meter.between(meter.gaps.is_held * meter.durations, edges) > 0,
            "has held or interpolated values",
        )
    yield np.isnan(line.reconciled), "the data do not determine it"
    yield (line.guessed > 0) & (line.guessed <= 50), "partly guessed"
    yield (line.guessed > 50) & (line.guessed < 100), "mostly guessed"


def percent(part: Array, whole: Array) -> Array:
    """Return a share in per cent, without the traces of rounding."""
    return np.round(100 * part / whole, 4).clip(0, 100) + 0.0
