"""How a sequential estimator computes: its columns, its kernel, and what it needs of the times."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ddrlib.checks import Indices, column_values, sample_times
from ddrlib.numerics.compiling import Job
from ddrlib.numerics.record import Record
from ddrlib.numerics.spacing import Spacing


@dataclass(frozen=True)
class Columns:
    """The columns of an estimator's record: its variables, then its parameters."""

    variables: Sequence[str]
    reads: Sequence[str]  # the variables that the data must have
    parameters: Sequence[str] = ()
    passed: Sequence[str] = ()  # known inputs, whose estimate is their reading

    @cached_property
    def position(self) -> dict[str, int]:
        """Each name's column."""
        return {name: j for j, name in enumerate([*self.variables, *self.parameters])}

    @cached_property
    def read_positions(self) -> list[int]:
        """The columns of `reads`."""
        return [self.position[name] for name in self.reads]

    def first_complete_row(self, record: Record) -> int | None:
        """Return the first row by which there is a reading, and one of every known input."""
        read = ~np.isnan(record.readings)
        needed = [read.any(axis=1), *(read[:, self.position[name]] for name in self.passed)]
        if not all(rows.any() for rows in needed):
            return None
        return max(int(rows.argmax()) for rows in needed)


@dataclass(frozen=True)
class Method:
    """How an estimator computes.

    ``job(memory, record, first, last)`` fills the rows `first` to `last` - 1. It may change the
    memory, and may look back by `lookback` rows and then by `dead_time`, but never ahead.

    A method that counts samples has a `spacing`, and its job gets a row for every sample, absent or
    not. One that takes its first guesses from the data has ``adapt(record, k)``, which returns the
    method for a record whose first complete row is `k`. It looks at that row, and at the time of
    the next if there is one.
    """

    columns: Columns
    job: Job
    first_memory: Any
    lookback: int = 0
    dead_time: float = 0.0
    spacing: Spacing | None = None
    adapt: Callable[[Record, int], Method] | None = None
    uses_time: bool = True

    def start(self) -> Any:
        """Return the memory before the first sample."""
        return copy.deepcopy(self.first_memory)

    def record(self, data: pd.DataFrame) -> tuple[Record, Indices | slice]:
        """Return a record of a table's readings, and where the table's own rows stand in it."""
        t = sample_times(data, matter=self.uses_time)
        readings = column_values(data, self.columns.reads)
        if self.spacing and (rows := self.spacing.sample_numbers(t, data.index))[-1] >= len(t):
            every_time = np.interp(np.arange(rows[-1] + 1), rows, t)
            record = Record.blank(every_time, len(self.columns.position))
            record.readings[rows[:, None], self.columns.read_positions] = readings
            return record, rows
        record = Record.blank(t, len(self.columns.position))
        record.readings[:, self.columns.read_positions] = readings
        return record, slice(None)

    def run(
        self,
        data: pd.DataFrame,
        on_rows: Callable[[float], object] | None = None,
        plain_rows: int = 0,
    ) -> Record:
        """Fill the record of a table, and tell `on_rows` how many more rows are done."""
        record, rows = self.record(data)
        method, opening = self, None
        if self.adapt and (k := self.columns.first_complete_row(record)) is not None:
            # A stream cannot know the next row's time, so its first estimate must do without.
            method, hasty = self.adapt(record, k), self.adapt(record.take(slice(k + 1)), k)
            if hasty is not method:
                opening = record.copy_rows(0, k + 1)
                hasty.job.fill(hasty.start(), opening, rows=k + 1, plain_rows=plain_rows)
        method.job.fill(
            method.start(), record, rows=len(record.t), on_rows=on_rows, plain_rows=plain_rows
        )
        if opening:
            record.put(opening)
        return record.take(rows)
