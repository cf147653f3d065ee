"""A filter for what a model leaves unexplained in one signal, tuned by likelihood."""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize

from ddrlib.checks import Array
from ddrlib.estimators.kalman_filter import misfit
from ddrlib.estimators.method import Method
from ddrlib.models.signals import size
from ddrlib.workflow.meters import Meter
from ddrlib.workflow.timed_filter import Intervals, excerpt, timed_filter

TUNING_ROWS = 20_000


class Fit(NamedTuple):
    """A choice of the disturbance, and minus its log-likelihood."""

    misfit: float
    settings: Array
    is_slope: bool


class Drift:
    """A level that wanders, so that no offset lasts, and a disturbance that comes and goes.

    The disturbance adds either to the level or to its slope. The settings are powers of ten: the
    level's step in one sample and the disturbance's size, both in sigmas; the disturbance's
    lifetime in samples; and how far from zero the level starts, in sigmas.
    """

    def __init__(self, signal: pd.Series, meter: Meter) -> None:
        self._name, self._meter = str(signal.name), meter
        self._record = excerpt(signal.dropna().to_frame(), TUNING_ROWS)
        self._intervals = Intervals.of(self._record.t)
        y = self._record.readings[:, 0]
        self._sigma = meter.typical or 1e-6 * (size(y) or 1.0)
        self._far = np.log10(1e3 + 10 * np.abs(y).max() / self._sigma)
        self._start = np.log10(0.3 + abs(np.median(y[:9])) / self._sigma)

    def step_size(self) -> float:
        """Fit the level alone, and return its standard deviation in one unit of time."""
        best = optimize.minimize_scalar(
            lambda step: self._misfit(np.array([step, -9.0, 0.0, self._far]), False),
            bounds=(-4, 7),
            options={"xatol": 0.05},
        )
        return float(self._sigma * 10**best.x / np.sqrt(self._intervals.usual))

    def fit(self) -> Fit:
        """Return the most likely disturbance of either kind."""
        return min(map(self._fit, (False, True)), key=lambda fit: fit.misfit)

    def filter(self, settings: Array, is_slope: bool, intervals: Intervals) -> Method:
        """Return the filter for a record with these intervals. Its first state is the sum."""
        dt, usual = intervals.spans, self._intervals.usual
        step, swing, tau, start = 10.0**settings * [self._sigma, self._sigma, usual, self._sigma]
        fade, share = np.exp(-dt / tau), -np.expm1(-2 * dt / tau)
        level = step**2 * dt / usual
        if is_slope:
            swing, reach = swing / usual, -tau * np.expm1(-dt / tau)
            renewed, P0 = swing**2 * share, np.diag([start, swing]) ** 2
            level += renewed * reach**2 / 3 + 2 * swing**2 * tau * np.maximum(dt - 1.5 * tau, 0)
            S = np.array([[level, renewed * reach / 2], [renewed * reach / 2, renewed]])
        else:
            reach, renewed, P0 = fade - 1, swing**2 * share, np.diag([start**2, 0]) + swing**2
            S = np.array([[level + renewed, renewed], [renewed, renewed]])
        A = np.array([[np.ones_like(dt), reach], [np.zeros_like(dt), fade]])
        return timed_filter(
            [self._name],
            {self._name: self._meter},
            intervals,
            A=np.moveaxis(A, -1, 0),
            S=np.moveaxis(S, -1, 0),
            x0=np.zeros(2),
            P0=P0,
            vague=np.array([np.inf]),
            jumps=np.diag([1.0, 0.0])[None],
            jump_of=np.zeros(1, np.int64),
        )

    def _fit(self, is_slope: bool) -> Fit:
        sizes = [-3.0, -2.0, -1.0, 0.0] if is_slope else [-1.5, -0.5, 0.5, 1.5]
        grid = itertools.product([-3.0, -1.0, 1.0], sizes, [1.0, 2.5], [self._start])
        start = min(map(np.array, grid), key=lambda settings: self._misfit(settings, is_slope))
        simplex = start + np.vstack([np.zeros(4), 0.5 * np.eye(4)])
        best = optimize.minimize(
            self._misfit,
            start,
            args=(is_slope,),
            method="Nelder-Mead",
            bounds=[(-3, 7), (-5, 7), (0.5, 4), (-1, self._far)],
            options={"initial_simplex": simplex, "xatol": 0.1, "fatol": 0.05, "maxfev": 200},
        )
        return Fit(float(best.fun), best.x, is_slope)

    def _misfit(self, settings: Array, is_slope: bool) -> float:
        return misfit(self.filter(settings, is_slope, self._intervals), self._record)
