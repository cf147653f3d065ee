"""The totals of each period: of streams, of the tanks' stocks, and of the nodes' balances."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from ddrlib.checks import Array, Mask
from ddrlib.files.clock import SECONDS
from ddrlib.models.equations import Equations
from ddrlib.models.network import Network
from ddrlib.workflow.amounts import amounts, clock_unit
from ddrlib.workflow.bridges import Clock
from ddrlib.workflow.equation_totals import equation_lines
from ddrlib.workflow.events import Event
from ddrlib.workflow.faults.effects import SPOILT, shifts
from ddrlib.workflow.faults.places import Places
from ddrlib.workflow.ledger import Ledger
from ddrlib.workflow.periods import cut_periods, parse_period
from ddrlib.workflow.summary import Summary
from ddrlib.workflow.total_lines import (
    NOTABLE,
    Line,
    fault_words,
    gap_notes,
    is_out,
    meter_on_clock,
    percent,
    rows_of,
)

BAND = 1.96  # standard deviations, for 95 %
NO_BALANCES = "totals need a model of balances, and this one has transfer functions"
NO_NODES = "totals of a model with rates need nodes, and this one has none"


def totals(summary: Summary, period: str | None = None) -> pd.DataFrame:
    """Return a row for each period and each stream, tank and node, as `Reconciliation.totals` does.

    Raises ValueError, with a line for the user, where there can be no totals: for a dynamic
    model without nodes, a single row, units that clash, or a period that does not suit the record.
    """
    network, t = summary.network, summary.readings.index.to_numpy()
    if network is None and summary.solved is None:
        raise ValueError(NO_NODES if isinstance(summary.model, Equations) else NO_BALANCES)
    if t[-1] == t[0]:
        raise ValueError("totals need rows at two times or more, to tell how long a row lasts")
    clock = Clock.of(t)
    seconds, step = SECONDS.get(clock_unit(summary) or ""), float(np.median(clock.step))
    periods = cut_periods(parse_period(period), summary.times, clock.t, seconds, step)
    count = len(periods.partial)
    if network is None or summary.solved is not None:
        lines = equation_lines(summary, clock, periods.edges)
    else:
        units = amounts(summary, network)
        lines = _lines(summary, network, clock, periods.edges)
        tanks = network.accumulation.tocsc().indices  # a stock is in the unit of its node
        streams = len(network.streams)
        order = np.r_[:streams, streams + tanks, streams : streams + len(network.nodes)]
        for line, k in zip(lines, order, strict=True):
            line.label(units, k)

    def column(name: str) -> Array:
        return np.column_stack([getattr(line, name) for line in lines])

    factors = np.array([line.factor for line in lines])
    measured, reconciled = column("measured") * factors, column("reconciled") * factors
    return pd.DataFrame(
        {
            "start": periods.labels[:-1].repeat(len(lines)),
            "end": periods.labels[1:].repeat(len(lines)),
            "partial": periods.partial.repeat(len(lines)),
            "kind": [line.kind for line in lines] * count,
            "tag": [line.tag for line in lines] * count,
            "unit": [line.unit for line in lines] * count,
            "measured": measured.ravel(),
            "reconciled": reconciled.ravel(),
            "adjustment": (reconciled - measured).ravel(),
            "uncertainty (95 %)": (BAND * np.sqrt(column("variance")) * factors).ravel(),
            "covered %": column("covered").ravel(),
            "guessed %": column("guessed").ravel(),
            "note": np.column_stack([_joined(line.notes, count) for line in lines]).ravel(),
        }
    )


def _lines(summary: Summary, network: Network, clock: Clock, edges: Array) -> list[Line]:
    """Return the streams, the stocks and the nodes, in flow times the model's time."""
    tags = [*network.streams, *network.holdups]
    shown, trusted = {}, {}
    for j, tag in enumerate(tags):
        as_read, as_used = meter_on_clock(summary, clock, tag)
        if as_read is not None:
            shown[j] = as_read
        if as_used is not None:
            trusted[j] = as_used
    kept = [event for event in summary.events if event.kind == "leak" or not is_out(event)]
    faults = [(rows_of(event, clock), _upset(event, network)) for event in kept]
    ledger = Ledger(network, clock, trusted, faults)
    entries, durations = ledger.entries(edges), np.diff(edges)

    areas = np.r_[np.ones(len(network.streams)), network.accumulation.sum(axis=0)]
    measured, noise = np.full((2, len(durations), len(tags)), np.nan)
    lines = []
    for j, tag in enumerate(tags):
        covered = np.zeros(len(durations))
        if j in shown:
            measured[:, j], noise[:, j] = ledger.as_measured(j, shown[j], edges)
            missed = shown[j].between(shown[j].gaps.is_missed * shown[j].durations, edges)
            covered = percent(durations - missed, durations)
            measured[covered == 0, j] = np.nan
        guessed = percent(entries.guessed[:, j], durations)
        is_known = np.where(guessed == 100, np.nan, areas[j])
        line = Line(
            "stream" if j < len(network.streams) else "stock",
            tag,
            measured[:, j] * areas[j],
            entries.reconciled[:, j] * is_known,
            entries.variance[:, j] * is_known**2,
            covered,
            np.where(np.isnan(entries.reconciled[:, j]), np.nan, guessed),
        )
        line.notes += gap_notes(line, shown.get(j), edges)
        if not ledger.is_judged:
            line.notes.append((line.variance > 0, "noise taken as white"))
        lines.append(line)

    for i, node in enumerate(network.nodes):
        row = ledger.matrix[[i]]
        parts = [lines[j] for j in row.indices]
        before, variance = measured[:, row.indices] @ row.data, noise[:, row.indices] @ row.data**2
        terms = np.column_stack([part.reconciled for part in parts]) * row.data / areas[row.indices]
        after, through = terms.sum(axis=1), np.abs(terms).sum(axis=1)
        after[np.abs(after) <= 1e-10 * through] = 0.0  # rounding
        covered = np.min([part.covered for part in parts], axis=0)
        guessed = np.max([part.guessed for part in parts], axis=0)
        line = Line("node", node, before, after, variance + 0 * before, covered, guessed)
        is_notable = np.abs(before) > NOTABLE * np.sqrt(variance) + 1e-10 * np.nan_to_num(through)
        line.notes.append((is_notable, "more imbalance than noise explains"))
        line.notes.append((np.isnan(before), "not all of it is measured"))
        lines.append(line)

    places = Places(network, {tags[j]: summary.noise[tags[j]] for j in trusted}) if kept else None
    for event in summary.events:
        rows = rows_of(event, clock)
        overlap = np.diff(edges.clip(clock.t[rows.start], clock.t[rows.stop]))
        during = overlap > 1e-3 * clock.dt[rows].min(initial=np.inf)
        for j, words in _event_notes(event, network):
            lines[j].notes.append((during, words))
        if places and event in kept and during.any():
            # Over a period a tank's balance holds, and passes a fault on to the streams beyond it.
            span = overlap.sum()
            moved = shifts(event, places, places.sd_of_means(rows.stop - rows.start, span), span)
            for j, line in enumerate(lines[: len(tags)]):
                is_spoiled = moved[j] * overlap * areas[j] > SPOILT * np.sqrt(line.variance)
                line.notes.append((is_spoiled, f"spoiled: {fault_words(event)}"))
    return lines


