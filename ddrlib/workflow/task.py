"""What each method of the third stage is given, and what it gives back."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ddrlib.estimators.estimator import warn_of_failures
from ddrlib.estimators.kalman_smoother import smoothed
from ddrlib.estimators.method import Method
from ddrlib.files.model_file import ModelFile
from ddrlib.numerics.record import Record
from ddrlib.workflow.equation_rows import EquationRows
from ddrlib.workflow.meters import Meter
from ddrlib.workflow.prepare import Readings


class Estimates(NamedTuple):
    """A filled record, and the tag of each of its columns."""

    record: Record
    tags: Sequence[str]


@dataclass
class Task:
    """A record in the model's time, with a column for each of the model's tags."""

    file: ModelFile
    meters: Mapping[str, Meter]
    readings: Readings
    smooth: bool
    window: int | None
    on_rows: Callable[[float], object]
    rows: EquationRows | None = None

    @property
    def model(self) -> Any:
        """The model, of the kind that suits the method."""
        return self.file.model

    @property
    def data(self) -> pd.DataFrame:
        """The readings that the screening lets through."""
        return self.readings.table

    @property
    def sigma(self) -> dict[str, float]:
        """Each meter's standard deviation at a typical reading."""
        return {tag: meter.typical for tag, meter in self.meters.items()}

    def run(
        self, method: Method, data: pd.DataFrame | None = None, share: float = 1.0
    ) -> Estimates:
        """Run a method, or its smoother, as this share of the whole work."""
        data, run = self.data if data is None else data, smoothed if self.smooth else Method.run
        record = run(method, data, lambda rows: self.on_rows(share * rows))
        record = record._replace(t=self.data.index.to_numpy())  # `data` may have its own clock
        warn_of_failures("the reconciliation", record, self.data.index)
        return Estimates(record, method.columns.variables)


def columns_of(record: Record, columns: Sequence[int] | slice) -> Record:
    """Return some of a record's columns. A slice of them shares its memory."""
    tables: list[Any] = [np.asarray(table)[:, columns] for table in record[1:]]
    return Record(record.t, *tables)
