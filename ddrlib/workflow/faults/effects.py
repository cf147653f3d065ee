"""What the faults did: how far off a stuck meter was, and which estimates a kept fault spoils."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ddrlib.checks import Array, Indices
from ddrlib.estimators.result import Result, record_of
from ddrlib.files.model_file import Model
from ddrlib.models.equations import Equations
from ddrlib.workflow.events import Event
from ddrlib.workflow.faults.places import Places

SPOILT = 0.5  # standard deviations: a 95 % band that is shifted so far covers 92 %


def with_effects(
    events: Sequence[Event],
    result: Result,
    model: Model,
    places: Places | None,
    table: pd.DataFrame,
) -> list[Event]:
    """Complete the events from the estimates, which were made from the meters of `places`."""
    record, tags, completed = record_of(result), list(result.latest), []
    for event in events:
        rows: slice | Indices = event.rows
        if len(record.t) != len(table):  # an average stands for each of its window's rows
            rows = np.searchsorted(record.t, table.index[event.rows]).clip(0, len(record.t) - 1)
        if np.isnan(event.size) and event.tag in tags:
            estimate = record.estimate[rows, tags.index(event.tag)]
            event = event._replace(size=_mean(table[event.tag].to_numpy()[event.rows] - estimate))
        if not event.left_out and places is not None:
            sd = {tag: _mean(record.sd[rows, j]) for j, tag in enumerate(tags)}
            moves = dict(zip(places.tags, _moves(event, places), strict=False))
            spoils = [
                tag
                for tag, move in moves.items()
                if tag in event.meters or move > SPOILT * sd.get(tag, np.nan)
            ]
            if isinstance(model, Equations):
                spoils = _with_derived(model, spoils)
                event = event._replace(moves=tuple(moves.items()))
            event = event._replace(spoils=tuple(spoils))
        completed.append(event)
    return completed


def _mean(x: Array) -> float:
    return float(x[np.isfinite(x)].mean()) if np.isfinite(x).any() else np.nan


def _with_derived(model: Equations, tags: Sequence[str]) -> list[str]:
    """Return some variables, and the derived quantities that are computed from them."""
    found = dict.fromkeys(tags)
    for name in model.derived_order:
        if found.keys() & model.derived[name].names:
            found[name] = None
    return list(found)


def _moves(event: Event, places: Places) -> Array:
    """Return the most by which any of an event's explanations would shift each stream."""
    # The filter lets a tank's balance miss, so that counts only where nothing else tells a flow.
    noise, areas = places.sigma.copy(), abs(places.network.accumulation).sum(axis=0)
    noise[places.is_holdup] = 1e3 * places.sigma[places.is_stream].max() / areas
    return shifts(event, places, noise, span=np.inf) * places.is_stream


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
