"""What each plot shows, thinned to size. `plots` draws it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ddrlib.checks import Array, Mask
from ddrlib.models.network import Network
from ddrlib.plots.series import COLOURS
from ddrlib.workflow.amounts import amounts, clock_unit
from ddrlib.workflow.events import Event
from ddrlib.workflow.page.clock import Clock
from ddrlib.workflow.page.thinning import Buckets, farthest
from ddrlib.workflow.page.variables import Variable, accusation, all_tags, events_of
from ddrlib.workflow.page.words import counted, number
from ddrlib.workflow.summary import Summary

PLOTS = 60  # of variables
POINTS, MOST_POINTS = 100_000, 10_000  # in a curve of every plot together, and of one plot
MARKS = 200  # of each kind in one plot
# A reading widens its plot if it lies within so many spans of the rest. Nothing vouches for an
# input, so only an absurd one is kept off the scale.
REACH, INPUT_REACH = 2.0, 50.0


class Marks(NamedTuple):
    """Single readings, each at its own time."""

    x: Array
    y: Array


@dataclass(kw_only=True)
class Plot:
    """One plot. Its `curves` have a value for each point of the buckets."""

    title: str
    unit: str
    limits: tuple[float, float]
    curves: dict[str, Array]
    marks: dict[str, Marks] = field(default_factory=dict)
    events: Sequence[Event] = ()  # those that are its own
    fault: str = ""
    notes: list[str] = field(default_factory=list)
    nodes: Sequence[str] = ()  # if it shows imbalances, whose they are


def tags_to_plot(summary: Summary) -> list[str]:
    """Return the suspects, then the meters that fail the test, then the rest, up to the limit."""
    accused = {tag for event in summary.events for tag in event.meters}
    failed = set(summary.misfit.index[summary.misfit["contradicted"]])
    tags = all_tags(summary)
    chosen = set(sorted(tags, key=lambda tag: (tag not in accused, tag not in failed))[:PLOTS])
    return sorted((tag for tag in tags if tag in chosen), key=lambda tag: tag not in accused)


def buckets_for(summary: Summary, clock: Clock, plots: int) -> Buckets:
    """Share out the points among the plots, with every row kept where an event starts or ends."""
    edges = [row for event in summary.events for row in (event.first, event.last)]
    edges = [row for row in edges if 0 < row < len(clock.x)]
    return Buckets(clock.x, min(POINTS // plots, MOST_POINTS), edges)


def tag_plot(
    summary: Summary, tag: str, clock: Clock, buckets: Buckets, responses: Mapping[str, Array]
) -> Plot:
    """Return the plot of one variable, with the response of its transfer functions if any."""
    variable = Variable.of(summary, tag)
    readings, estimate, sd = variable.readings, variable.estimate, variable.sd
    is_input = tag in getattr(summary.model, "inputs", ())
    low, high = _limits(variable, responses.get(tag))
    beyond = (readings < low) | (readings > high)

    values = {"input" if is_input else "measured": np.where(beyond, np.nan, variable.used)}
    values["left_out"] = np.where(variable.left_out & ~beyond, readings, np.nan)
    values["reconciled"] = estimate
    if tag in responses:
        values["model"] = responses[tag]
    curves = {name: buckets.extremes(y) for name, y in values.items()}
    curves["low"] = buckets.least(estimate - 2 * sd)
    curves["high"] = buckets.greatest(estimate + 2 * sd)

    def marks(rows: Mask) -> Marks:
        x, y = clock.x[rows], readings[rows]
        kept = farthest(x, np.abs(y - (low + high) / 2), MARKS)
        return Marks(x[kept], y[kept])

    kinds = {
        "outlier": variable.outlier & ~beyond,
        "below": readings < low,
        "above": readings > high,
    }
    events = events_of(summary, tag)
    return Plot(
        title=tag,
        unit=summary.units.get(tag, ""),
        limits=(low, high),
        curves={name: y for name, y in curves.items() if np.isfinite(y).any()},
        marks={kind: marks(rows) for kind, rows in kinds.items() if rows.any()},
        events=events,
        fault=accusation(events, tag),
        notes=_notes(summary, tag, variable, readings[beyond]),
    )


def _notes(summary: Summary, tag: str, variable: Variable, beyond: Array) -> list[str]:
    notes = []
    if tag in getattr(summary.model, "inputs", ()):
        notes.append("input")
    elif not np.isfinite(variable.estimate).any():
        notes.append("no estimate")
    if not np.isfinite(variable.readings).any():
        notes.append("unmeasured")
    if spoilers := [event.tag for event in summary.events if tag in event.spoils]:
        notes.append(f"its band is spoiled during the events of {', '.join(sorted(set(spoilers)))}")
    if len(beyond):
        extreme = number(beyond[np.argmax(np.abs(beyond))])
        notes.append(f"{counted(len(beyond), 'reading')} off the scale, as far as {extreme}")
    return notes


def _limits(variable: Variable, response: Array | None) -> tuple[float, float]:
    """Return a scale that holds every estimate, and every reading that is not far from the rest."""
    readings, estimate, sd = variable.readings, variable.estimate, variable.sd
    used = _without_sentinels(variable.used)
    # A filter's first bands can be very wide.
    half = 2 * np.fmin(sd, 2 * np.nanmedian(sd)) if np.isfinite(sd).any() else 0.0
    core = [*_ends(estimate - half), *_ends(estimate + half)]
    reach = REACH if core else INPUT_REACH
    if len(used):
        core += np.quantile(used, [0.01, 0.99], method="nearest").tolist()
    if not core or min(core) == max(core):
        core += _ends(used) or _ends(readings)
    low, high = min(core, default=0.0), max(core, default=0.0)
    floor, ceiling = low - reach * (high - low), high + reach * (high - low)
    near = readings[(readings >= floor) & (readings <= ceiling)]
    model = [] if response is None else _ends(response.clip(floor, ceiling))
    return _padded([low, high, *_ends(near), *model])


def _without_sentinels(y: Array) -> Array:
    """Return the values that are there, less a large one at either end that lies far from all."""
    y = y[np.isfinite(y)]
    for end in _ends(y):
        rest = y[y != end]
        if abs(end) >= 999 and len(rest) and 0 < INPUT_REACH * np.ptp(rest) < abs(end - rest[0]):
            y = rest
    return y


def _ends(y: Array) -> list[float]:
    y = y[np.isfinite(y)]
    return [float(y.min()), float(y.max())] if len(y) else []


def _padded(values: Sequence[float]) -> tuple[float, float]:
    low, high = min(values), max(values)
    spare = max(0.08 * (high - low), 1e-9 * abs(high)) if high > low else 0.05 * abs(high) or 1.0
    return low - spare, high + spare


def imbalance_plot(summary: Summary, network: Network, buckets: Buckets) -> Plot | None:
    """Return the imbalance of the readings added up over time, for the worst nodes."""
    t = summary.readings.index.to_numpy()
    known = summary.imbalance["mean"].notna()
    worst = [node for node in summary.imbalance_table().index if known[node]]
    worst = [node for node in worst if node in network.nodes][: len(COLOURS)]
    if t[-1] == t[0] or not worst:
        return None
    factors, units = _node_units(summary, network)
    steps, totals, named = np.diff(t, append=t[-1]), {}, {}
    steps[buckets.gaps - 1] = 0.0  # or one row's noise would count for the whole gap
    for i, (node, _, before, _) in enumerate(summary.imbalances()):
        if node in worst:
            counts = np.isfinite(before) & ~_outlier_rows(summary, network, i)
            total = factors[i] * np.cumsum(np.where(counts, before, 0.0) * steps)
            totals[node], named[node] = buckets.extremes(total), units[i]
    is_shared = len(set(named.values())) == 1
    return Plot(
        title="Imbalance, added up over time",
        unit=named[worst[0]] if is_shared else "see the legend",
        limits=_padded([0.0, *(end for total in totals.values() for end in _ends(total))]),
        curves={f"node{k}": totals[node] for k, node in enumerate(worst)},
        nodes=[node if is_shared else f"{node} ({named[node]})" for node in worst],
    )


def _node_units(summary: Summary, network: Network) -> tuple[Array, list[str]]:
    """Return for each node the factor and the unit that its totals have."""
    count = len(network.nodes)
    try:
        found = amounts(summary, network)
    except ValueError:  # the units clash, which the section of totals says
        return np.ones(count), [f"flow x {clock_unit(summary) or 'time'}"] * count
    return found.factors[-count:], found.units[-count:]


def _outlier_rows(summary: Summary, network: Network, i: int) -> Mask:
    """Mark where a node has an outlier, which could dwarf every slope."""
    tags = [network.streams[j] for j in network.matrix[[i]].indices]
    tags += [network.holdups[j] for j in network.accumulation[[i]].indices]
    found = np.zeros(len(summary.readings), bool)
    for tag in tags:
        rows = Variable.of(summary, tag).outlier
        found |= rows
        if tag in network.holdups:  # a level counts in the row before its own, too
            found[:-1] |= rows[1:]
    return found