def _leaks(event: Event, network: Network) -> list[int]:
    named = {each.tag for each in event.explanations if each.kind == "leak"}
    return [i for i, node in enumerate(network.nodes) if node in named]


def _upset(event: Event, network: Network) -> list[int]:
    """Return the columns of the meters that an event names, and of the streams at its leaks."""
    tags = [*network.streams, *network.holdups]
    columns = [tags.index(tag) for tag in event.meters]
    for node in _leaks(event, network):
        columns += network.matrix[[node]].indices.tolist()
    return columns


def _event_notes(event: Event, network: Network) -> Iterator[tuple[int, str]]:
    """Yield the number of each line whose totals an event touches, and what it means for them."""
    tags = [*network.streams, *network.holdups]
    if event.kind != "leak" and is_out(event):
        yield tags.index(event.tag), f"{event.kind} readings left out"
        for tag in set(event.meters) - {event.tag}:
            yield tags.index(tag), f"may have the fault for which {event.tag} was left out"
        for node in _leaks(event, network):
            yield tags.index(event.tag), f"unless {network.nodes[node]} leaks, and it read true"
            yield len(tags) + node, f"may leak, if {event.tag} read true"
        return
    fault = fault_words(event)
    spoiled = {j for j, tag in enumerate(tags) if tag in event.spoils}
    for j in spoiled.union(_upset(event, network)):
        yield j, f"spoiled: {fault}"
    for node in _leaks(event, network):
        yield len(tags) + node, fault


def _joined(notes: list[tuple[Mask, str]], count: int) -> Array:
    """Return each period's notes as one text, and each note once."""
    where: dict[str, Mask] = {}
    for periods, words in notes:
        where[words] = periods | where.get(words, False)
    texts = np.full(count, "", object)
    for words, periods in where.items():
        texts[periods] = [f"{text}; {words}" if text else words for text in texts[periods]]
    return texts
