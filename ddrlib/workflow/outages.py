"""The spans in which a flow's meter is out, and no node can stand in for it.

A filter's steps are fitted to how a flow moves between its jumps, as its meter shows the jumps.
Without the meter, the steps have to allow for all of its movement.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse import csgraph

from ddrlib.checks import Array, Indices, Mask
from ddrlib.models.network import Network
from ddrlib.numerics.projection import Projection
from ddrlib.workflow.meters import Meter
from ddrlib.workflow.rows import nodes_without_tanks

LONG = 5  # of a meter's usual waits between readings, beyond which it is out


class Outages(NamedTuple):
    """The cases of which flows are lost, and the case of each row. In case 0, none is."""

    lost: Mask  # a row for a case, a column for a stream
    case: Indices
    group: Indices  # by stream; those of a group are lost together, and meet at nodes or tanks


def find_outages(
    network: Network, meters: Mapping[str, Meter], data: pd.DataFrame, most: int
) -> Outages | None:
    """Return the outages, if there are any. Beyond the `most` commonest, cases count as one."""
    spans = {
        j: _long_gaps(data[tag].to_numpy())
        for j, tag in enumerate(network.streams)
        if tag in meters
    }
    starts = np.unique(np.concatenate([[0], *spans.values()]))
    starts = starts[starts < len(data)]
    is_out = np.zeros((len(starts), len(network.streams)), bool)
    for j, edges in spans.items():
        is_out[:, j] = np.searchsorted(edges, starts, "right") % 2 == 1
    if not is_out.any():
        return None

    patterns, which = np.unique(is_out, axis=0, return_inverse=True)
    which, lengths = which.ravel(), np.diff(starts, append=len(data))
    has_meter = np.array([tag in meters for tag in network.streams])
    joined = (abs(network.matrix).T @ abs(network.matrix)).toarray() > 0
    nodes = nodes_without_tanks(network)
    lost = np.array([_lost(nodes, joined, has_meter, out) for out in patterns])
    if not lost.any():
        return None
    rows = np.bincount(which, lengths) * lost.any(axis=1)
    rare = np.argsort(-rows)[most : np.count_nonzero(rows)]
    lost[rare] = lost[rare].any(axis=0)

    lost, case = np.unique(np.vstack([np.zeros_like(lost[0]), lost]), axis=0, return_inverse=True)
    group = csgraph.connected_components(joined & (lost.T @ lost), directed=False)[1]
    return Outages(lost, np.repeat(case.ravel()[1:][which], lengths), group)


def _long_gaps(y: Array) -> Indices:
    """Return the first row of each long gap and the row after its last, in turn."""
    missing = np.isnan(y)
    if np.count_nonzero(missing) < LONG:
        return np.zeros(0, np.int64)
    read = np.r_[-1, np.flatnonzero(~missing), len(y)]
    waits = np.diff(read)
    long = np.flatnonzero(waits > LONG * np.quantile(waits, 0.5, method="lower"))
    return np.column_stack([read[long] + 1, read[long + 1]]).ravel()


def _lost(nodes: sparse.csr_array, joined: Mask, has_meter: Mask, is_out: Mask) -> Mask:
    """Mark the flows that the other flow meters leave open, around those that are out."""
    read = has_meter & ~is_out
    is_open = Projection(nodes, read, sparse.eye_array(len(read), format="csr")).unobservable
    part = csgraph.connected_components(joined & np.outer(is_open, is_open), directed=False)[1]
    return is_open & np.isin(part, part[is_open & is_out])


def step_seen(signal: pd.Series, meter: Meter) -> float:
    """Return the step, in unit time, of a random walk that moves as far as these readings do."""
    signal = signal.dropna()
    t, y, rates = signal.index.to_numpy(), signal.to_numpy(), [0.0]
    for lag in 4 ** np.arange(1, 6):
        if lag <= len(y) / 2 and t[-1] > t[0]:
            moved = np.mean((y[lag:] - y[:-lag]) ** 2) - 2 * meter.typical**2
            rates.append(moved / np.mean(t[lag:] - t[:-lag]))
    return float(np.sqrt(max(rates)))
