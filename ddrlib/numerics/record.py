"""The table that an estimator's kernel fills, row by row, and reads its past from."""

from __future__ import annotations

from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ddrlib.checks import Array, Indices
from ddrlib.numerics.compiling import compilable

PATIENCE = 3  # outliers in a row, after which the plant is taken to have moved
PUSHED = 0.05  # standard deviations, by which a bound must move an estimate for it to be flagged
CHECKED = 1e-4  # of a reading's variance, which must show in its residual for that to count


class Flag(IntEnum):
    """What is special about one estimate. `Result.flags` shows the name in lower case."""

    NONE = 0
    MISSING = 1
    OUTLIER = 2
    BIAS = 3
    UNOBSERVABLE = 4
    FAILED = 5
    EXTRAPOLATED = 6
    BOUND = 7
    DEAD = 8
    FROZEN = 9
    DRIFT = 10
    HELD = 11


FLAG_WORDS = np.array([flag.name.lower() if flag else "" for flag in Flag], dtype=object)


class Record(NamedTuple):
    """Times, and a row for each of them with a column for each variable, then each parameter."""

    t: Array
    readings: Array
    estimate: Array
    sd: Array
    flags: NDArray[np.int8]
    residuals: NDArray[np.float32]  # the readings' misses, in their own standard deviations

    @classmethod
    def blank(cls, t: NDArray[Any], columns: int) -> Record:
        """Return a record at these times, with nothing read and nothing estimated."""
        readings, estimate, sd = np.full((3, len(t), columns), np.nan)
        flags, residuals = np.zeros(sd.shape, np.int8), np.full(sd.shape, np.nan, np.float32)
        return cls(np.array(t, float), readings, estimate, sd, flags, residuals)

    def put(self, first_rows: Record) -> None:
        """Overwrite the first rows."""
        for field in self._fields:
            getattr(self, field)[: len(first_rows.t)] = getattr(first_rows, field)

    def take(self, rows: Indices | slice) -> Record:
        """Return these rows."""
        arrays: list[Any] = [array[rows] for array in self]
        return Record(*arrays)

    def copy_rows(self, first: int, last: int) -> Record:
        """Return a copy of the rows `first` to `last` - 1."""
        arrays: list[Any] = [array[first:last].copy() for array in self]
        return Record(*arrays)


class History(NamedTuple):
    """Past values that a model needs. The record's first `estimated` columns are not inputs."""

    terms: Indices  # a row for each value: column, lag
    estimated: int
    before: Array  # by column, the value before the first row; NaN for that of the first row


@compilable
def report(record: Record, k: int, j: int, value: float, variance: float, measured: bool) -> None:
    """Write an estimate into row `k` and column `j`, and flag it if its meter gave no reading."""
    record.estimate[k, j] = value
    record.sd[k, j] = 0.0 if variance < 0 else np.sqrt(variance)
    if measured and np.isnan(record.readings[k, j]):
        record.flags[k, j] = Flag.MISSING
    elif record.flags[k, j] != Flag.OUTLIER:
        record.flags[k, j] = Flag.NONE


@compilable
def is_bound(value: float, lower: float, upper: float, push: float, variance: float) -> bool:
    """Return whether an estimate sits on a bound, or bounds have given it a `push` that matters."""
    on_bound = push != 0 and min(value - lower, upper - value) ** 2 <= 1e-6 * variance
    return lower < upper and (on_bound or push**2 > PUSHED**2 * variance > 0)


@compilable
def flag_bound(record: Record, k: int, j: int) -> None:
    """Flag an estimate that sits on a bound, or that one has moved."""
    if record.flags[k, j] == Flag.NONE or record.flags[k, j] == Flag.MISSING:
        record.flags[k, j] = Flag.BOUND


@compilable
def in_sigmas(miss: float, variance: float, noise: float) -> float:
    """Return a reading's miss in standard deviations; NaN if nothing else checks that reading.

    An estimate leans towards its reading, so the miss has less `variance` than the `noise` has.
    """
    return miss / np.sqrt(variance) if variance > CHECKED * noise else np.nan


def least_squares_residuals(y: Array, x_hat: Array, sd: Array, noise: Array) -> Array:
    """Return the same for arrays of least-squares estimates, whose variance the misses lack."""
    variance = noise - sd**2
    return (y - x_hat) / np.sqrt(np.where(variance > CHECKED * noise, variance, np.nan))


@compilable
def withhold(record: Record, k: int, j: int, reason: Flag) -> None:
    """Give no estimate in row `k` and column `j`, and say why."""
    record.estimate[k, j] = np.nan
    record.sd[k, j] = np.nan
    record.flags[k, j] = reason


@compilable
def pass_input(record: Record, k: int, j: int, before: float) -> None:
    """Take a known input's reading for its estimate. A missing one keeps its last value."""
    value = record.readings[k, j]
    if np.isnan(value):
        record.flags[k, j] = Flag.MISSING
        value = record.readings[k - 1, j] if k > 0 else before
        if k > 0 and np.isnan(value):
            value = record.estimate[k - 1, j]
    else:
        record.sd[k, j] = 0.0
    record.estimate[k, j] = value


@compilable
def recall(history: History, record: Record, k: int) -> Array:
    """Pass row `k`'s inputs, and return its past values: estimates, and the readings of inputs."""
    for j in range(history.estimated, len(history.before)):
        pass_input(record, k, j, history.before[j])
    z = np.empty(len(history.terms))
    for i in range(len(z)):
        j, row = history.terms[i, 0], k - history.terms[i, 1]
        z[i] = history.before[j] if row < 0 else np.nan
        if np.isnan(z[i]) and j >= history.estimated:
            z[i] = record.readings[max(row, 0), j]
        if np.isnan(z[i]):
            z[i] = record.estimate[max(row, 0), j]
    return z
