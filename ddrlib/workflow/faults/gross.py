"""A fault so great that what its simple shape leaves over passes for many other faults.

A meter that reads ten times its flow has ten times the noise too. The search then covers its span
with pieces, some of them leaks. They are joined here, and the search runs again without that span.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from ddrlib.workflow.events import Event
from ddrlib.workflow.meters import Meter

GROSS = 15  # sigmas
GAP = 15  # rows between two pieces of one fault


def gross_fault(events: Sequence[Event], meters: Mapping[str, Meter]) -> Event | None:
    """Return the surest such fault as one event, if there is one."""
    for event in events:
        is_named = event.meters == (event.tag,) and not event.of_holdup
        if is_named and abs(event.size) > GROSS * meters[event.tag].typical:
            whole = _with_its_pieces(event, events)
            during = [one for one in events if one.first < whole.last and one.last > whole.first]
            if len(during) > 1:
                return whole
    return None


def _with_its_pieces(event: Event, events: Sequence[Event]) -> Event:
    sizes = {
        piece[3:5]: why.size
        for piece in sorted(events, key=lambda piece: piece.first)
        for why in piece.explanations
        if why.tag == event.tag and why.kind != "leak" and 0.5 < why.size / event.size < 2
    }
    first, last = event.first, event.last
    for a, b in [*sizes, *reversed(sizes)]:
        if a <= last + GAP and b >= first - GAP:
            first, last = min(first, a), max(last, b)
    if (first, last) == (event.first, event.last):
        return event
    inside = [(a, b) for a, b in sizes if first <= a and b <= last]
    size = np.average([sizes[span] for span in inside], weights=[b - a for a, b in inside])
    leaks = [why for why in event.alternatives if why.kind == "leak"][:1]
    return event._replace(
        kind="bias",
        size=float(size),
        first=first,
        last=last,
        share=np.nan,
        alternatives=tuple(why._replace(size=why.size * size / event.size) for why in leaks),
    )
