"""The second stage, which screens the readings: each meter's noise, its spikes, and its faults."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import ndimage

from ddrlib.checks import Array, Mask
from ddrlib.files.model_file import Model, ModelFile, is_dynamic
from ddrlib.models.equations import Equations
from ddrlib.models.network import Network
from ddrlib.models.progress import progress
from ddrlib.models.transfer import TransferModel
from ddrlib.workflow import ramps
from ddrlib.workflow.equation_rows import EquationRows
from ddrlib.workflow.events import Event
from ddrlib.workflow.faults import stuck
from ddrlib.workflow.faults.curved import CurvedPlaces
from ddrlib.workflow.faults.dropouts import dropouts, unmoved
from ddrlib.workflow.faults.explain import explain
from ddrlib.workflow.faults.gross import gross_fault
from ddrlib.workflow.faults.locate import locate, locate_on_curves
from ddrlib.workflow.faults.places import Places
from ddrlib.workflow.faults.search import MOST
from ddrlib.workflow.meters import Meter
from ddrlib.workflow.noise import settle_meters
from ddrlib.workflow.outliers import find_outliers, taken_as_read
from ddrlib.workflow.prepare import Readings
from ddrlib.workflow.responses import unexplained

ROUNDS = 5  # of the search, each without the stuck or grossly wrong meter that the last one found
LONE = 2  # rows: a fault that is no longer is a spike


class Screening(NamedTuple):
    """What the screening found."""

    meters: dict[str, Meter]
    trusted: dict[str, Meter]  # those that have readings left to use
    outliers: Mask
    events: list[Event]  # the surest first
    rows: EquationRows | None = None  # for steady equations, with the rows solved so far

    def hidden(self, readings: Readings) -> Mask:
        """Return the readings that no method is to see."""
        left_out = [event for event in self.events if event.left_out]
        hidden = self.outliers.copy() if left_out else self.outliers
        for event in left_out:
            hidden[event.rows, readings.table.columns.get_loc(event.tag)] = True
        return hidden


def screen(readings: Readings, file: ModelFile, *, drop_suspects: bool) -> Screening:
    """Find the faults, the plainest first, so that each is out of the way of the next."""
    model, table = file.model, readings.table
    events: list[Event] = []
    with contextlib.ExitStack() as blanked, progress("screening", 2 * len(file.sigma)) as on_meters:

        def leave_out(found: list[Event]) -> bool:
            events.extend(found)
            blanked.enter_context(_without(readings, found))
            return bool(found)

        for tag in readings.read:
            leave_out(ramps.sentinels(tag, table.index.to_numpy(), table[tag].to_numpy()))
        alive = _without_the_dead(readings, file, events)
        signal = unexplained(model, table) if isinstance(model, TransferModel) else table
        meters = settle_meters(alive, file, signal, on_meters)
        leave_out(ramps.zeros(model, meters, readings))
        is_steady = isinstance(model, Equations) and not model.states
        rows = EquationRows(file, meters) if is_steady else None
        alone = list(_stuck_alone(model, meters, table, signal))
        for tag in meters.keys() & set(getattr(model, "streams", ())):
            alone += stuck.dead_together(alone, tag, table[tag].to_numpy())
        leave_out(alone)

        t = table.index.to_numpy()
        places = places_of(model, _usable(meters, table), readings.values, rows)
        if places is not None:
            if leave_out(dropouts(places, t, readings.values)):  # one may have hidden another
                leave_out(dropouts(places, t, readings.values))
            leave_out(unmoved(places, t, readings.values))
        if isinstance(model, Equations) and is_steady:
            leave_out(list(_unchecked_zeros(model, meters, table, places)))

        offsets, gross = list[Event](), list[Event]()
        for rounds_left in range(ROUNDS)[::-1]:
            with _without(readings, gross):
                usable = _usable(meters, table)
                outliers = find_outliers(model, usable, readings, signal, on_meters, rows)
                places = places_of(model, usable, readings.values, rows)
                offsets = [] if places is None else _offsets(places, readings, outliers)
                stuck_ones = stuck.among(offsets, meters, table)
            if not rounds_left:
                break
            if not leave_out(stuck_ones):
                if not (worst := gross_fault(offsets, meters)):
                    break
                gross.append(worst)
        offsets = gross + offsets
        if rows and places is None:
            readings.notes.append(
                "no bias or leak was looked for: at the usual readings, the equations check no "
                "meter or have no solution"
            )

        offsets = _settle(offsets, outliers, table, drop_suspects=drop_suspects)
        leave_out([event for event in offsets if event.left_out])
        events += [event for event in offsets if not event.left_out]
        trusted = _usable(meters, table) if events else meters
    if not trusted:
        raise ValueError("every reading is dead or frozen, so there is nothing to reconcile")
    return Screening(meters, trusted, outliers, stuck.joined(events), rows)


def places_of(
    model: Model, meters: Mapping[str, Meter], values: Array, rows: EquationRows | None
) -> Places | None:
    """Return where a model's balances would show a fault, if it has any that can."""
    if isinstance(model, Network):
        return Places(model, meters)
    return None if rows is None else CurvedPlaces.of(rows, meters, values)


