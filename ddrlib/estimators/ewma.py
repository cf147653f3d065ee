"""The exponentially weighted moving average."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from ddrlib.checks import Array, by_name, starting_values
from ddrlib.estimators.estimator import Estimator
from ddrlib.estimators.method import Columns, Method
from ddrlib.numerics.compiling import Job, kernel
from ddrlib.numerics.record import Flag, Record
from ddrlib.numerics.spacing import Spacing


class EWMA(Estimator):
    r"""The first-order filter :math:`\hat x_t = \hat x_{t-1} + k\,(y_t - \hat x_{t-1})`.

    The gain :math:`k` is :math:`1 - \theta` in Bai (2006), chapter III, eq. 18. The filter has no
    model, so it lags a moving signal and gives no standard deviations. It counts in samples, and
    holds its value through a gap.

    Parameters
    ----------
    gain : mapping of str to float
        For each variable, the weight of the new reading: above 0, and at most 1.
    initial : mapping of str to float, optional
        The estimate before the first sample; by default, the first reading.

    Examples
    --------
    >>> import pandas as pd
    >>> EWMA({"T": 0.5}).run(pd.DataFrame({"T": [0.0, 4.0, 4.0]})).estimate["T"].tolist()
    [0.0, 2.0, 3.0]
    """

    def __init__(
        self, gain: Mapping[str, float], *, initial: Mapping[str, float] | None = None
    ) -> None:
        gains = by_name(gain, None, "gain")
        for name, k in gains.items():
            if k > 1:
                raise ValueError(f"the gain of {name!r} must be at most 1, not {k}")
        names, job = list(gains), Job(_average, np.array(list(gains.values()), float))
        before = starting_values(initial, names)
        self._method = Method(Columns(names, names), job, before, spacing=Spacing(strict=False))


@kernel(compile_time=1)
def _average(gain: Array, x_hat: Array, record: Record, first: int, last: int) -> None:
    for t in range(first, last):
        for j in range(len(gain)):
            y = record.readings[t, j]
            if np.isnan(y):
                record.flags[t, j] = Flag.UNOBSERVABLE if np.isnan(x_hat[j]) else Flag.MISSING
            elif np.isnan(x_hat[j]):
                x_hat[j] = y
            else:
                x_hat[j] += gain[j] * (y - x_hat[j])
            record.estimate[t, j] = x_hat[j]
