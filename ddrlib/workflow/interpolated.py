"""Recognising an export whose rows lie on straight lines between a historian's stored points."""

from __future__ import annotations

import numpy as np
from scipy import special

from ddrlib.checks import Array, Indices, Mask
from ddrlib.models.signals import HUGE, live, noise_level, size

FEWEST = 6  # corners, to tell by
GLANCE = 200  # rows, in each of the stretches that are looked at first
PIECE = 1000  # rows; a longer line is cut, which bounds the work


def stored_rows(t: Array, y: Array) -> Indices | None:
    """Return the rows of the stored points, or None if the readings are not interpolated."""
    if not _may_be_straight(t, y):
        return None
    rows = np.flatnonzero(live(y))
    rows = rows[np.diff(t[rows], prepend=-np.inf) > 0]
    t, y = t[rows], y[rows]
    if len(rows) < 2 * FEWEST:
        return None
    step = _rounding(y)
    corners = _corners(t, y, step)
    return rows[_merged(t, y, corners)] if _are_readings(t, y, corners, step) else None


def _may_be_straight(t: Array, y: Array) -> bool:
    """Glance at a few stretches, so that a long and ordinary record costs next to nothing."""
    starts = np.linspace(0, max(len(y) - GLANCE, 0), 8).astype(int)
    rows = np.unique(starts[:, None] + np.arange(min(GLANCE, len(y))))
    rows = rows[np.abs(y[rows]) < HUGE]
    rows = rows[np.diff(t[rows], prepend=-np.inf) > 0]
    rows = rows[np.diff(y[rows], prepend=np.inf) != 0] if len(rows) > 4 * GLANCE else rows
    if len(rows) < 2 * FEWEST:
        return False
    return bool(
        np.mean(np.abs(_misses(t[rows], y[rows])) <= _rounding(y[rows][live(y[rows])])) > 0.15
    )


def _misses(t: Array, y: Array) -> Array:
    """Return how far each inner point lies above the line through its neighbours."""
    return y[1:-1] - y[:-2] - (y[2:] - y[:-2]) * (t[1:-1] - t[:-2]) / (t[2:] - t[:-2])


def _rounding(y: Array) -> float:
    """Return the most by which rounding can put a reading off the line between two others."""
    distinct = np.unique(np.abs(y[:: len(y) // 20_000 + 1]))
    largest = distinct[-20:]  # of numbers with so many digits, these have the fewest decimals
    step = 2e-7 * largest[-1]  # historians keep single precision
    for decimals in range(8):
        if np.abs(largest - largest.round(decimals)).max() <= 1e-13 * largest[-1]:
            step = max(step, 10.0**-decimals)
    if len(distinct) > 1:
        step = max(step, np.diff(distinct).min())  # a converter's steps need not be decimal
    return float(1.05 * step)


def _corners(t: Array, y: Array, step: float) -> Indices:
    """Return the fewest points whose lines pass all the others (after Douglas and Peucker)."""
    is_corner: Mask = np.r_[True, np.abs(_misses(t, y)) > step, True]
    is_corner[::PIECE] = True
    for _ in range(20):  # each pass splits every line at the point that it misses most
        corners = np.flatnonzero(is_corner)
        off = np.abs(y - np.interp(t, t[corners], y[corners]))
        worst = np.repeat(np.maximum.reduceat(off, corners), np.diff(corners, append=len(y)))
        split = np.flatnonzero((off == worst) & (off > step))
        if not len(split):
            break
        is_corner[split[np.diff(np.searchsorted(corners, split), prepend=-1) > 0]] = True

    corners = np.flatnonzero(is_corner)
    for turn in range(6):  # a split may have fallen beside a corner; neighbours go in turn
        needless = np.abs(_misses(t[corners], y[corners])) <= 1.5 * step
        needless[turn % 2 :: 2] = False
        corners = corners[~np.r_[False, needless, False]]
    return corners


def _merged(t: Array, y: Array, corners: Indices) -> Indices:
    """Keep one corner of each pair that a point stored between two rows has made."""
    bends = _misses(t[corners], y[corners])
    pairs = np.flatnonzero((np.diff(corners[1:-1]) == 1) & (bends[1:] * bends[:-1] > 0))
    lesser = pairs + (np.abs(bends[pairs + 1]) < np.abs(bends[pairs]))
    return np.delete(corners, lesser + 1) if len(pairs) > len(corners) / 4 else corners


def _are_readings(t: Array, y: Array, corners: Indices, step: float) -> bool:
    """Return whether corners are noisy readings, not a curve's bends or a coarse meter's steps."""
    lengths, rises = np.diff(corners), np.diff(y[corners])
    sloping = np.abs(rises) > 2 * step
    if sloping.sum() <= FEWEST or (lengths - 1)[sloping].sum() < 2 * FEWEST:
        return False
    noise, bends = noise_level(t[corners], y[corners]), _misses(t[corners], y[corners])
    on_a_slope = (lengths - 1)[sloping].sum() / len(y)
    by_chance = special.erf(1.5 * step / (3**0.5 * noise)) if noise > 0 else 1.0
    if noise < 5 * step or on_a_slope < max(0.2, min(2.5 * by_chance, 0.7)):
        return False
    # A tank that fills and empties at a few fixed rates has true corners.
    slopes = np.sort(np.abs(rises / np.diff(t[corners]))[sloping])
    rates = np.diff(np.flatnonzero(np.r_[True, np.diff(slopes) > 1e-3 * slopes[1:], True]))
    common = np.sort(rates)[-3:]
    if common[common > 2].sum() > 0.6 * len(slopes):
        return False
    # Noise bends a line to and fro. A curve keeps bending one way, and only just enough to show.
    zigzags = np.mean(bends[1:] * bends[:-1] < 0) >= 0.5
    return bool(zigzags or (noise > 10 * step and np.median(lengths) >= 3))


def stored_noise(t: Array, y: Array) -> float:
    """Estimate a meter's noise from its stored points."""
    noise, waits = noise_level(t, y), np.diff(t)
    if len(y) >= 30 and np.quantile(waits, 0.75) > 1.5 * np.quantile(waits, 0.25):
        # Compression keeps the turning points, so neighbours differ by more than noise does.
        apart = [noise_level(t[k::n], y[k::n]) for n in (2, 3) for k in range(n)]
        noise = min(noise, size(np.array(apart)))
    return noise * (1 + 1 / len(y))  # a few points may lie close by chance
