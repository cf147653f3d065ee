"""What a record says about its meters: their noise, and their spikes."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ddrlib.checks import Array, Indices, Mask
from ddrlib.files.model_entries import Sigma
from ddrlib.models.signals import STRETCH, live, noise_level, runs_of, size

IDLE = 0.1  # of a meter's usual reading, below which its stream may be standing still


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
