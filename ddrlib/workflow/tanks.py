"""A filter for a network with tanks, tuned by likelihood.

The states are the flows, the hold-ups, and for each tank a flow that no meter sees. That last one
takes up a leak or a wrong area, so that the hold-up's estimate keeps no offset. While a flow's
meter is out, that flow takes larger steps, so that the levels move it and not the unseen one.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, ndimage, optimize, sparse
from scipy.sparse import csgraph

from ddrlib.checks import Array, Indices, Mask
from ddrlib.estimators.kalman_filter import misfit
from ddrlib.estimators.method import Method
from ddrlib.models.network import Network
from ddrlib.models.signals import size
from ddrlib.numerics.projection import Projection
from ddrlib.numerics.record import Record
from ddrlib.workflow.drift import Drift
from ddrlib.workflow.meters import IDLE, Meter
from ddrlib.workflow.outages import Outages, find_outages, step_seen
from ddrlib.workflow.rows import nodes_without_tanks
from ddrlib.workflow.timed_filter import Intervals, excerpt, timed_filter

MAX_VARIABLES = 150
TUNING_WORK = 1e6  # rows times states squared
MATRIX_ENTRIES = 2e7  # in all the filter's steps together, which limits the cases of outage
AROUND = 30  # rows on either side of an outage, which are tuned on with it


class Schedule(NamedTuple):
    """The kinds of step in a record, each with its interval and its case of outage.

    A filter picks its matrices by the time since the last row. So where there are outages, it runs
    on a `clock` that advances by the number of the kind, counted from 1.
    """

    intervals: Intervals
    cases: Indices
    clock: Array

    @classmethod
    def of(cls, t: Array, case: Indices | None) -> Schedule:
        """Sort the steps between the times `t`. `case` is each row's, if there are outages."""
        intervals = Intervals.of(t)
        if case is None:
            return cls(intervals, np.zeros(len(intervals.spans), np.int64), t)
        count, ranges = len(intervals.spans), np.searchsorted(intervals.edges, np.diff(t))
        kinds, kind = np.unique(case[1:] * count + ranges, return_inverse=True)
        edges = np.arange(1.5, len(kinds), dtype=np.float64)
        intervals = Intervals(intervals.spans[kinds % count], edges, intervals.usual)
        return cls(intervals, kinds // count, np.r_[0.0, np.cumsum(kind + 1)])


def tank_filter(
    network: Network, meters: Mapping[str, Meter], data: pd.DataFrame
) -> tuple[Method, pd.DataFrame]:
    """Tune a filter to a table with a column for each stream, then each hold-up.

    Return it, and the table on the clock that it is to run by.
    """
    if data.shape[1] > MAX_VARIABLES:
        raise ValueError(
            f"the filter takes up to {MAX_VARIABLES} streams and hold-ups, and the model has "
            f"{data.shape[1]}; split it, or use --method integral"
        )
    running = _without_shutdowns(data, {y: meters[y] for y in network.streams if y in meters})
    model = _TankModel(network, meters, data, running)
    record, schedule = model.to_tune_on(running)
    settings = np.r_[0.0, np.full(2 * len(network.holdups), -2.0)]
    # At first a lost flow may do anything, so that the other settings owe nothing to its outage.
    lost_steps = np.full(len(network.streams), model.widest_step)

    def misfit_with(value: float, i: int) -> float:
        trial = np.r_[settings[:i], value, settings[i + 1 :]]
        return misfit(model.filter(trial, lost_steps, schedule), record)

    # The settings hardly interact, so it is enough to improve them in turn.
    for _ in range(2 if len(settings) < 30 else 1):
        for i in range(len(settings)):
            limits = (-1.0, 1.5) if i == 0 else (-4.0, 4.0)
            best = optimize.minimize_scalar(
                misfit_with, bounds=limits, args=(i,), options={"xatol": 0.2}
            )
            settings[i] = best.x
    if model.outages is None:
        return model.filter(settings, lost_steps, Schedule.of(data.index.to_numpy(), None)), data
    _fit_lost_steps(model, model.outages, data, settings, lost_steps)
    schedule = Schedule.of(data.index.to_numpy(), model.outages.case)
    on_clock = pd.DataFrame(data.to_numpy(), schedule.clock, data.columns, copy=False)
    return model.filter(settings, lost_steps, schedule), on_clock


def _fit_lost_steps(
    model: _TankModel, outages: Outages, data: pd.DataFrame, settings: Array, lost_steps: Array
) -> None:
    """Narrow `lost_steps` to what the levels, and the readings after each outage, call for."""
    for group in np.unique(outages.group[outages.lost.any(axis=0)]):
        streams = outages.group == group
        is_out = outages.lost[:, streams].sum(axis=1)[outages.case] > 0
        rows = np.flatnonzero(ndimage.maximum_filter1d(is_out, 2 * AROUND + 1))
        record, schedule = model.to_tune_on(data, rows)
        trials, misfits = model.widest_step * np.r_[0.0, np.logspace(-4, 0, 13)], []
        for step in trials:
            lost_steps[streams] = step
            misfits.append(misfit(model.filter(settings, lost_steps, schedule), record))
        # If nothing speaks against a zero, the steps seen elsewhere in the record are left.
        lost_steps[streams] = trials[np.argmin(misfits)] * (misfits[0] > min(misfits) + 1)


def _without_shutdowns(data: pd.DataFrame, flows: Mapping[str, Meter]) -> pd.DataFrame:
    """Return the rows to tune on. Flows that stand still would make the filter slow to follow."""
    idle, seen = np.ones(len(data), bool), np.zeros(len(data), bool)
    for tag, meter in flows.items():
        y = np.abs(data[tag].to_numpy())
        idle &= ~(y > max(IDLE * size(y), 4 * meter.fixed))
        seen |= np.isfinite(y)
        if not idle.any():
            return data
    idle &= seen
    if idle.mean() < 0.02 or np.count_nonzero(~idle) < 30:
        return data
    running = data[~idle]
    return running if running.count().gt(0).equals(data.count().gt(0)) else data


class _TankModel:
    def __init__(
        self,
        network: Network,
        meters: Mapping[str, Meter],
        data: pd.DataFrame,
        running: pd.DataFrame,
    ) -> None:
        self._names, self._meters = list(data.columns), meters
        nf, nv = len(network.streams), len(network.holdups)
        tanks = sparse.csc_array(network.accumulation)
        self._nodes = nodes_without_tanks(network)
        # The hold-ups' rates of change are G times the flows.
        self._G = network.matrix[tanks.indices].toarray() / tanks.data[:, None]
        self._usual = Intervals.of(data.index.to_numpy()).usual
        read = np.array([name in meters for name in self._names])
        self._read = read[:nf]
        known = Projection(self._nodes, self._read, sparse.eye_array(nf, format="csr"))
        # Where an unmeasured stream already frees a tank's balance, an error flow would hide it.
        self._closed = np.isfinite(known.variance(sparse.csr_array(self._G)))

        self._steps = np.array(
            [
                Drift(running[y], meters[y]).step_size() if y in meters else 0.0
                for y in network.streams
            ]
        )
        sizes = np.array([size(data[name].to_numpy()) for name in self._names])
        first = np.array([_first_reading(data[name].to_numpy()) for name in self._names])
        # A hold-up may have any offset, so only its movement tells how well it is known at first.
        moves = sizes.copy()
        for j, name in enumerate(network.holdups, start=nf):
            moves[j] = size(data[name].to_numpy() - first[j])
        self._noise = np.array([meters[y].typical if y in meters else 0.0 for y in self._names])
        self._noise = np.maximum(
            self._noise, 1e-6 * np.where(moves > 0, moves, np.where(sizes > 0, sizes, 1.0))
        )
        flow = (sizes + self._noise)[:nf][self._read].max(initial=0.0) or 1.0
        level = np.where(read[nf:], 10 * (sizes + self._noise)[nf:], 1e30)
        self._spread = np.r_[np.full(nf, 10 * flow), level]
        self._first_level_sd = np.where(read[nf:], 100 * (moves + self._noise)[nf:], 1e30)
        self.x0 = np.r_[
            known.solve(first[:nf]) if self._nodes.shape[0] else first[:nf],
            first[nf:],
            np.zeros(nv),
        ]

        joined = abs(self._nodes).T @ abs(self._nodes)
        groups, group = csgraph.connected_components(joined, directed=False)
        shapes = [self._balanced(group == g) for g in range(groups)]
        self._jumps = np.zeros((groups + nv, len(self.x0), len(self.x0)))
        self._jumps[:groups, :nf, :nf] = shapes
        self._jumps[groups + np.arange(nv), nf + np.arange(nv), nf + np.arange(nv)] = 1.0
        can_move = self._jumps.sum(axis=0).diagonal()[: nf + nv] > 1e-9
        self._jump_of = np.where(can_move, np.r_[group, groups + np.arange(nv)], -1).astype(
            np.int64
        )

        self._t, self.widest_step = data.index.to_numpy(), flow / np.sqrt(self._usual)
        entries = len(self.x0) ** 2 * len(Intervals.of(self._t[:100_000]).spans)
        most = int(np.clip(MATRIX_ENTRIES / entries, 1, 64))
        self.outages = find_outages(network, meters, data, most)
        self._seen = np.zeros(nf)
        if self.outages is not None:
            lost = self.outages.lost.any(axis=0)
            for j in np.flatnonzero(lost & self._read).tolist():
                self._seen[j] = step_seen(data[self._names[j]], meters[self._names[j]])
            # A level that leaps may now be the first sign of a step in a lost flow.
            shape = self._balanced(np.where(lost, 1.0, 0.0))
            for k, rise in enumerate(self._G * self._usual):
                if rise @ shape @ rise > 1e-9 * (rise @ rise):
                    self._jumps[groups + k, :nf, :nf] = shape / (rise @ shape @ rise)

    def to_tune_on(
        self, data: pd.DataFrame, rows: Indices | None = None
    ) -> tuple[Record, Schedule]:
        """Return an excerpt of a table, or of some rows of it, and the schedule of that."""
        record = excerpt(data, int(np.clip(TUNING_WORK / len(self.x0) ** 2, 400, 10_000)), rows)
        case = self.outages.case[np.searchsorted(self._t, record.t)] if self.outages else None
        schedule = Schedule.of(record.t, case)
        return record._replace(t=schedule.clock), schedule

    def filter(self, settings: Array, lost_steps: Array, schedule: Schedule) -> Method:
        """Build the filter. The settings are powers of ten, in the hold-up's sigmas a sample.

        The first scales all flows' steps. Then each tank has its hold-up's own step, and the step
        of its error flow or else of its unmeasured streams. `lost_steps` are the least that the
        flows take in unit time while they are lost.
        """
        G, usual, (nv, nf) = self._G, self._usual, self._G.shape
        wander, change = 10.0 ** settings[1:].reshape(nv, 2).T * self._noise[nf:] / np.sqrt(usual)
        change = change / usual
        touching = np.divide(
            change[:, None],
            np.abs(G),
            out=np.zeros_like(G),
            where=(G != 0) & ~self._closed[:, None],
        )
        free = np.where(
            touching.any(axis=0),
            touching.max(axis=0, initial=0.0),
            10 * self._steps.max(initial=0) or 1.0,
        )
        steps = np.where(self._read, 10 ** settings[0] * self._steps, free)
        error_steps = np.where(self._closed, change, 0.0)
        cases, which = np.unique(schedule.cases, return_inverse=True)
        by_case = [steps]
        if self.outages is not None:
            larger = self._while_lost(steps, lost_steps, error_steps, touching.any(axis=0))
            by_case = list(np.where(self.outages.lost[cases], larger, steps))
        rest = np.diag(np.r_[wander, error_steps] ** 2)
        source = np.array([linalg.block_diag(self._balanced(sd), rest) for sd in by_case])[which]

        F, intervals = np.zeros_like(source[0]), schedule.intervals
        F[nf : nf + nv] = np.hstack([G, np.zeros((nv, nv)), np.eye(nv)])
        # Flows are held for a usual interval. Across a longer gap they wander within it too.
        dt = intervals.spans[:, None, None]
        over = np.maximum(dt - usual, 0)
        S = source * dt + (F @ source + source @ F.T) * over**2 / 2 + F @ source @ F.T * over**3 / 3
        flows = np.maximum(np.abs(self.x0[:nf]), self._spread[:nf] / 30)
        error = np.where(self._closed, 0.05 * np.abs(G) @ flows, 0.0)
        P0 = linalg.block_diag(
            self._balanced(self._spread[:nf]), np.diag(self._first_level_sd**2), np.diag(error**2)
        )
        return timed_filter(
            self._names,
            self._meters,
            intervals,
            A=np.eye(len(F)) + F * dt,
            S=S,
            x0=self.x0,
            P0=P0,
            vague=self._spread / 10,
            jumps=self._jumps,
            jump_of=self._jump_of,
        )

    def _while_lost(self, steps: Array, least: Array, error_steps: Array, tuned: Mask) -> Array:
        """Return the flows' steps in an outage. Some unmeasured ones have been `tuned` already."""
        G = np.abs(self._G)
        # A level cannot tell a lost flow from its tank's error flow, which is to move far less.
        rivals = np.divide(3 * error_steps[:, None], G, out=np.zeros_like(G), where=G > 0)
        larger = np.max([steps, least, self._seen, rivals.max(axis=0, initial=0.0)], axis=0)
        # The other unmeasured flows must not hold back the measured ones that they are tied to.
        return np.where(self._read | tuned, larger, 10 * larger.max())

    def _balanced(self, sd: Array) -> Array:
        """Return the covariance of independent changes in the flows, given that nodes balance."""
        if not self._nodes.shape[0]:
            return np.diag(sd**2.0)
        basis = sd[:, None] * linalg.null_space(self._nodes.toarray() * sd)
        return basis @ basis.T


def _first_reading(y: Array) -> float:
    return float(np.nan_to_num(y[np.isfinite(y).argmax()]))
