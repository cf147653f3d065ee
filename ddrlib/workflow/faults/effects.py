"""What the faults did: how far off a stuck meter was, and which estimates a kept fault spoils."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from ddrlib.checks import Array, Indices
from ddrlib.estimators.result import Result, record_of
from ddrlib.files.model_file import Model
from ddrlib.models.network import Network
from ddrlib.workflow.events import Event
from ddrlib.workflow.faults.places import Places
from ddrlib.workflow.meters import Meter

SPOILT = 0.5  # standard deviations: a 95 % band that is shifted so far covers 92 %


def with_effects(
    events: Sequence[Event],
    result: Result,
    model: Model,
    meters: Mapping[str, Meter],
    table: pd.DataFrame,
) -> list[Event]:
    """Complete the events from the estimates, which were made from these `meters`."""
    record, tags, completed = record_of(result), list(result.latest), []
    for event in events:
        rows: slice | Indices = event.rows
        if len(record.t) != len(table):  # an average stands for each of its window's rows
            rows = np.searchsorted(record.t, table.index[event.rows]).clip(0, len(record.t) - 1)
        if np.isnan(event.size) and event.tag in tags:
            estimate = record.estimate[rows, tags.index(event.tag)]
            event = event._replace(size=_mean(table[event.tag].to_numpy()[event.rows] - estimate))
        if not event.left_out and isinstance(model, Network):
            sd = {tag: _mean(record.sd[rows, j]) for j, tag in enumerate(tags)}
            event = event._replace(spoils=_spoilt(event, Places(model, meters), sd))
        completed.append(event)
    return completed


def _mean(x: Array) -> float:
    return float(x[np.isfinite(x)].mean()) if np.isfinite(x).any() else np.nan


def _spoilt(event: Event, places: Places, sd: Mapping[str, float]) -> tuple[str, ...]:
    """Return the variables that any of an event's explanations would shift by much."""
    # The filter lets a tank's balance miss, so that counts only where nothing else tells a flow.
    noise, areas = places.sigma.copy(), abs(places.network.accumulation).sum(axis=0)
    noise[places.is_holdup] = 1e3 * places.sigma[places.is_stream].max() / areas
    moved = shifts(event, places, noise, span=np.inf) * places.is_stream
    return tuple(
        tag
        for j, tag in enumerate(places.tags)
        if tag in event.meters or moved[j] > SPOILT * sd.get(tag, np.nan)
    )


def shifts(event: Event, places: Places, noise: Array, span: float) -> Array:
    """Return the most by which any of an event's explanations moves each reconciled flow or rate.

    `noise` weighs the places, and a level's fault counts as a rate over the time `span`.
    """
    projection, most = places.projection(places.read, noise), np.zeros(len(noise))
    for why in event.explanations[: 1 if event.singled_out else None]:
        offsets = np.zeros(len(noise))
        if why.kind == "leak":
            offsets[len(places.tags) + places.network.nodes.index(why.tag)] = why.size
        else:
            offsets[places.tags.index(why.tag)] = why.size / span if why.of_holdup else why.size
        most = np.maximum(most, np.abs(projection.solve(offsets)))
    return most
