"""The top of the page: the verdict of the global test, and the events in time."""

from __future__ import annotations

import math
from typing import NamedTuple

from ddrlib.workflow.events import Event
from ddrlib.workflow.page.clock import Clock
from ddrlib.workflow.page.words import counted, number
from ddrlib.workflow.summary import Summary
from ddrlib.workflow.words import event_lines

EVENTS, LANES = 200, 30  # in the table, and in the timeline
UNFOLDED = 4  # events that the verdict tells of one by one


class Verdict(NamedTuple):
    """The outcome in two lines."""

    style: str  # "passed", "caution", "failed" or "untested"
    test: str
    events: str


def verdict(summary: Summary) -> Verdict:
    """Sum up the test and the events. Only a record with nothing against it is "passed"."""
    count, left_out = len(summary.events), sum(event.left_out for event in summary.events)
    events = "No event was found."
    if count:
        events = f"{counted(count, 'event')}: {left_out:,} left out of the estimates, "
        events += f"{count - left_out:,} kept."
        if left_out in (0, count):
            fate = "left out of" if left_out else "kept in"
            events = f"{counted(count, 'event')}, {fate} the estimates."

    if summary.misfit.empty:
        return Verdict("caution" if count else "untested", "No global test was possible", events)
    if summary.misfit["contradicted"].any():
        return Verdict("failed", "The global test fails", events)
    if summary.doubts:
        return Verdict("caution", "The global test passes, but is in doubt", events)
    if count > left_out:
        return Verdict("caution", "The global test passes, but a fault remains", events)
    if count:
        return Verdict("caution", "The global test passes without the faulty readings", events)
    return Verdict("passed", "The global test passes", events)


def findings(summary: Summary) -> tuple[list[str], list[str]]:
    """Return the findings to show, and those to fold away so that the timeline stays in sight."""
    folded = event_lines(summary.events, summary.times) if len(summary.events) > UNFOLDED else []
    return [line for line in summary.findings() if line not in folded], folded


class Entry(NamedTuple):
    """An event, as its row in the table and its bar in the timeline."""

    number: int
    event: Event
    start: str
    end: str
    length: str
    size: str
    span: tuple[float, float]  # on the plots' axis
    left: float  # in percent of the timeline
    width: float


class Timeline(NamedTuple):
    """The events that there is room for, in the order of time."""

    entries: list[Entry]
    lanes: dict[str, list[Entry]]  # by tag or node
    ticks: list[tuple[float, str]]  # each in percent, with its label


def timeline(summary: Summary, clock: Clock) -> Timeline:
    """Place the events. Of too many, keep the longest."""
    start, end = clock.limits

    def percent(x: float) -> float:
        return 100 * (x - start) / (end - start)

    longest = sorted(summary.events, key=lambda event: event.first - event.last)[:EVENTS]
    entries: list[Entry] = []
    lanes: dict[str, list[Entry]] = {}
    for event in sorted(longest, key=lambda event: (event.first, event.last, event.tag)):
        span = clock.span(event.first, event.last)
        entry = Entry(
            number=len(entries) + 1,
            event=event,
            start=clock.words(event.first),
            end=clock.words(event.last - 1),
            length=clock.length(event.first, event.last),
            size=_size(summary, event),
            span=span,
            left=percent(span[0]),
            width=percent(span[1]) - percent(span[0]),
        )
        entries.append(entry)
        if event.tag in lanes or len(lanes) < LANES:
            lanes.setdefault(event.tag, []).append(entry)
    return Timeline(entries, lanes, [(percent(x), label) for x, label in clock.ticks()])


def _size(summary: Summary, event: Event) -> str:
    if event.of_holdup and math.isfinite(event.share):
        return f"{number(100 * event.share, 2, signed=True)} % of its movement"
    unit = summary.units.get(event.tag, "")
    if event.kind == "leak" and (network := summary.network) and event.tag in network.nodes:
        streams = network.matrix[[network.nodes.index(event.tag)]].indices
        units = {summary.units.get(network.streams[j], "") for j in streams} - {""}
        unit = units.pop() if len(units) == 1 else ""
    size = number(event.size, 3, signed=True)
    return size and f"{size} {unit}".strip()
