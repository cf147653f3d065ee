"""The totals of each period: of streams, of the tanks' stocks, and of the nodes' balances."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ddrlib.files.clock import SECONDS
from ddrlib.models.network import Network
from ddrlib.workflow.amounts import amounts, clock_unit
from ddrlib.workflow.periods import cut_periods, parse_period
from ddrlib.workflow.summary import Summary


def totals(summary: Summary, period: str | None = None) -> pd.DataFrame:
    """Return a row for each period and each stream, tank and node.

    The columns are "start", "end", "partial" (the record covers only part of the period), "kind"
    ("stream"; "stock", a tank's gain; or "node", in - out - gain, so that "measured" is its
    closure before and "reconciled" that after), "tag", "unit", "measured", "reconciled",
    "adjustment", "uncertainty (95 %)", "covered %", "guessed %" and "note". Any number may be NaN.

    Raises ValueError, with a line for the user, where there can be no totals: for transfer
    functions, a single row, or units that clash.
    """
    network, t = summary.model, summary.readings.index.to_numpy()
    if not isinstance(network, Network) or t[-1] == t[0]:
        raise ValueError("totals need a model of balances, and rows at two times or more")
    step, units = float(np.median(np.diff(t))), amounts(summary, network)
    clock = np.r_[t, t[-1] + step]
    seconds = SECONDS.get(clock_unit(summary) or "")
    periods = cut_periods(parse_period(period), summary.times, clock, seconds, step)
    found = []
    for table in (
        summary.readings,
        pd.DataFrame(summary.record.estimate, summary.record.t, list(summary.tags)).reindex(t),
    ):
        flows = table.reindex(columns=list(network.streams)).ffill().bfill().to_numpy().T
        sums = [np.r_[0, np.cumsum(y * np.diff(clock))] for y in flows]
        x = np.diff([np.interp(periods.edges, clock, y) for y in sums])
        found.append((np.vstack([x, network.matrix @ x]).T * units.factors).ravel())
    tags, count = [*network.streams, *network.nodes], len(periods.partial)
    return pd.DataFrame(
        {
            "start": periods.labels[:-1].repeat(len(tags)),
            "end": periods.labels[1:].repeat(len(tags)),
            "partial": periods.partial.repeat(len(tags)),
            "kind": (["stream"] * len(network.streams) + ["node"] * len(network.nodes)) * count,
            "tag": tags * count,
            "unit": units.units * count,
            "measured": found[0],
            "reconciled": found[1],
            "adjustment": found[1] - found[0],
            "uncertainty (95 %)": np.nan,
            "covered %": np.nan,
            "guessed %": np.nan,
            "note": "plain sums of the rows, without the tanks",
        }
    )
