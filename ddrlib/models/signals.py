"""What a column of readings says of itself: its noise, its spikes, and where it is dead."""

from __future__ import annotations

from typing import Any

import numpy as np

from ddrlib.checks import Array, Indices, Mask

SPIKE = 5.0  # standard deviations
STRETCH = 5  # readings, the fewest that count as one
HUGE = 1e20  # no reading is so large, but some sentinels are


def size(y: Array) -> float:
    """Return the root mean square of the readings that are there."""
    y = y[np.isfinite(y)]
    return float(np.sqrt(y @ y / len(y))) if len(y) else 0.0


def runs_of(y: Array | Mask) -> tuple[Indices, Indices]:
    """Return where each run of equal values starts, and its length."""
    starts = np.flatnonzero(np.r_[True, y[1:] != y[:-1]])
    return starts, np.diff(starts, append=len(y))


def live(y: Array) -> Mask:
    """Mark the readings that tell of the meter: not a sentinel, and not frozen for a stretch."""
    used = np.abs(y) < HUGE
    v = y[used]
    if len(v) < STRETCH:
        return used if len(v) else np.isfinite(y)
    kept, same = np.ones(len(v), bool), v[1:] == v[:-1]
    if (same[3:] & same[2:-1] & same[1:-2] & same[:-3]).any():
        # A coarse meter repeats itself all the time, so a run is judged beside the others.
        lengths = runs_of(v)[1]
        kept = np.repeat(lengths < max(STRETCH, 10 * np.median(lengths)), lengths)

    sample = v[kept]
    distinct = np.unique(sample[:: len(sample) // 5000 + 1])
    if len(distinct) >= 10:
        low, high = distinct[[len(distinct) // 5, -1 - len(distinct) // 5]]
        far = np.flatnonzero(kept & (np.abs(v - low) > 20 * (high - low)))
        # A plant that is far from its usual values does not read the same each time.
        _, which, counts = np.unique(v[far], return_inverse=True, return_counts=True)
        kept[far[counts[which] > len(far) / 5]] = False
    used[used] = kept
    return used


def noise_level(t: Array, y: Array) -> float:
    """Estimate white noise from each reading's distance to the line through its two neighbours.

    Steps and spikes are trimmed away. Real movement from one sample to the next counts as noise.
    """
    t, y = t[np.isfinite(y)], y[np.isfinite(y)]
    if len(y) < 3:
        return 0.0
    span = t[2:] - t[:-2]
    w = np.divide(t[2:] - t[1:-1], span, out=np.full(len(span), 0.5), where=span > 0)
    misses = np.abs(y[1:-1] - w * y[:-2] - (1 - w) * y[2:]) / np.sqrt(1 + w**2 + (1 - w) ** 2)
    rounding = 1e-14 * np.maximum(size(y[np.abs(y) < HUGE]), np.abs(y[1:-1]))
    moving = misses[misses > rounding]  # a stopped pump reads zero without any noise
    if len(moving) < len(misses) / 10:
        return 0.0
    level = np.median(moving) / 0.6745
    for _ in range(3):
        level = size(moving[moving < 4 * level])
    return float(level)


def spikes(t: Array, y: Array, sd: Any) -> Any:
    """Mark lone readings that stand far outside both neighbours, where the signal is calm.

    A step is no spike, and telling the two apart takes the two readings that follow.
    """
    found, where = np.zeros(len(y), bool), np.flatnonzero(np.isfinite(y))
    if len(where) >= 5:
        v = y[where]
        v = np.r_[v[2], v[1], v, v[-2], v[-3]]  # mirrored, so that the ends are tested too
        low, high = np.minimum(v[1:-3], v[3:-1]), np.maximum(v[1:-3], v[3:-1])
        excess = np.maximum(v[2:-2] - high, low - v[2:-2])
        unrest = np.maximum(np.abs(v[1:-3] - v[:-4]), np.abs(v[4:] - v[3:-1]))
        noise = np.broadcast_to(sd, y.shape)[where]
        noise = np.maximum(
            np.minimum(noise, np.maximum(np.roll(noise, 1), np.roll(noise, -1))), noise_level(t, y)
        )
        found[where] = (excess > SPIKE * noise) & (excess > 2 * unrest) & (noise > 0)
        found[where[-1]] = False  # it may be the start of a step
    return found
