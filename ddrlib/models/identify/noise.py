"""What a model leaves unexplained: white noise, and a disturbance that fades."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy

from ddrlib.checks import Array

SLIGHT = 0.5  # of the white noise's variance
CERTAIN = 100.0  # twice the log of the odds


class Noise(NamedTuple):
    """White noise, plus a disturbance whose correlation is ``exp(-time / memory)``.

    The disturbance has `ratio` times the variance of the white noise.
    """

    memory: float = 1.0
    ratio: float = 0.0


WHITE = Noise()


class Whitener:
    """The filter that makes a noise white at the times `t`. It keeps the noise's volume."""

    def __init__(self, noise: Noise, t: Array) -> None:
        self.is_white = noise.ratio == 0
        if self.is_white:
            return
        # Less the share phi of its last value, the noise has a tridiagonal covariance.
        self.phi = np.exp(-np.diff(t) / noise.memory)
        variance = noise.ratio + 1 - np.r_[0.0, self.phi**2] * (noise.ratio - 1)
        root = scipy.linalg.cholesky_banded([variance, np.r_[-self.phi, 0.0]], lower=True)
        # With a determinant of 1, the sums of squares under any two noises compare as likelihoods.
        self.root = np.asfortranarray(root / np.exp(np.log(root[0]).mean()))

    def __call__(self, signals: Array) -> Array:
        """Filter along the last axis."""
        if self.is_white:
            return signals
        news = signals.reshape(-1, signals.shape[-1]).copy()
        news[:, 1:] -= self.phi * news[:, :-1]
        white, _ = scipy.linalg.lapack.dtbtrs(self.root, news.T, uplo="L", overwrite_b=True)
        return white.T.reshape(signals.shape)


def likely_noises(t: Array, errors: Array) -> list[Noise]:
    """Return a grid of coloured noises, the likeliest for these errors first."""
    dt = (t[-1] - t[0]) / (len(t) - 1) or 1.0
    grid = [
        Noise(float(memory), float(news / -np.expm1(-2 * dt / memory)))
        for memory in dt * np.geomspace(0.7, 2 * len(t), 12)
        for news in (1e-5, 1e-4, 1e-3, 0.004, 0.015, 0.06, 0.25, 1.0, 4.0, 100.0)  # in one sample
    ]
    return sorted(grid, key=lambda noise: _squares(noise, t, errors))


def fitted_noise(t: Array, errors: Array) -> Noise:
    """Return the likeliest noise, but white noise for a disturbance that is slight or doubtful.

    In a short record, a slight one is as often a misfit that the channels could still explain.
    """
    best, n = likely_noises(t, errors)[0], len(t)
    needed = 2 * np.log(n) if best.ratio > SLIGHT else CERTAIN  # 2 log n: the Bayesian criterion
    return best if _squares(best, t, errors) < errors @ errors * np.exp(-needed / n) else WHITE


def _squares(noise: Noise, t: Array, errors: Array) -> float:
    white = Whitener(noise, t)(errors)
    return float(white @ white)
