"""Fault detection and isolation from the residuals of an autoassociative network."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ddrlib.checks import Array, positive, whole
from ddrlib.estimators.aann import AANN, lagged, parts_of
from ddrlib.estimators.estimator import method_of
from ddrlib.numerics.spacing import with_absent_rows


class FaultDetector:
    r"""Watch how far a trained `AANN` moves the readings (after Bai 2006, chapter VIII).

    The residuals, reading minus output, are averaged over a window. The statistic is Hotelling's
    :math:`T^2` of that average, and the threshold is its quantile on fault-free readings. An alarm
    is laid on the meter whose bias, passed through the network, best explains the residuals.

    Some meter is named at every alarm, even if the cause is a leak or a new operating point.
    Meters whose biases leave the same trace cannot be told apart.

    Parameters
    ----------
    network : AANN
    fault_free : DataFrame
        Readings over the whole range of normal operation, best not those it was trained on. It
        takes many times ``window / false_alarm_rate`` of them to set the rate closely.
    false_alarm_rate : float
        The share of fault-free samples that may raise an alarm.
    window : int
        How many samples are averaged. More find smaller faults, later.

    Attributes
    ----------
    threshold : float
    """

    def __init__(
        self,
        network: AANN,
        fault_free: pd.DataFrame,
        false_alarm_rate: float = 0.01,
        window: int = 1,
    ) -> None:
        if not isinstance(network, AANN):
            raise TypeError(f"a FaultDetector needs a trained AANN, not {type(network).__name__}")
        if positive(false_alarm_rate, "false_alarm_rate") >= 1:
            raise ValueError(f"false_alarm_rate must be below 1, not {false_alarm_rate}")
        self._network, self._window = network, whole(window, "window")
        self._terms = [term for part in parts_of(network) for term in part.outputs]
        self._labels = [label for part in parts_of(network) for label in part.labels]
        self._meters = method_of(network).columns.reads
        normal = self._residuals(fault_free)
        complete = ~np.isnan(normal).any(axis=1)
        needed = max(int(np.ceil(self._window / false_alarm_rate)), len(self._terms) + 1)
        if complete.sum() < needed:
            raise ValueError(
                f"{complete.sum()} complete windows are too few for this rate and window: "
                f"it takes at least {needed}"
            )
        normal = normal[complete]
        self._mean, spread = normal.mean(axis=0), normal.std(axis=0)
        _, s, axes = np.linalg.svd((normal - self._mean) / spread, full_matrices=False)
        kept = s > 1e-8 * s[0]
        self._whiten = axes[kept].T / s[kept] / spread[:, None] * np.sqrt(len(normal))
        statistic = (((normal - self._mean) @ self._whiten) ** 2).sum(axis=1)
        self.threshold = float(np.quantile(statistic, 1 - false_alarm_rate))

        traces = []
        for name in self._meters:
            reading = fault_free[name]
            nudged = fault_free.assign(**{name: reading + 0.1 * (reading.std() or 1.0)})
            traces.append(self._residuals(nudged)[complete].mean(axis=0) - self._mean)
        directions = np.array(traces) @ self._whiten
        self._directions = directions / np.linalg.norm(directions, axis=1)[:, None].clip(1e-300)

    def run(self, data: pd.DataFrame) -> pd.DataFrame:
        """Test each sample, from the readings up to its own time.

        Parameters
        ----------
        data : DataFrame
            A column for each variable that the network reads.

        Returns
        -------
        DataFrame
            The "statistic", whether there is an "alarm", and the "suspect" meter (empty without an
            alarm). A window with a gap in it has a statistic of NaN, and raises no alarm.
        """
        z = (self._residuals(data) - self._mean) @ self._whiten
        statistic = (z**2).sum(axis=1)
        alarm = statistic > self.threshold
        likeliest = np.array(self._meters)[np.abs(z @ self._directions.T).argmax(axis=1)]
        suspect = np.where(alarm, likeliest, "")
        return pd.DataFrame(
            {"statistic": statistic, "alarm": alarm, "suspect": suspect}, data.index
        )

    def _residuals(self, data: pd.DataFrame) -> Array:
        spacing = method_of(self._network).spacing
        every, rows = with_absent_rows(data, spacing) if spacing else (data, slice(None))
        outputs = self._network.run(every).estimate[self._labels]
        residuals = (lagged(every, self._terms).T - outputs).rolling(self._window).mean()
        return residuals.to_numpy(float)[rows]
