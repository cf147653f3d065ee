"""What a record says about its meters: their noise, and their spikes."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ddrlib.checks import Array, Indices, Mask
from ddrlib.files.model_entries import Sigma

SPIKE = 5.0  # standard deviations
IDLE = 0.1  # of a meter's usual reading, below which its stream may be standing still
STRETCH = 5  # readings, the fewest that count as one
HUGE = 1e20  # no reading is so large, but some sentinels are


class Meter(NamedTuple):
    """A meter's noise: a fixed size, or a share of the reading where that is more."""

    fixed: float
    share: float
    typical: float  # at a typical reading
    estimated: bool
    deadband: float = 0.0  # how far it must move before a historian logs it again
    stored: Indices | None = None  # its true readings' rows, if the rest are held or interpolated
    # It shows no scatter, only rounding. That lasts, but the search for faults is to take each
    # row as it reads: with a variance of so many rows, it would fit the others' noise.
    is_still: bool = False

    @classmethod
    def of(cls, tag: str, sigma: Sigma, t: Array, y: Array, signal: Array | None = None) -> Meter:
        """Resolve a model file's sigma. `signal` is the readings less what a model explains."""
        if sigma == "auto":
            if np.isfinite(y).sum() < 10:
                raise ValueError(f'[sigma] {tag} = "auto" needs 10 readings or more; give a number')
            used = _running(y)
            t, signal, y = t[used], (y if signal is None else signal)[used], y[used]
            steps = np.diff(np.unique(y[:100_000]))
            # A meter that rounds to a fine step is no better than that step, however still it lies.
            rounding = steps.min() / 12**0.5 if len(steps) > 4 else 0.0
            moves = size(y - y.mean()) if len(steps) else size(y) or 1.0
            noise = max(noise_level(t, signal), rounding, 1e-6 * moves)
            return cls(noise, 0.0, noise, True)
        if isinstance(sigma, str):
            sigma = {"percent": float(sigma[:-1]), "floor": 0.0}
        if isinstance(sigma, Mapping):
            share, level = sigma["percent"] / 100, size(y[_running(y)]) or 1.0
            # A reading of zero would otherwise be exact.
            floor = sigma["floor"] or 1e-3 * share * level
            return cls(floor, share, max(floor, share * level), False)
        return cls(sigma, 0.0, sigma, False)

    @property
    def span(self) -> float:
        """For how many rows one of its errors lasts, as seen from a typical row."""
        if self.stored is None or self.is_still:
            return 1.0
        lengths = np.diff(self.stored).astype(float)
        return float(lengths @ lengths / lengths.sum()) if len(lengths) else np.inf

    def sd(self, y: Array) -> Any:
        """Return the standard deviation of these readings."""
        return np.fmax(self.fixed, self.share * np.abs(y)) if self.share else self.fixed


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


def _running(y: Array) -> Mask:
    """Mark the live readings, without those of a shutdown if enough are left."""
    used = live(y)
    v = np.abs(y[used])
    if not len(v) or v.min() >= IDLE * v.max():
        return used
    low = v < IDLE * size(v[v >= IDLE * size(v)])
    starts, lengths = runs_of(low)
    running = np.repeat(~low[starts] | (lengths < STRETCH), lengths)
    if running.sum() >= 20:
        used[used] = running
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
