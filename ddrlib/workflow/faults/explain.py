"""From the faults that the search fitted to events that an engineer can act on."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np

from ddrlib.checks import Array
from ddrlib.workflow.events import Event, Explanation
from ddrlib.workflow.faults.places import Places
from ddrlib.workflow.faults.search import Fault, Fit, Search
from ddrlib.workflow.faults.stuck import present

# On a long record any offset is significant, so each meter is allowed a harmless one.
ALLOWED_SIGMAS = 0.25
# As a share of the reading, where the sigma was estimated and so says nothing of calibration.
ALLOWED_SHARE = 0.005
BEYOND_ALLOWED = 2.6  # times what those offsets together could seem to be
RULED_OUT = 6.0  # in the likelihood ratio: twenty times less likely than the best
OWN_STEP = 20.0  # the same, by which one meter's own step must stand out from the others'
RIVALS = 40  # places that are tried as alternatives
LAG = 12  # rows, the most that a step may take to pass a node
BESIDE = 8  # readings on either side of such a step


def explain(search: Search, fit: Fit, values: Array) -> list[Event]:
    """Return the events that matter, the surest first."""
    if not fit.faults:
        return []
    fit, events = search.fit([_trimmed(search, fault) for fault in _apart(fit.faults)]), []
    harmless = _harmless(search.places, search.evidence.blocks.y)
    variances = fit.covariance.diagonal()
    strength = fit.sizes**2 / np.where(variances > 0, variances, np.inf)
    sizes = dict(zip(fit.faults, fit.sizes, strict=True))
    for i in np.argsort(-strength, kind="stable"):
        fault, others = fit.faults[i], search.fit(fit.faults[:i] + fit.faults[i + 1 :])
        if fault.shape == "constant" and fault._replace(shape="ramp") in sizes:
            continue  # it is where that drift starts from
        start = sizes.get(fault._replace(shape="constant"), 0.0) if fault.shape == "ramp" else 0.0
        best = _explanation(search, fault, sizes[fault])
        largest = max(abs(start), abs(start + best.size))
        matters = (strength[i] > 9 or start) and largest >= harmless[fault.place]
        if matters and not _is_a_lag(search.places, fault, largest, values):
            options = [best, *_alternatives(search, fault, sizes[fault], others, values)]
            if start and best.size:
                options = [one._replace(size=one.size * (1 + start / best.size)) for one in options]
            events.append(_event(search, fault, others, options, values))
    return events


def _apart(faults: tuple[Fault, ...]) -> Iterator[Fault]:
    """Cut faults that overlap in one place into pieces that do not."""
    for place in dict.fromkeys(fault.place for fault in faults):
        here = [fault for fault in faults if fault.place == place]
        edges = sorted({edge for fault in here for edge in fault[2:]})
        for first, last in itertools.pairwise(edges):
            active = [fault for fault in here if fault.first <= first < fault.last]
            ramps = [fault for fault in active if fault.shape == "ramp"]
            if ramps:
                yield Fault(place, "ramp", first, last)
                if len(active) > 1 or ramps[0].first < first:
                    yield Fault(place, "constant", first, last)
            elif active:
                yield Fault(place, active[0].shape, first, last)


def _trimmed(search: Search, fault: Fault) -> Fault:
    """Let a share of a flow start and end where that flow runs, as it shows nowhere else."""
    if fault.shape != "share" or search.places.is_holdup[fault.place]:
        return fault
    flow = np.abs(search.profile(fault))
    running = np.flatnonzero(flow >= 0.05 * flow.max())
    first = int(search.edges[running[0]]) if fault.first > 0 else 0
    last = int(search.edges[running[-1] + 1]) if fault.last < search.edges[-1] else fault.last
    return fault._replace(first=first, last=last)


def _is_a_lag(places: Places, fault: Fault, size: float, values: Array) -> bool:
    """Return whether a brief imbalance is a real step on its way from one meter to the next."""
    is_brief = fault.last - fault.first <= LAG and 0 < fault.first < fault.last < len(values)
    if not is_brief or places.is_holdup[fault.place]:
        return False
    beside = (abs(places.C).T @ abs(places.C[:, [fault.place]])).toarray()[:, 0] > 0
    stepped, sizes = [], np.full(len(beside), size)
    if places.is_curved:  # its variables have all kinds of units
        lengths = np.sqrt((places.C**2).sum(axis=0))
        sizes[beside] *= lengths[fault.place] / lengths[beside]
    for j in np.flatnonzero(beside & places.is_stream):
        before = present(values[max(fault.first - BESIDE, 0) : fault.first, j])[1]
        after = present(values[fault.last : fault.last + BESIDE, j])[1]
        if len(before) and len(after):
            step = abs(np.median(after) - np.median(before))
            stepped.append(bool(step > max(sizes[j] / 2, 3 * places.sigma[j])))
    return sum(stepped) >= 2


def _harmless(places: Places, y: Array) -> Array:
    """Return, for each place, the offset that good meters could cause between them."""
    allowed = ALLOWED_SIGMAS * places.sigma
    for j in np.flatnonzero(places.is_stream & places.read):
        meter = places.meters[places.tags[j]]
        share = min(ALLOWED_SHARE * abs(y[:, j].mean()), 1e4 * meter.typical) * meter.estimated
        allowed[j] = max(allowed[j], share, meter.deadband / 2)
    allowed[places.is_holdup] = 0.0  # a level's offset changes no balance
    projection = places.projection(places.read, allowed)
    if not projection.independent:
        return np.zeros(len(allowed))
    information = projection.inverse.quadratic_forms(projection.C) * ~places.is_holdup
    return BEYOND_ALLOWED / np.sqrt(np.where(information > 0, information, np.inf))


def _explanation(search: Search, fault: Fault, size: float) -> Explanation:
    """Return what a fault of this fitted size amounts to."""
    a, b = np.searchsorted(search.edges, fault[2:])
    offsets, rows = size * search.profile(fault)[a:b], np.diff(search.edges)[a:b]
    if search.places.is_holdup[fault.place] and fault.shape == "share":
        level = search.evidence.blocks.y[a:b, fault.place]
        share = np.std(level) / (np.std(level - offsets) or np.nan) - 1
        return _worded(search, fault, offsets[np.abs(offsets).argmax()])._replace(share=share)
    amount = offsets[-1] if fault.shape == "ramp" else np.average(offsets, weights=rows)
    return _worded(search, fault, amount)


def _worded(search: Search, fault: Fault, amount: float) -> Explanation:
    places, j, share = search.places, fault.place, np.nan
    kind = "leak" if places.is_leak[j] else "drift" if fault.shape == "ramp" else "bias"
    if places.is_stream[j]:
        a, b = np.searchsorted(search.edges, fault[2:])
        mean = np.average(search.evidence.blocks.y[a:b, j], weights=np.diff(search.edges)[a:b])
        share = amount / (mean - amount) if abs(mean - amount) > abs(amount) else np.nan
    return Explanation(places.names[j], kind, float(amount), share, bool(places.is_holdup[j]))


def _alternatives(
    search: Search, fault: Fault, size: float, others: Fit, values: Array
) -> list[Explanation]:
    """Return the faults elsewhere that would explain the imbalances about as well."""
    places, ratio = search.places, search.test(others, [fault])[0][0]
    best, found = _explanation(search, fault, size), {}
    for place, factor in _twins(places, fault.place).items():
        found[place] = _worded(search, fault._replace(place=place), factor * best.size)
    rivals = search.rivals(others, fault.first, fault.last, count=RIVALS)
    if places.is_holdup[fault.place] and fault.shape == "constant":
        # A level's step may also be a flow that nobody measured, over a moment.
        before = int(search.edges[np.searchsorted(search.edges, fault.first) - 1])
        moment = search.rivals(others, before, fault.first, count=RIVALS)
        rivals += [rival for rival in moment if places.is_leak[rival.place]]
    for place, group in itertools.groupby(rivals, lambda rival: rival.place):
        if place == fault.place or place in found:
            continue
        candidates = list(group)
        ratios, sizes = search.test(others, candidates)
        k = int(np.argmax(ratios - [3.0 * (one.shape != fault.shape) for one in candidates]))
        if ratios[k] > ratio / 2 and (
            ratios[k] > ratio - RULED_OUT
            or places.is_near_tie(place, fault.place, values[fault.first : fault.last])
        ):
            explanation = _explanation(search, candidates[k], sizes[k])
            moves = np.ptp(search.evidence.blocks.y[:, place])
            if not explanation.of_holdup or abs(explanation.size) < 2 * moves:
                found[place] = explanation
    return [found[place] for place in sorted(found, key=lambda j: (places.is_holdup[j], j))]


def _twins(places: Places, place: int) -> dict[int, float]:
    """Return the places that leave the same mark on the balances, and their relative sizes."""
    signature = places.C[:, [place]].toarray()[:, 0]
    overlaps, squares = places.C.T @ signature, (places.C**2).sum(axis=0)
    is_twin = overlaps**2 >= (1 - 1e-12) * squares * squares[place]
    is_twin &= places.open & ~places.is_holdup & ~places.is_holdup[place]
    return {int(j): overlaps[j] / squares[j] for j in np.flatnonzero(is_twin) if j != place}


def _event(
    search: Search, fault: Fault, others: Fit, options: list[Explanation], values: Array
) -> Event:
    """Choose among explanations that the balances cannot tell apart, by the meters' own steps."""
    places, best, singled_out = search.places, options[0], False
    steps = {
        one: _own_step(values[:, j], places.sigma[j], fault, one.size)
        for one in options
        if one.kind != "leak" and places.is_stream[j := places.tags.index(one.tag)]
    }
    leaks = [one for one in options if one.kind == "leak"]
    ranked = sorted(steps, key=lambda one: -steps[one])
    if ranked and steps[ranked[0]] > RULED_OUT:
        runner_up = max([0.0, *(steps[one] for one in ranked[1:])])
        best, singled_out = ranked[0], steps[ranked[0]] > runner_up + OWN_STEP
    elif ranked and leaks and steps[ranked[0]] < -2 * OWN_STEP and _is_sharp(search, fault, others):
        # No meter has stepped.
        best, singled_out = (best if best.kind == "leak" or best.of_holdup else leaks[0]), True
    return Event(
        tag=best.tag,
        kind=best.kind,
        size=best.size,
        first=fault.first,
        last=fault.last,
        alternatives=tuple(one for one in options if one is not best),
        share=best.share,
        of_holdup=best.of_holdup,
        singled_out=bool(singled_out),
    )


