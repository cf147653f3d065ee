"""Row-by-row reconciliation of a record under nonlinear equations."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import cached_property

import numpy as np
import pandas as pd

from ddrlib.checks import Array, Indices, Mask
from ddrlib.estimators.nonlinear_balances import Memory, NonlinearBalances, quietly
from ddrlib.estimators.solution import Solution
from ddrlib.files.model_file import ModelFile
from ddrlib.models.equations import Equations
from ddrlib.models.expressions import Expression
from ddrlib.numerics.nonlinear import programme
from ddrlib.numerics.nonlinear.search import Found
from ddrlib.numerics.nonlinear.tangent import Tangent
from ddrlib.numerics.record import Record
from ddrlib.workflow.meters import Meter
from ddrlib.workflow.prepare import Readings

WILD = 100.0  # a chi-square, beyond ten times that of most rows
AS_WELL = 9.0  # a difference of chi-squares that noise explains
MADE_UP = 30.0  # times its sigma, so that an interpolated reading yields to the real ones
TRIED = 5  # suspects in one row


class EquationRows:
    """Solves a record's rows. The screening comes back to them often, so each is remembered.

    Its records have a column for each of the model's names, and then one for each assay, which
    holds the flow of that component.
    """

    def __init__(self, file: ModelFile, meters: Mapping[str, Meter]) -> None:
        assert isinstance(file.model, Equations)
        self.model, self.meters = file.model, meters
        sigma = {tag: meter.typical for tag, meter in meters.items()}
        covariance = _covariance(file.correlations, sigma)
        self.balances = NonlinearBalances(
            self.model,
            {tag: sd for tag, sd in sigma.items() if tag not in covariance.index},
            covariance=covariance if len(covariance) else None,
            bounds=file.bounds,
            further={
                f"{stream} * {assay}": Expression.of(stream) * assay
                for assay, stream in self.model.assays.items()
            },
        )
        position = self.balances.columns.position
        self._shares = {position[tag]: meter for tag, meter in meters.items() if meter.share}
        # Of the latest run: its record, with estimates that suit sums, and the readings it used.
        self.record, self._used = Record.blank(np.empty(0), 0), np.empty((0, 0))
        self._found: dict[bytes, Found] = {}
        self._solutions: dict[bytes, tuple[Solution, Array | float]] = {}

    def run(self, readings: Readings, on_rows: Callable[[float], object] | None = None) -> Record:
        """Reconcile every row."""
        record = Record.blank(readings.table.index.to_numpy(), len(self.balances.measured))
        record.readings[:, : readings.values.shape[1]] = readings.values
        memory, unbiased = Memory(), record.estimate.copy()
        for k, y in enumerate(readings.values):
            found, key = memory.keep(self.solve(y, memory)), y.tobytes()
            if key not in self._solutions:
                tangent = self.balances.tangent(found.x, self.readings(y))
                self._solutions[key] = self.balances.solution(tangent), self._bias(tangent)
            solution, bias = self._solutions[key]
            solution.write(record, np.array([k]), self.balances.measured)
            unbiased[k] = record.estimate[k] - bias
            if on_rows:
                on_rows(1)
        self.record, self._used = record._replace(estimate=unbiased), readings.values.copy()
        return record

    @cached_property
    @quietly
    def between_readings(self) -> Array:
        """The estimates, with their gaps filled from readings that are interpolated in time.

        Between two assays, metal follows the flows. A line from one estimate to the next would not.
        """
        t, y, filled = self.record.t, self._used.copy(), self.record.estimate.copy()
        is_made_up = np.isnan(y) & ~np.isnan(y).all(axis=0)
        for j in np.flatnonzero(is_made_up.any(axis=0)):
            holes = is_made_up[:, j]
            y[holes, j] = np.interp(t[holes], t[~holes], y[~holes, j])
        is_wanted = np.isnan(filled) & ~np.isnan(filled).all(axis=0)
        memory, derived = Memory(), self.balances.derived
        largest = np.fmax.reduce(np.abs(filled))
        is_hopeless = np.isnan(filled).all(axis=1) & ~is_made_up.any(axis=1)
        for k in np.flatnonzero(is_wanted.any(axis=1) & ~is_hopeless):
            readings = self.readings(y[k])
            readings.sigma[is_made_up[k, : len(readings.y)]] *= MADE_UP
            found = memory.keep(self.balances.solve(readings, memory))
            if (tangent := self.balances.tangent(found.x, readings)) is not None:
                x, sd = np.r_[found.x, derived(found.x)], tangent.linear_sd(derived)[0]
                # A stopped stream's metal is near zero, whatever its assay. A ratio may be huge.
                is_new = is_wanted[k] & ~np.isnan(sd) & (np.abs(x) <= 2 * largest)
                filled[k, is_new] = x[is_new]
        return filled

    @quietly
    def _bias(self, tangent: Tangent | None) -> Array | float:
        """Return what it does to a row that sigmas are shares of the readings, not of the truth.

        Low readings then count for more. That is lost in one row's noise, but not in a total's.
        """
        if tangent is None or not self._shares:
            return 0.0
        excess = np.zeros(len(tangent.x))
        for j, meter in self._shares.items():
            excess[j] = np.clip(1 - (tangent.sigma[j] / meter.sd(tangent.x[j])) ** 2, -1, 1)
        bias = tangent.projection.solve(np.nan_to_num(excess) * tangent.offsets)
        bias *= tangent.scales.variables
        return np.nan_to_num(np.r_[bias, self.balances.derived.jacobian(tangent.x) @ bias])

    def path(self, values: Array) -> tuple[Array, Mask]:
        """Return a point that meets the equations near each row, or NaN if no row has one.

        A wild reading would drag its row far from the truth, so that row does without it. Those
        rows are marked in the second result.
        """
        memory = Memory()
        rows = [memory.keep(self.solve(y, memory)) for y in values]
        limit = WILD + 10 * np.quantile([found.cost for found in rows], 0.25, method="lower")
        sound, mended = [found for found in rows if found.cost < limit], np.zeros(len(rows), bool)
        for k, y in enumerate(values if sound else ()):
            if rows[k].cost >= limit:
                near = rows[k - 1] if k and np.isfinite(rows[k - 1].cost) else sound[0]
                readings = self.readings(y)
                sigma = np.where(readings.sigma > 0, readings.sigma, np.inf)
                jumps = np.nan_to_num(np.abs(readings.y - near.x) / sigma)
                rows[k] = self.without_one(y, np.argsort(-jumps)[:TRIED], near)[1]
                mended[k] = rows[k].cost < limit
        return pd.DataFrame([found.x for found in rows]).ffill().bfill().to_numpy(), mended

    def without_one(self, y: Array, suspects: Indices, last: Found | None) -> tuple[int, Found]:
        """Return the first suspect without which a row fits about as well as any, and that fit."""
        fits = []
        for j in suspects:
            fits.append(self.solve(np.where(np.arange(len(y)) == j, np.nan, y), Memory(last)))
            if fits[-1].cost < AS_WELL:
                break
        costs = np.array([found.cost for found in fits])
        first = int(np.argmax(costs <= costs.min() + AS_WELL))
        return int(suspects[first]), fits[first]

    def solve(self, y: Array, memory: Memory | None = None) -> Found:
        """Return the solution for a row of readings."""
        if (key := y.tobytes()) not in self._found:
            self._found[key] = self.balances.solve(self.readings(y), memory or Memory())
        return self._found[key]

    def readings(self, y: Array) -> programme.Readings:
        """Return a row with its own sigmas, some of which may be shares of the readings."""
        sigma = self.balances.sigma.copy()
        for j, meter in self._shares.items():
            sigma[j] = meter.sd(y[j])
        return self.balances.readings(y, sigma)


def _covariance(
    correlations: Mapping[tuple[str, str], float], sigma: Mapping[str, float]
) -> pd.DataFrame:
    """Return the covariance of the meters that are correlated with one that has readings."""
    pairs = {pair: rho for pair, rho in correlations.items() if all(map(sigma.get, pair))}
    tags = list(dict.fromkeys(tag for pair in pairs for tag in pair))
    R = pd.DataFrame(np.eye(len(tags)), tags, tags)
    for (a, b), rho in pairs.items():
        R.loc[a, b] = R.loc[b, a] = rho
    sd = [sigma[tag] for tag in tags]
    return R * np.outer(sd, sd)
