"""Running the search on a record: coarsely at first, then to the row."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ddrlib.checks import Array, Indices
from ddrlib.workflow.faults.blocks import cut
from ddrlib.workflow.faults.curved import CurvedPlaces
from ddrlib.workflow.faults.evidence import Evidence
from ddrlib.workflow.faults.inflation import inflation
from ddrlib.workflow.faults.places import Places
from ddrlib.workflow.faults.search import Fault, Fit, Search

BLOCKS = 3000  # at most, in the first search; half as many with tanks, which cost more
WORK = 3e6  # blocks times balances times places
HIDING = 4.0  # times its variance: noise that persists so much may be a fault
STEP = 4.0  # sigmas
SPLIT = 12  # pieces, of a block beside a fault's edge


def locate(places: Places, t: Array, values: Array, hints: Indices) -> tuple[Search, Fit]:
    """Return the likeliest faults. `hints` are rows at which a brief one may start or end."""
    most = BLOCKS // (2 if places.is_holdup.any() else 1)
    count = int(np.clip(WORK / (places.C.shape[0] * places.open.sum()), 8, most))
    edges = np.unique(np.r_[0 : len(t) : -(-len(t) // count), len(t)])
    blocks = cut(places, t, values, edges)
    stated = Evidence(places, blocks, np.ones(len(places.names)))
    factors = inflation(stated, stated.scores)
    first: Sequence[Fault] = ()
    if factors.max() > HIDING:
        # A wrong gain comes and goes with its flow, and so could pass for noise altogether.
        alone = Search(stated).run(most=1)
        lower = inflation(stated, alone.scores)
        if lower[factors.argmax()] < factors.max() / HIDING:
            factors, first = lower, alone.faults
    search = Search(Evidence(places, blocks, factors) if factors.max() > 1 else stated)
    fit = search.run(first)

    # Faults make the noise seem to persist, so it is measured again without them.
    for _ in range(2):
        if not fit.faults or factors.max() == 1:
            break
        lower = inflation(stated, Search(stated).fit(fit.faults).scores)
        if (lower > factors / 1.5).all():
            break
        factors = lower
        search = Search(Evidence(places, blocks, factors))
        fit = search.run(fit.faults)

    finer = np.union1d(_split(edges, fit.faults), hints[: count // 2])
    for turn in range(6):
        if len(finer) == len(edges):
            break
        edges = finer
        search = Search(Evidence(places, cut(places, t, values, edges), factors))
        fit = search.sharpen(fit.faults)
        if turn == 0 and len(hints):
            fit = search.run(fit.faults)
        finer = _split(edges, fit.faults)
    # A sliver may have made up for another fault's coarse edge.
    return search, search.prune(fit) if len(edges) != len(blocks.edges) else fit


def locate_on_curves(
    places: CurvedPlaces, t: Array, values: Array, hints: Indices
) -> tuple[Search, Fit]:
    """Do the same under nonlinear equations.

    A fault pulls the solutions away from the truth, to where the equations have other slopes. So
    the search runs again, with the slopes at the readings less the faults that it found.
    """
    used, mended = values, places.follow(values)
    search, fit = locate(places, t, values, hints)
    for _ in range(2):
        corrected = np.where(mended[:, None], values, _without_faults(search, fit, values))
        if np.array_equal(used, corrected, equal_nan=True):
            break
        used = corrected
        places.follow(used)
        search, fit = locate(places, t, values, hints)
    return search, fit


def _without_faults(search: Search, fit: Fit, values: Array) -> Array:
    """Return the readings less the meters' fitted faults, where those exceed their noise."""
    values = values.copy()
    for fault, size in zip(fit.faults, fit.sizes, strict=True):
        if search.places.is_stream[fault.place]:
            offsets = np.repeat(size * search.profile(fault), np.diff(search.edges))
            # In whole steps, so that a row which was solved once is not solved again for a trifle.
            step = STEP * search.places.sigma[fault.place]
            values[:, fault.place] -= step * np.round(offsets / step)
    return values


def _split(edges: Indices, faults: Sequence[Fault]) -> Indices:
    """Return the edges of blocks, with the two on either side of a fault's onset or end split."""
    rows = {row for fault in faults for row in (fault.first, fault.last)} - {0, edges[-1]}
    pieces = [edges]
    for k in np.searchsorted(edges, list(rows)):
        for b in range(max(k - 2, 0), min(k + 2, len(edges) - 1)):
            pieces.append(np.linspace(edges[b], edges[b + 1], SPLIT + 1).round().astype(int))
    return np.unique(np.concatenate(pieces))
