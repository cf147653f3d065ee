"""A filter for a network with tanks, tuned by likelihood.

The states are the flows, the hold-ups, and for each tank a flow that no meter sees. That last one
takes up a leak or a wrong area, so that the hold-up's estimate keeps no offset.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy import linalg, optimize, sparse
from scipy.sparse import csgraph

from ddrlib.checks import Array
from ddrlib.estimators.kalman_filter import misfit
from ddrlib.estimators.method import Method
from ddrlib.models.network import Network
from ddrlib.numerics.projection import Projection
from ddrlib.workflow.drift import Drift
from ddrlib.workflow.meters import IDLE, Meter, size
from ddrlib.workflow.rows import nodes_without_tanks
from ddrlib.workflow.timed_filter import Intervals, excerpt, timed_filter

MAX_VARIABLES = 150
TUNING_WORK = 1e6  # rows times states squared


def tank_filter(network: Network, meters: Mapping[str, Meter], data: pd.DataFrame) -> Method:
    """Return the tuned filter for a table with a column for each stream, then each hold-up."""
    if data.shape[1] > MAX_VARIABLES:
        raise ValueError(
            f"the filter takes up to {MAX_VARIABLES} streams and hold-ups, and the model has "
            f"{data.shape[1]}; split it, or use --method integral"
        )
    running = _without_shutdowns(data, {y: meters[y] for y in network.streams if y in meters})
    model = _TankModel(network, meters, data, running)
    record = excerpt(running, int(np.clip(TUNING_WORK / len(model.x0) ** 2, 400, 10_000)))
    intervals, tanks = Intervals.of(record.t), len(network.holdups)
    settings = np.r_[0.0, np.full(2 * tanks, -2.0)]

    def misfit_with(value: float, i: int) -> float:
        trial = np.r_[settings[:i], value, settings[i + 1 :]]
        return misfit(model.filter(trial, intervals), record)

    # The settings hardly interact, so it is enough to improve them in turn.
    for _ in range(2 if len(settings) < 30 else 1):
        for i in range(len(settings)):
            limits = (-1.0, 1.5) if i == 0 else (-4.0, 4.0)
            best = optimize.minimize_scalar(
                misfit_with, bounds=limits, args=(i,), options={"xatol": 0.2}
            )
            settings[i] = best.x
    return model.filter(settings, Intervals.of(data.index.to_numpy()))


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

    def filter(self, settings: Array, intervals: Intervals) -> Method:
        """Build the filter. The settings are powers of ten, in the hold-up's sigmas a sample.

        The first scales all flows' steps. Then each tank has its hold-up's own step, and the step
        of its error flow or else of its unmeasured streams.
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
        source = linalg.block_diag(
            self._balanced(steps), np.diag(wander**2), np.diag(error_steps**2)
        )

        F = np.zeros_like(source)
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

    def _balanced(self, sd: Array) -> Array:
        """Return the covariance of independent changes in the flows, given that nodes balance."""
        if not self._nodes.shape[0]:
            return np.diag(sd**2.0)
        basis = sd[:, None] * linalg.null_space(self._nodes.toarray() * sd)
        return basis @ basis.T


def _first_reading(y: Array) -> float:
    return float(np.nan_to_num(y[np.isfinite(y).argmax()]))