@contextlib.contextmanager
def _without(readings: Readings, events: Iterable[Event]) -> Iterator[None]:
    """Blank the readings of some events for a while."""
    kept = []
    try:
        for event in events:
            cells = event.rows, readings.table.columns.get_loc(event.tag)
            kept.append((cells, readings.values[cells].copy()))
            readings.values[cells] = np.nan
        yield
    finally:
        for cells, values in reversed(kept):
            readings.values[cells] = values


def _without_the_dead(readings: Readings, file: ModelFile, events: list[Event]) -> Readings:
    """Count the tags that hold nothing but sentinels as empty."""
    dead = [tag for tag in {event.tag for event in events} if readings.table[tag].isna().all()]
    empty = [*readings.empty, *dead]
    if set(dead) & set(getattr(file.model, "inputs", ())) or set(file.sigma) <= set(empty):
        raise ValueError(f"{', '.join(sorted(dead))}: every reading is a code such as -9999")
    return readings._replace(empty=empty)


def _usable(meters: Mapping[str, Meter], table: pd.DataFrame) -> dict[str, Meter]:
    is_read = dict(zip(table.columns, ~np.isnan(table.to_numpy()).all(axis=0), strict=True))
    return {tag: meter for tag, meter in meters.items() if is_read[tag]}


def _stuck_alone(
    model: Model,
    meters: Mapping[str, Meter],
    table: pd.DataFrame,
    signal: pd.DataFrame,
) -> Iterator[Event]:
    """Yield the faults that a meter's own readings show. An input may be as steady as it likes."""
    unscreened = taken_as_read(model, meters)
    may_leap = {*getattr(model, "inputs", ()), *getattr(model, "streams", ())}
    for tag, meter in meters.items():
        if tag not in unscreened:
            yield from stuck.frozen(tag, table[tag].to_numpy(), meter)
            if is_dynamic(model) and tag not in may_leap:
                yield from stuck.leaps_to_zero(
                    tag, table[tag].to_numpy(), signal[tag].to_numpy(), meter
                )


def _unchecked_zeros(
    model: Equations, meters: Mapping[str, Meter], table: pd.DataFrame, places: Places | None
) -> Iterator[Event]:
    """Yield the leaps to zero that no equation can judge, unless the plant has stopped too."""
    unchecked, stopped = [], np.zeros(len(table), bool)
    for tag, meter in meters.items():
        if tag in model.streams or (places and places.open[table.columns.get_loc(tag)]):
            rows, y = stuck.present(table[tag].to_numpy())
            for first, last in stuck.zero_runs(y, meter):
                stopped[rows[first] : rows[last - 1] + 1] = True
        elif meter.typical:
            unchecked.append(tag)
    for tag in unchecked:
        y = table[tag].to_numpy()
        leaps = stuck.leaps_to_zero(tag, y, y, meters[tag])
        yield from (event for event in leaps if stopped[event.rows].mean() < 0.8)


def _offsets(places: Places, readings: Readings, outliers: Mask) -> list[Event]:
    """Return the biases, drifts and leaks. Outliers that come in runs may be such a fault."""
    if not places.open.any():
        return []
    rows = np.zeros(len(outliers), bool)
    rows[np.flatnonzero(outliers) // outliers.shape[1]] = True
    in_runs = ndimage.binary_opening(rows, np.ones(LONE + 1)) if rows.any() else rows
    lone = np.nonzero(outliers[rows & ~in_runs])
    cells = np.flatnonzero(rows & ~in_runs)[lone[0]], lone[1]
    kept, readings.values[cells] = readings.values[cells], np.nan
    try:
        t, hints = readings.table.index.to_numpy(), np.concatenate(stuck.runs(in_runs))
        if isinstance(places, CurvedPlaces):
            search, fit = locate_on_curves(places, t, readings.values, hints)
        else:
            search, fit = locate(places, t, readings.values, hints)
        if len(fit.faults) >= MOST:
            readings.notes.append(f"the search for faults stopped at {MOST}; there may be more")
        return explain(search, fit, readings.values)
    finally:
        readings.values[cells] = kept


def _settle(
    events: list[Event], outliers: Mask, table: pd.DataFrame, *, drop_suspects: bool
) -> list[Event]:
    """Say which events are left out, and bring the outliers into line with them."""
    settled = []
    for event in events:
        is_meter = event.kind != "leak"
        if is_meter and event.last - event.first <= LONE and len(table) >= 10:
            outliers[event.rows, table.columns.get_loc(event.tag)] = True
            continue
        # A burst of outliers is left out as they are, but now the right meter takes the blame.
        is_burst = outliers[event.rows].any(axis=1).mean() > 0.5
        if is_burst:
            outliers[event.rows] = False
        is_named = event.meters == (event.tag,)
        left_out = is_meter and (is_burst or (drop_suspects and is_named))
        settled.append(event._replace(left_out=bool(left_out)))
    return settled
