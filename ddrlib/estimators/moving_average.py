"""The moving average."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from ddrlib.checks import Array, Indices, starting_values, whole
from ddrlib.estimators.estimator import Estimator
from ddrlib.estimators.method import Columns, Method
from ddrlib.numerics.compiling import Job, kernel
from ddrlib.numerics.record import Flag, Record
from ddrlib.numerics.spacing import Spacing


class MovingAverage(Estimator):
    """The mean of the latest readings (Bai 2006, chapter III, eq. 19).

    The filter has no model, so it lags a moving signal and gives no standard deviations. Missing
    readings and absent rows are left out of the mean.

    Parameters
    ----------
    window : mapping of str to int
        For each variable, how many samples.
    initial : mapping of str to float, optional
        The readings before the first sample; by default, the first windows are shorter.

    Examples
    --------
    >>> import pandas as pd
    >>> MovingAverage({"T": 2}).run(pd.DataFrame({"T": [0.0, 4.0, 6.0]})).estimate["T"].tolist()
    [0.0, 2.0, 5.0]
    """

    def __init__(
        self, window: Mapping[str, int], *, initial: Mapping[str, float] | None = None
    ) -> None:
        if not hasattr(window, "items"):
            raise TypeError("window must map names to numbers of samples, such as {'T': 5}")
        names = list(window.keys())
        lengths = [whole(window[name], f"the window of {name!r}") for name in names]
        job, before = Job(_average, np.array(lengths, np.int64)), starting_values(initial, names)
        columns, lookback = Columns(names, names), max(lengths, default=0)
        self._method = Method(columns, job, before, lookback, spacing=Spacing(strict=False))


@kernel(compile_time=1)
def _average(window: Indices, before: Array, record: Record, first: int, last: int) -> None:
    for t in range(first, last):
        for j in range(len(window)):
            total, count = 0.0, 0
            for row in range(t + 1 - window[j], t + 1):
                y = record.readings[row, j] if row >= 0 else before[j]
                if not np.isnan(y):
                    total, count = total + y, count + 1
            if count:
                record.estimate[t, j] = total / count
            if np.isnan(record.readings[t, j]):
                record.flags[t, j] = Flag.MISSING if count else Flag.UNOBSERVABLE
