"""Steady-state reconciliation of averages, with an artificial flow into each tank."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy import sparse

from ddrlib.checks import (
    Array,
    by_name,
    check_known,
    column_values,
    name_list,
    sample_times,
    whole,
)
from ddrlib.estimators.estimator import warn_of_failures
from ddrlib.estimators.result import Result
from ddrlib.models.network import Network
from ddrlib.numerics.projection import Projection
from ddrlib.numerics.record import Flag, Record, least_squares_residuals


class Averaging:
    r"""Averages each flow over a window, and reconciles the averages as if they were steady.

    What a tank gains counts as one more stream, its artificial flow (Bagajewicz and Jiang 2000,
    eqs. 3-7):

    .. math:: f^v_i = \frac{v_i - v_0}{t_i - t_0}

    The variance of each average follows from the sigmas: :math:`\sigma^2 / n` for `n` readings of
    a flow.

    Parameters
    ----------
    network : Network
        With or without tanks.
    sigma : mapping of str to float
        The standard deviation of one reading of each measured stream and hold-up, in its unit.
        Zero means exactly known. Any other variable is unmeasured.
    window : int, optional
        Samples in each average; by default, the whole record. The last window may be shorter.
    artificial : {"ends", "mean"}
        The artificial flow: that of the window's last reading, or the mean over all its readings,
        as the paper words it. The mean is noisier, and is biased unless the tank fills steadily.
    artificial_sigma : mapping of str to float, optional
        By hold-up, a standard deviation for its artificial flow, in the hold-up's unit per unit of
        time. It replaces the one that follows from `sigma`.

    Notes
    -----
    The averages are plain means. They stand for time averages only if the samples are evenly
    spread and close together; otherwise use `Integral`. With timestamps, flows must be per second.

    Examples
    --------
    >>> tank = Network({"tank": {"in": ["feed"], "out": ["draw"], "holdup": "v"}})
    >>> data = pd.DataFrame({"feed": [4.9, 5.2, 4.9], "v": [10.0, 12.5, 14.0]})
    >>> Averaging(tank, {"feed": 0.1, "v": 0.5}).run(data).estimate
       feed  draw  dv/dt
    2   5.0   3.0    2.0
    """

    def __init__(
        self,
        network: Network,
        sigma: Mapping[str, float],
        window: int | None = None,
        *,
        artificial: str = "ends",
        artificial_sigma: Mapping[str, float] | None = None,
    ) -> None:
        if not isinstance(network, Network):
            raise TypeError(f"Averaging needs a Network, not {type(network).__name__}")
        check_known([artificial], ["ends", "mean"], "artificial flow")
        self._network, self._artificial = network, artificial
        self._sigma = by_name(sigma, [*network.streams, *network.holdups], or_zero=True)
        if not self._sigma:
            raise ValueError("sigma is empty, so nothing is measured")
        gauged = [name for name in network.holdups if name in self._sigma]
        self._chosen = by_name(artificial_sigma, gauged, "artificial_sigma", or_zero=True)
        least = 2 if gauged else 1
        self._window = None if window is None else whole(window, "window", least=least)
        rates = [f"d{name}/dt" for name in network.holdups]
        self._variables = name_list([*network.streams, *rates], "the streams and artificial flows")
        self._D = sparse.csr_array(sparse.hstack([network.matrix, -network.accumulation]))
        self._last: tuple[Array, Projection, Array] | None = None

    def run(self, data: pd.DataFrame) -> Result:
        """Reconcile the averages of a record.

        Parameters
        ----------
        data : DataFrame
            Indexed by time, with a column for each name in `sigma`. NaN is a missing reading, and
            is left out of its average. Other columns are ignored.

        Returns
        -------
        Result
            A row for each window, at the time of its last sample. The columns are the streams,
            then ``"dv/dt"`` for each hold-up ``"v"``. `Result.raw` holds the averages as measured.
        """
        t = sample_times(data)
        names = [*self._network.streams, *self._network.holdups]
        measured = np.array([name in self._sigma for name in names])
        readings = np.full((len(t), len(names)), np.nan)
        readings[:, measured] = column_values(data, [name for name in names if name in self._sigma])
        sigma = np.array([self._sigma.get(name, 0.0) for name in names])
        chosen = np.array([self._chosen.get(name, np.nan) for name in names])

        size = self._window or len(t)
        firsts = np.arange(0, len(t), size)
        lasts = np.minimum(firsts + size, len(t)) - 1
        record = Record.blank(t[lasts], len(names))
        for k, first in enumerate(firsts):
            values = readings[first : first + size]
            weights = self._weights(t[first : first + size], values)
            read = np.count_nonzero(weights, axis=0) > 0
            y = (weights * np.nan_to_num(values)).sum(axis=0)
            sd = np.where(np.isnan(chosen), sigma * np.linalg.norm(weights, axis=0), chosen)
            projection, variance = self._prepare(np.where(read, sd, -1.0))
            x = projection.solve(y)
            record.readings[k, read] = y[read]
            if not projection.consistent(x, y):
                record.flags[k] = Flag.FAILED
                continue
            record.estimate[k] = np.where(projection.unobservable, np.nan, x)
            record.sd[k] = np.sqrt(variance)
            record.residuals[k] = least_squares_residuals(
                record.readings[k], x, record.sd[k], sd**2
            )
            record.flags[k, measured & ~read] = Flag.MISSING
            record.flags[k, projection.unobservable] = Flag.UNOBSERVABLE
        warn_of_failures(type(self).__name__, record, data.index[lasts])
        return Result(record, data.index[lasts], self._variables)

    def _prepare(self, sd: Array) -> tuple[Projection, Array]:
        """Return the projection and the estimates' variances; a negative `sd` marks no reading."""
        last = self._last
        if last is None or not np.allclose(sd, last[0], rtol=1e-12, atol=0):
            projection = Projection(self._D, sd >= 0, sparse.diags_array(sd**2, format="csr"))
            last = self._last = sd, projection, projection.variance()
        return last[1:]

    def _weights(self, t: Array, values: Array) -> Array:
        """Return each reading's weight in its flow's average, or in its tank's artificial flow."""
        present = ~np.isnan(values)
        weights: Array = present / present.sum(axis=0).clip(1)
        for j in range(len(self._network.streams), values.shape[1]):
            weights[:, j] = 0.0
            rows = np.flatnonzero(present[:, j])
            if rows.size and (later := rows[t[rows] > t[rows[0]]]).size:
                later = later[-1:] if self._artificial == "ends" else later
                weights[later, j] = 1 / (t[later] - t[rows[0]]) / len(later)
                weights[rows[0], j] = -weights[later, j].sum()
        return weights
