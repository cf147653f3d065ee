"""A Kalman filter in continuous time, for one record, whose noise can be fitted to that record."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ddrlib.checks import Array, Indices
from ddrlib.estimators.kalman_filter import System, linear_filter
from ddrlib.estimators.method import Columns, Method
from ddrlib.numerics.kalman_step import Meters
from ddrlib.numerics.record import History, Record
from ddrlib.workflow.meters import Meter

RANGES = 200  # of sampling intervals, each with its own matrices


class Intervals(NamedTuple):
    """A record's sampling intervals, in ranges so narrow that each can count as its mean."""

    spans: Array
    edges: Array
    usual: float

    @classmethod
    def of(cls, t: Array) -> Intervals:
        """Group the intervals between the times `t`."""
        dt = np.sort(np.diff(t)) if len(t) > 1 else np.ones(1)
        usual = float(np.median(dt[dt > 0])) if dt[-1] > 0 else 1.0
        for width in 0.002 * 2.0 ** np.arange(12):
            ranges = np.floor(np.log(np.maximum(dt / usual, 1e-9)) / width + 0.5)
            starts = np.r_[0, np.flatnonzero(np.diff(ranges)) + 1]
            if len(starts) <= RANGES:
                break
        spans = np.add.reduceat(dt, starts) / np.diff(np.r_[starts, len(dt)])
        return cls(spans, (dt[starts[1:] - 1] + dt[starts[1:]]) / 2, usual)


def timed_filter(
    names: Sequence[str],
    meters: Mapping[str, Meter],
    intervals: Intervals,
    *,
    A: Array,
    S: Array,
    x0: Array,
    P0: Array,
    vague: Array,
    jumps: Array,
    jump_of: Indices,
) -> Method:
    """Return a filter whose first states are the variables `names`; the rest is as in `System`."""
    m, n = len(names), len(x0)
    V = np.array([meters[y].fixed ** 2 if y in meters else np.nan for y in names])
    share = np.array([meters[y].share if y in meters else 0.0 for y in names])
    system = System(
        A=A,
        S=S,
        edges=intervals.edges,
        B=np.zeros((n, 0)),
        b=np.zeros(n),
        H=np.eye(m, n),
        C=np.eye(m, n),
        D=np.zeros((m, 0)),
        d=np.zeros(m),
        meters=Meters.plain(V, gate=np.inf)._replace(share=share),
        x0=x0,
        P0=P0,
        unknown=np.zeros((n, 0)),
        vague=vague,
        history=History(np.zeros((0, 2), np.int64), m, np.full(m, np.nan)),
        jumps=jumps,
        jump_of=jump_of,
    )
    return linear_filter(Columns(names, [name for name in names if name in meters]), system)


def excerpt(data: pd.DataFrame, rows: int, among: Indices | None = None) -> Record:
    """Return about so many rows to tune on, in four stretches spread over those `among`, or all."""
    among = np.arange(len(data)) if among is None else among
    if len(among) > rows:
        starts = np.linspace(0, len(among) - rows // 4, 4).astype(int)
        among = among[(starts[:, None] + np.arange(rows // 4)).ravel()]
    data = data.iloc[among]
    record = Record.blank(data.index.to_numpy(), data.shape[1])
    record.readings[:] = data
    return record