def _is_sharp(search: Search, fault: Fault, others: Fit) -> bool:
    """Return whether the balances time a fault so well that a step could not hide beside it."""
    steps = (-BESIDE // 2, BESIDE // 2)
    moved = [fault._replace(first=fault.first + step) for step in steps if fault.first > 0]
    if fault.last < search.edges[-1]:
        moved += [fault._replace(last=fault.last + step) for step in steps]
    moved = [one for one in moved if 0 <= one.first < one.last <= search.edges[-1]]
    if any(np.diff(np.searchsorted(search.edges, one[2:])) < 1 for one in moved):
        return False
    ratios = search.test(others, [fault, *moved])[0]
    return bool((ratios[1:] < ratios[0] - 2 * RULED_OUT).all())


def _own_step(y: Array, sigma: float, fault: Fault, size: float) -> float:
    """Return the likelihood ratio of a step of this size in the readings, at a fault's edges."""
    ratio, edges = 0.0, [(fault.last, -size)]
    if fault.shape != "ramp":
        edges.append((fault.first, size))
    reach = min(BESIDE, fault.last - fault.first)
    for row, step in edges:
        before, after = present(y[max(row - reach, 0) : row])[1], present(y[row : row + reach])[1]
        if len(before) and len(after):
            seen = after.mean() - before.mean()
            # The flow moves too, by about as much as it does beside the edge.
            spread = max(sigma**2, (before.var() + after.var()) / 2)
            variance = spread * (1 / len(before) + 1 / len(after)) + 2 * (spread - sigma**2)
            # A step that is neither the fault's nor none is the plant's, and hides the answer.
            fits = min(seen**2, (seen - step) ** 2) < 16 * variance + (step / 3) ** 2
            if variance and fits:
                ratio += (seen**2 - (seen - step) ** 2) / variance
    return ratio
