"""How much more the meters' errors add up to over time than their sigmas say.

Noise that is correlated in time, a sigma that is too small and a rough model all make a long
average wander further than white noise would. The test for faults must allow for that.
"""

from __future__ import annotations

import numpy as np

from ddrlib.checks import Array
from ddrlib.workflow.faults.evidence import Evidence

STRETCHES = 16  # the fewest that the record is cut into, to measure their scatter
GROWING = 1.4  # from one length to four times that length


def inflation(evidence: Evidence, scores: Array) -> Array:
    """Return, for each place, a cautious factor of at least 1 for its variance.

    `scores` are the evidence's, or what some faults leave of them.
    """
    places, V = evidence.places, evidence.blocks.V
    density = evidence.density * ~places.is_leak
    # Over a short time the flows tell how a level moves, so its score is all its own noise.
    levels = places.is_holdup & places.open
    density[:, levels] = 1 / V[:, levels]
    factors = np.ones(scores.shape[1])
    for j in np.flatnonzero(density.any(axis=0)):
        factors[j] = inflation_of(scores[:, j], density[:, j])
    return factors


def inflation_of(scores: Array, density: Array) -> float:
    """Compare ever longer stretches, for as long as their scatter grows beyond white noise's."""
    sums, weights = np.r_[0.0, np.cumsum(scores)], np.r_[0.0, np.cumsum(density)]
    ratios: list[float] = []
    length, growth, error = 1, 1.0, 0.0
    while length * STRETCHES <= len(scores):
        ratio, count = _allan_ratio(sums, weights, length)
        if count < STRETCHES / 2:
            break
        ratios.append(ratio)
        error = 1.5 / count**0.5
        growth = ratio / ratios[-3] if len(ratios) >= 3 and ratios[-3] > 0 else 1.0
        # A fault shows at great lengths only, and must not pass for noise.
        if length >= 8 and growth < GROWING:
            break
        length *= 2
    if not ratios or ratios[-1] < 1 + 2 * error:
        return 1.0
    return ratios[-1] * (1 + error) * float(np.clip(growth, 1, 16)) ** 0.5


def _allan_ratio(sums: Array, weights: Array, length: int) -> tuple[float, float]:
    """Return the variance of the steps between neighbouring means over that of white noise.

    The few steps at a fault's ends are trimmed away. Also return how many means went into it.
    """
    stride = max(length // 4, 1)
    total = (sums[length:] - sums[:-length])[::stride]
    weight = (weights[length:] - weights[:-length])[::stride]
    lag = length // stride
    # Where readings are missing, the scores hold no noise to measure.
    seen = np.minimum(weight[lag:], weight[:-lag]) > 1e-3 * np.quantile(weight, 0.75)
    if not seen.any():
        return 0.0, 0
    first, second = np.flatnonzero(seen), np.flatnonzero(seen) + lag
    steps = total[second] / weight[second] - total[first] / weight[first]
    steps /= np.sqrt(1 / weight[first] + 1 / weight[second])
    steps = np.abs(steps - np.median(steps))  # a drift adds the same to all
    limit = 3.5 * np.median(steps) / 0.6745
    return float(np.mean(steps[steps <= limit] ** 2)), len(steps) / lag
