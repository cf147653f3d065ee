"""Synthetic plants with a known truth, for the tests and the benchmark of totals."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import signal

import ddrlib as ddr
from tests.workflow.historians import interpolated, on_change, swinging_door

BAND = "uncertainty (95 %)"
SIGMA = {"F1": 1.0, "F2": 0.8, "F3": 1.2, "F4": 0.5, "F5": 0.7}


class Case(NamedTuple):
    """A feed, a pipe or a tank, and a splitter, read each minute. Flows are per hour."""

    area: float | None = None  # of the tank, whose level is read to 0.01
    phi: float = 0.0  # of the noise, from one minute to the next
    only: str | None = None  # the one meter whose noise persists
    white: float = 0.0  # the share of its variance that does not
    percent: bool = False
    auto: bool = False
    missing: float = 0.0  # the share of single readings
    dropouts: bool = False  # of one meter at a time, for 10 to 90 minutes
    blackouts: bool = False  # without any rows, for 10 to 60 minutes
    clocks: bool = False  # each meter is read every third minute, in turn
    deadband: float = 0.0  # in sigmas, by which a reading must change to be logged
    compressed: float = 0.0  # in sigmas, by which the lines of an interpolated export may miss
    rows: int = 1440

    def model(self):
        vessel = {"in": ["F2"], "out": ["F3"]}
        sigma = dict.fromkeys(SIGMA, "3%") if self.percent else dict(SIGMA)
        if self.area:
            vessel |= {"holdup": "L", "area": self.area}
            sigma["L"] = 0.01
        nodes = {
            "pump": {"in": ["F1"], "out": ["F2"]},
            "vessel": vessel,
            "splitter": {"in": ["F3"], "out": ["F4", "F5"]},
        }
        sigma = {y: "auto" if self.auto else s for y, s in sigma.items()}
        return ddr.ModelFile(ddr.Network(nodes), sigma, "h")

    def simulate(self, seed):
        """Return the readings, and the true amounts in each minute."""
        rng, n = np.random.default_rng(seed), self.rows
        F4, F5 = 60 + 6 * autoregressive(rng, n, 0.998), 40 + 4 * autoregressive(rng, n, 0.998)
        gain = 2 * autoregressive(rng, n, 0.98) if self.area else np.zeros(n)
        clock = pd.date_range("2024-05-20", periods=n, freq="min", name="time")
        feed = F4 + F5 + gain
        true = pd.DataFrame({"F1": feed, "F2": feed, "F3": F4 + F5, "F4": F4, "F5": F5}, clock)
        data, amounts = true.copy(), true / 60
        if self.area:
            amounts["L"] = gain / 60
            data["L"] = 5 + np.r_[0, np.cumsum(gain[:-1] / 60)] / self.area
        for k, tag in enumerate(data):
            noise = autoregressive(rng, n, self.phi if self.only in (None, tag) else 0.0)
            noise = (1 - self.white) ** 0.5 * noise + self.white**0.5 * rng.standard_normal(n)
            sd = 0.01 if tag == "L" else 0.03 * true[tag] if self.percent else SIGMA[tag]
            data[tag] += sd * noise
            data.loc[rng.random(n) < self.missing, tag] = np.nan
            if self.dropouts:
                first = rng.integers(n)
                data.iloc[first : first + rng.integers(10, 90), k] = np.nan
            if self.clocks:
                data.loc[np.arange(n) % 3 != k % 3, tag] = np.nan
        sigmas = np.array([SIGMA.get(tag, 0.01) for tag in data])
        if self.deadband:
            data = on_change(data, self.deadband * sigmas)
        if self.compressed:
            data = sigmas * interpolated(
                data / sigmas, lambda y: swinging_door(y, self.compressed), 5
            )
        for first in rng.integers(1, n - 61, 3) if self.blackouts else ():
            data = data.drop(clock[first : first + rng.integers(10, 60)], errors="ignore")
        return data, amounts


def autoregressive(rng, n, phi):
    """Stationary noise of unit variance."""
    steps = rng.standard_normal(n) * np.r_[1, np.full(n - 1, np.sqrt(1 - phi**2))]
    return signal.lfilter([1], [1, -phi], steps)


def errors(table, amounts):
    """Return the rows of the streams and stocks, with each reconciled total's "error"."""
    table = table[table.kind != "node"]
    running = np.cumsum(np.vstack([np.zeros(amounts.shape[1]), amounts]), axis=0)
    first, last = (amounts.index.searchsorted(table[edge]) for edge in ("start", "end"))
    column = amounts.columns.get_indexer(table.tag)
    true = running[last, column] - running[first, column]
    return table.assign(error=table.reconciled - true, before=table.measured - true)
