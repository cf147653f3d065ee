"""A record in blocks of rows, each with its means and their variances.

A short record has a block for each row. A long one is searched in longer blocks, which are then
split where a fault starts or ends.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ddrlib.checks import Array, Indices, Mask
from ddrlib.workflow.faults.places import Places
from ddrlib.workflow.meters import Meter

BRIDGED = 3  # usual intervals, over which a missing value is interpolated
UNKNOWN = 1e3  # times the largest likely error: a standard deviation that gives a value no say
MOVING = 8  # rows over which a flow's movement is judged


class Blocks(NamedTuple):
    """Block b has the rows from ``edges[b]`` to just before ``edges[b + 1]``."""

    edges: Indices
    start: Array  # the time of its first row,
    middle: Array  # and the mean of its times
    y: Array  # a column for each place: a stream's mean, a hold-up's first value, zero for a leak
    V: Array


def cut(places: Places, t: Array, values: Array, edges: Indices) -> Blocks:
    """Average the readings, which have a column for each of the network's tags."""
    network, firsts, lengths = places.network, edges[:-1], np.diff(edges)
    dt, is_gap = _intervals(t, matter=bool(network.holdups))
    spans = np.add.reduceat(dt, firsts)

    def mean(x: Array) -> Array:
        return np.add.reduceat(x * dt if network.holdups else x, firsts) / spans

    def variance_of_mean(variance: Array | float) -> Array:
        if np.ndim(variance) == 0:
            return variance * squares / spans**2
        return np.add.reduceat(variance * dt**2, firsts) / spans**2

    squares = np.add.reduceat(dt**2, firsts)
    y, V = np.zeros((2, len(firsts), len(places.names)))
    tanks = np.flatnonzero(abs(network.accumulation).sum(axis=1))
    at_tanks, unseen = abs(network.matrix[tanks]).toarray(), len(places.tags) + tanks
    alone = np.repeat(lengths == 1, lengths)
    for j, tag in enumerate(places.tags):
        if not places.read[j]:
            continue
        if (path := places.path_of(j)) is None:
            filled, variance = _filled(values[:, j], places.meters[tag], alone, places.is_holdup[j])
        else:
            filled, variance = _along(path, values[:, j], places.meters[tag], alone)
        variance = variance * min(places.meters[tag].span, len(t))  # a held value counts once
        if places.is_holdup[j]:
            y[:, j], V[:, j] = filled[firsts], np.broadcast_to(variance, t.shape)[firsts]
            continue
        y[:, j], V[:, j] = mean(filled), variance_of_mean(variance)
        if at_tanks[:, j].any():
            moved = variance_of_mean(_between_samples(filled, places.sigma[j]))
            V[:, unseen] += np.outer(moved, at_tanks[:, j] ** 2)

    if len(tanks):  # nobody saw the flows in a gap of the record, nor the levels after its end
        blind = np.logical_or.reduceat(is_gap, firsts)
        blind[-1] = True
        flow = np.abs(y[:, places.is_stream]).max() + places.sigma[places.is_stream].max()
        V[np.ix_(blind, unseen)] = (UNKNOWN * (flow or 1.0)) ** 2
    clock = t if (np.diff(t) > 0).all() or network.holdups else np.arange(len(t), dtype=float)
    return Blocks(edges, clock[firsts], mean(clock), y, V)


def _intervals(t: Array, *, matter: bool) -> tuple[Array, Mask]:
    """Return the time for which each row counts, and whether a gap in the record follows it."""
    dt = np.diff(t)
    if not matter or not (dt > 0).any():
        return np.ones(len(t)), np.zeros(len(t), bool)
    usual = float(np.median(dt[dt > 0]))
    dt = np.r_[dt, usual]
    is_gap = (dt > 10 * BRIDGED * usual) | (dt <= 0)
    return np.where(is_gap, usual, dt), is_gap


def _filled(y: Array, meter: Meter, alone: Mask, is_level: bool) -> tuple[Array, Array | float]:
    """Return readings with their gaps interpolated, and the variance of each value.

    A short gap is bridged where that saves a block, or where a flow meter has a clock of its own.
    A level needs no bridge, as the flows lead from one of its readings to the next.
    """
    missing = np.isnan(y)
    if not missing.any():
        return y, meter.sd(y) ** 2
    read, holes = np.flatnonzero(~missing), np.flatnonzero(missing)
    filled = y.copy()
    filled[holes] = np.interp(holes, read, y[read])
    variance = np.broadcast_to(meter.sd(filled) ** 2, y.shape).copy()
    following = np.searchsorted(read, holes)
    before, after = read[np.maximum(following - 1, 0)], read[np.minimum(following, len(read) - 1)]
    usual = np.median(np.diff(read)) if len(read) > 1 else 1
    length = after - before
    is_bridged = (
        (length > 0) & (length <= BRIDGED * usual) & ((usual > 1 and not is_level) | ~alone[holes])
    )
    # One error serves the whole gap, so it counts as many times as the gap has rows.
    bridged = ((y[after] - y[before]) ** 2 + variance[holes]) * length
    # A level's variance is set against a single row's flow, and more would cost too many digits.
    unknown = (30 if is_level else UNKNOWN) * (np.ptp(y[read]) + 100 * meter.typical or 1.0)
    variance[holes] = np.where(is_bridged, bridged, unknown**2)
    return filled, variance


def _along(path: Array, y: Array, meter: Meter, alone: Mask) -> tuple[Array, Array]:
    """Do the same for the readings' distances from a path, which in a gap may be anywhere."""
    steady = meter._replace(fixed=meter.typical, share=0.0)
    distances, variance = _filled(y - path, steady, alone, is_level=True)
    unknown = (UNKNOWN * (np.nanmax(np.abs(y - path)) + 100 * meter.typical)) ** 2
    in_gaps = np.where(alone, unknown, variance)
    return path + distances, np.where(np.isnan(y), in_gaps, meter.sd(y) ** 2)


def _between_samples(flow: Array, sigma: float) -> Array:
    """Return the variance that a moving flow adds to a tank's balance, by not being held."""
    variance = np.zeros(len(flow))
    if len(flow) > MOVING:
        change = flow[MOVING:] - flow[:-MOVING]
        beyond_noise = np.maximum(change**2 - 2 * (3 * sigma) ** 2, 0.0)
        variance[MOVING // 2 : -MOVING // 2] = beyond_noise / MOVING / 3  # it steps at any moment
    return variance
