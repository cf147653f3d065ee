"""What a record says about its meters: their noise, and their spikes."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ddrlib.checks import Array
from ddrlib.files.model_entries import Sigma

SPIKE = 5.0  # standard deviations


class Meter(NamedTuple):
    """A meter's noise: a fixed size, or a share of the reading where that is more."""

    fixed: float
    share: float
    typical: float  # at a typical reading
    estimated: bool
    deadband: float = 0.0  # how far it must move before a historian logs it again

    @classmethod
    def of(cls, tag: str, sigma: Sigma, t: Array, y: Array, signal: Array | None = None) -> Meter:
        """Resolve a model file's sigma. `signal` is the readings less what a model explains."""
        if sigma == "auto":
            if np.isfinite(y).sum() < 10:
                raise ValueError(f'[sigma] {tag} = "auto" needs 10 readings or more; give a number')
            noise = noise_level(t, y if signal is None else signal)
            steps = np.diff(np.unique(y[np.isfinite(y)][:100_000]))
            # A meter that rounds to a fine step is no better than that step, however still it lies.
            rounding = steps.min() / 12**0.5 if len(steps) > 4 else 0.0
            moves = size(y - np.nanmedian(y)) or size(y) or 1.0
            noise = max(noise, rounding, 1e-6 * moves)
            return cls(noise, 0.0, noise, True)
        if isinstance(sigma, str):
            share, typical = float(sigma[:-1]) / 100, size(y) or 1.0
            # A reading of zero would otherwise be exact.
            return cls(1e-3 * share * typical, share, share * typical, False)
        if isinstance(sigma, Mapping):
            share, typical = sigma["percent"] / 100, size(y) or 1.0
            floor = sigma["floor"] or 1e-3 * share * typical
            return cls(floor, share, max(floor, share * typical), False)
        return cls(sigma, 0.0, sigma, False)

    def sd(self, y: Array) -> Any:
        """Return the standard deviation of these readings."""
        return np.fmax(self.fixed, self.share * np.abs(y)) if self.share else self.fixed


def size(y: Array) -> float:
    """Return the root mean square of the readings that are there."""
    y = y[np.isfinite(y)]
    return float(np.sqrt(y @ y / len(y))) if len(y) else 0.0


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
    moving = misses[misses > 1e-14 * size(y)]  # a stopped pump reads zero without any noise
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
