"""Totals under steady equations. Each row closes every balance, and so do the sums of rows."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from ddrlib.checks import Array, Mask
from ddrlib.models.equations import Equations
from ddrlib.models.network import Network
from ddrlib.workflow.amounts import amount_of, amounts
from ddrlib.workflow.bridges import Clock
from ddrlib.workflow.events import Event
from ddrlib.workflow.faults.effects import SPOILT
from ddrlib.workflow.row_sums import RowSums
from ddrlib.workflow.summary import Summary
from ddrlib.workflow.total_lines import NOTABLE, Line, fault_words, is_out, rows_of


def equation_lines(summary: Summary, clock: Clock, edges: Array) -> list[Line]:
    """Return the streams and nodes, the same for each component, and then all other variables."""
    model, sums = summary.model, RowSums(summary, clock, edges)
    assert isinstance(model, Equations)
    lines, assays = list[Line](), list[Line]()
    if (network := model.network) is not None:
        units = amounts(summary, network)
        streams = {tag: sums.total("stream", tag) for tag in network.streams}
        lines = [*streams.values(), *_nodes(network, list(streams.values()), sums, "")]
        for k, line in enumerate(lines):
            line.label(units, k)
        for part in model.components:
            flows = [sums.component(f"{tag}_{part}", streams[tag]) for tag in streams]
            lines += [*flows, *_nodes(network, flows, sums, f" ({part})")]
            assays += map(sums.assay, flows, streams.values())
    others = []
    for tag in model.names:
        if tag in model.streams or tag in model.assays:
            continue
        if amount := amount_of(summary, tag):
            others.append(replace(sums.total("total", tag), factor=amount[0], unit=amount[1]))
        else:
            others.append(sums.mean(tag))
    lines += [*assays, *others]
    for line in lines:
        if line.kind != "node" and not sums.is_judged:
            line.notes.append((line.variance > 0, "noise taken as white"))
    _note_events(summary, model, lines, clock, edges)
    return lines


def _nodes(network: Network, flows: Sequence[Line], sums: RowSums, suffix: str) -> Iterator[Line]:
    """Yield each node's inflow minus its outflow."""
    for i, node in enumerate(network.nodes):
        row = network.matrix[[i]]
        parts = [flows[j] for j in row.indices]
        before = np.column_stack([part.measured for part in parts]) @ row.data
        variance = np.column_stack([sums.noise[part.tag] for part in parts]) @ row.data**2
        terms = np.column_stack([part.reconciled for part in parts]) * row.data
        after, through = terms.sum(axis=1), np.abs(terms).sum(axis=1)
        after[np.abs(after) <= 1e-8 * through] = 0.0  # the solver's tolerance
        covered = np.min([part.covered for part in parts], axis=0)
        guessed = np.max([part.guessed for part in parts], axis=0)
        line = Line(
            "node", f"{node}{suffix}", before, after, variance + 0 * before, covered, guessed
        )
        line.unit, line.factor = parts[0].unit, parts[0].factor
        is_notable = np.abs(before) > NOTABLE * np.sqrt(variance) + 1e-10 * np.nan_to_num(through)
        line.notes.append((is_notable, "more imbalance than noise explains"))
        line.notes.append((np.isnan(before), "not all of it is measured"))
        line.notes.append((np.abs(after) > 0, "not closed in the rows that lack readings"))
        yield line


def _note_events(
    summary: Summary, model: Equations, lines: Sequence[Line], clock: Clock, edges: Array
) -> None:
    """Say which readings were left out, and which sums a fault that was kept has spoiled."""
    durations, errors = np.diff(edges), {}  # by variable, the standard deviation of its mean
    for line in lines:
        if line.kind not in ("node", "component"):
            is_mean = line.kind in ("mean", "assay")
            errors[line.tag] = np.sqrt(line.variance) / (1.0 if is_mean else durations)
    for event in summary.events:
        rows = rows_of(event, clock)
        overlap = np.diff(edges.clip(clock.t[rows.start], clock.t[rows.stop]))
        during = overlap > 1e-3 * clock.dt[rows].min(initial=np.inf)
        if event.kind != "leak" and is_out(event):
            marked, words = {event.tag: during}, f"{event.kind} readings left out"
        else:
            marked = _spoiled(event, model, during, overlap / durations, errors)
            words = f"spoiled: {fault_words(event)}"
        leaks = {why.tag for why in event.explanations if why.kind == "leak"}
        for line in lines:
            if line.kind != "node":
                tags = (
                    {line.tag, model.assays[line.tag]} if line.kind == "component" else {line.tag}
                )
                line.notes += [(marked[tag], words) for tag in tags & marked.keys()]
            elif line.tag in leaks and not event.left_out:
                line.notes.append((during, fault_words(event)))


def _spoiled(
    event: Event, model: Equations, during: Mask, share: Array, errors: dict[str, Array]
) -> dict[str, Mask]:
    """Mark, by variable, the periods that a fault shifts by much, as it lasts a `share` of them."""
    spoiled = {tag: move * share > SPOILT * errors[tag] for tag, move in event.moves}
    spoiled |= dict.fromkeys(event.spoils, during)
    for name in model.derived_order:
        sources = [spoiled[tag] for tag in model.derived[name].names if tag in spoiled]
        spoiled[name] = np.any([np.zeros_like(during), *sources], axis=0)
    return spoiled
