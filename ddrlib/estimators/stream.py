"""A live record, which takes one sample at a time and keeps only the latest rows."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ddrlib.checks import moment, sample_values, seconds_in
from ddrlib.estimators.method import Method
from ddrlib.numerics.record import Record
from ddrlib.numerics.spacing import SampleCounter

PATIENT = 10_000  # rows that a stream keeps while it waits for a first reading of each input


class Stream:
    """The latest rows of a live record.

    Compiled code rounds in its own way. So that `run` and `step` agree to the last digit, whichever
    comes second leaves the same rows uncompiled as the first did.
    """

    def __init__(self, method: Method) -> None:
        self.method, self.memory = method, method.start()
        self.record, self.rows = Record.blank(np.zeros(64), len(method.columns.position)), 0
        self.origin: Any = None
        self.samples = self.plain_rows = 0
        self.counter = SampleCounter(method.spacing) if method.spacing else None
        self.adapt = method.adapt  # until it has seen all the rows that it needs

    def take_plain_rows(self) -> int:
        """Return how many samples ran uncompiled, to the next run only: they slow it down."""
        rows, self.plain_rows = self.plain_rows, 0
        return rows

    def add(self, t: Any, sample: Mapping[str, float]) -> Record:
        """Reconcile one more sample, and return its row."""
        readings, now = sample_values(sample, self.method.columns.reads), self._time(t)
        if self.counter and self.rows:
            last = float(self.record.t[self.rows - 1])
            steps = self.counter.steps(now - last, t)
            for absent in range(1, steps):
                self._add_row(last + (now - last) * absent / steps, math.nan)
        self._add_row(now, readings)
        return self.record.copy_rows(self.rows - 1, self.rows)

    def _add_row(self, now: float, readings: list[float] | float) -> None:
        if self.rows == len(self.record.t):
            self._forget()
        k = self.rows
        self.record.t[k] = now
        self.record.readings[k, self.method.columns.read_positions] = readings
        if self.adapt:
            self._adapt(k)
        job = self.method.job
        if self.samples < job.plain_rows:
            job.plain(self.memory, self.record, k, k + 1)
        else:
            job(self.memory, self.record, k, k + 1)
            if job.can_compile and not job.is_compiled:
                self.plain_rows = self.samples + 1
        self.rows, self.samples = self.rows + 1, self.samples + 1

    def _adapt(self, k: int) -> None:
        """Adapt the method to its first row, and to the time until the second once that is here."""
        so_far = self.record.take(slice(k + 1))
        first = self.method.columns.first_complete_row(so_far)
        if self.adapt and first is not None:
            self.method = self.adapt(so_far, first)
            self.memory = self.method.start()
            self.method.job(self.memory, self.record, 0, k)
            if first < k:
                self.adapt = None

    def _time(self, t: Any) -> float:
        stamp = moment(t)
        if self.rows == 0:
            self.origin = stamp
        try:
            if stamp is None and self.origin is None:
                now = float(t)
            else:
                now = seconds_in(stamp - self.origin)
        except (TypeError, ValueError):
            if self.rows == 0:
                raise TypeError(f"a sample's time must be a number or a timestamp: {t!r}") from None
            raise ValueError(
                "a stream's times must be all numbers or all timestamps, and all with a time zone "
                f"or all without, unlike {t}"
            ) from None
        if not math.isfinite(now):
            raise ValueError(f"the time of a sample must be finite, not {t}")
        if self.rows and now < self.record.t[self.rows - 1]:
            raise ValueError(f"time runs backwards at {t}; call reset() to start a new stream")
        return now

    def _forget(self) -> None:
        """Make room by dropping the rows that the kernel no longer needs."""
        t = self.record.t
        oldest = max(self.rows - max(self.method.lookback, 1), 0)
        if self.method.dead_time:
            oldest = max(int(np.searchsorted(t, t[oldest] - self.method.dead_time)) - 1, 0)
        if self.adapt and self.rows < PATIENT:  # it may have to start again
            oldest = 0
        kept = self.rows - oldest
        fresh = Record.blank(np.zeros(max(64, 2 * kept)), self.record.sd.shape[1])
        fresh.put(self.record.take(slice(oldest, None)))
        self.record, self.rows = fresh, kept
