"""The page's tables, as text."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ddrlib.checks import Array
from ddrlib.models.equations import Equations
from ddrlib.models.network import Network
from ddrlib.models.signals import size
from ddrlib.models.transfer import TransferModel
from ddrlib.numerics.record import Flag
from ddrlib.workflow.page.variables import (
    MOST_ROWS,
    Means,
    Variable,
    accusation,
    events_of,
    leaks_of,
    mean,
)
from ddrlib.workflow.page.words import number, percent, to_place_of
from ddrlib.workflow.responses import responses
from ddrlib.workflow.summary import Summary

ROWS = 500  # of one table
# The flags that `Summary.meters` may not count.
COUNTED = Flag.HELD, Flag.DEAD, Flag.FROZEN, Flag.BOUND


class Row(NamedTuple):
    """A named row, and the fault to mark it with, if any."""

    name: str
    fault: str
    cells: list[str]


class Table(NamedTuple):
    """Headings, the first of which is that of the rows' names, and rows."""

    headings: list[str]
    rows: list[Row]
    hidden: int  # the rows for which there was no room

    @classmethod
    def of(cls, what: str, cells: pd.DataFrame, faults: Mapping[str, str] | None = None) -> Table:
        """Make a table of text, without its empty columns. Rows with faults are the last to go."""
        cells = cells.fillna("")
        cells = cells.loc[:, (cells != "").any()]
        rows = [
            Row(name, (faults or {}).get(name, ""), list(values))
            for name, *values in cells.itertuples(name=None)
        ]
        kept = sorted(sorted(range(len(rows)), key=lambda k: not rows[k].fault)[:ROWS])
        return cls([what, *cells.columns], [rows[k] for k in kept], len(rows) - len(kept))


def meter_faults(summary: Summary) -> dict[str, str]:
    """Return what each suspect meter is accused of."""
    suspects = {tag for event in summary.events for tag in event.meters}
    return {tag: accusation(events_of(summary, tag), tag) for tag in suspects}


def node_faults(summary: Summary) -> dict[str, str]:
    """Return "leak" or "leak?" for each node that may have one."""
    nodes = {why.tag for e in summary.events for why in e.explanations if why.kind == "leak"}
    return {node: accusation(leaks_of(summary, node), node, leak=True) for node in nodes}


def values_table(summary: Summary, means: Mapping[str, Means]) -> Table:
    """Set each variable's measured mean beside its reconciled one."""
    rows = {}
    for tag in summary.tags:
        measured, reconciled, compared, overall = means[tag]
        sigma, sd = summary.meters.loc[tag, ["sigma", "sd"]]
        noise = sigma if sigma > 0 else sd
        adjustment = reconciled - measured
        if abs(adjustment) < 1e-12 * abs(measured):  # only rounding
            adjustment = 0.0
        is_partial = 0 < compared < MOST_ROWS
        share = 100 * adjustment / abs(measured) if measured else np.nan
        rows[tag] = {
            "Measured": to_place_of(measured, noise) or "unmeasured",
            "Reconciled": to_place_of(reconciled if compared else overall, noise) or "unknown",
            "Unit": summary.units.get(tag, ""),
            "Adjustment": to_place_of(adjustment, noise, signed=True),
            "in %": to_place_of(share, 0.1, signed=True) if abs(share) < 1e3 else "",
            "Rows compared": percent(compared) if is_partial else "",
            "Reconciled, all rows": to_place_of(overall, noise) if is_partial else "",
            "Band": f"±{number(2 * sd, 2)}" if np.isfinite(sd) else "",
        }
    return Table.of("Variable", pd.DataFrame.from_dict(rows, "index"), meter_faults(summary))


def meters_table(summary: Summary) -> Table:
    """Return each meter's noise before and after, its test, and its counts of flags."""
    table = summary.meter_table().rename(columns={"sd": "SD"})
    misfits = {
        tag: number(test["ratio"], 3) + (" (fails)" if test["contradicted"] else "")
        for tag, test in summary.misfit.iterrows()
    }
    table["misfit"] = [misfits.get(tag, "") for tag in table.index]
    for flag in COUNTED:
        counts = [np.count_nonzero(flags == flag) for flags in summary.record.flags.T]
        if any(counts):
            table[flag.name.lower()] = [str(count) for count in counts]
    first = [name for name in ("sigma", "SD", "noise removed %", "misfit") if name in table]
    table = table[[*first, *table.columns.drop(first)]]
    return Table.of("Variable", table.rename(columns=_capital), meter_faults(summary))


def balances_table(summary: Summary) -> Table:
    """Return each node's imbalance."""
    table = summary.imbalance_table().replace("^-", "−", regex=True)
    return Table.of("Node", table.rename(columns=_capital), node_faults(summary))


def nodes_table(summary: Summary, network: Network) -> Table:
    """Return each node's streams, for a flowsheet that is too large to draw whole."""
    rows = {}
    for i, node in enumerate(network.nodes):
        row = network.matrix[[i]]
        rows[node] = {
            "In": ", ".join(network.streams[j] for j in row.indices[row.data > 0]),
            "Out": ", ".join(network.streams[j] for j in row.indices[row.data < 0]),
        }
    return Table.of("Node", pd.DataFrame.from_dict(rows, "index"), node_faults(summary))


def formulas_table(summary: Summary, model: Equations) -> Table:
    """Return the equations, rates and derived quantities, as they were written."""
    sections = {"equation": model.equations, "rate": model.rates, "derived": model.derived}
    rows = [(name, kind, f.text) for kind, table in sections.items() for name, f in table.items()]
    cells = pd.DataFrame(rows, columns=["Name", "Kind", "Formula"]).set_index("Name")
    return Table.of("Name", cells, node_faults(summary))


def best_responses(summary: Summary, model: TransferModel) -> dict[str, Array]:
    """Simulate each output from the inputs alone, from the start that fits its readings best."""
    inputs = {tag: Variable.of(summary, tag).used for tag in model.inputs}
    simulated, best = responses(model, pd.DataFrame(inputs, summary.readings.index)), {}
    for tag in model.outputs:
        used = Variable.of(summary, tag).used
        misses = [size(used - response[tag].to_numpy()) for response in simulated]
        best[tag] = simulated[int(np.argmin(misses))][tag].to_numpy()
    return best


def fit_table(summary: Summary, simulated: Mapping[str, Array]) -> Table:
    """Return how far the transfer functions alone miss each measured output."""
    rows = {}
    for tag, response in simulated.items():
        used = Variable.of(summary, tag).used
        if np.isfinite(used).any():
            miss, spread = size(used - response), size(used - mean(used))
            rows[tag] = {
                "RMS miss": number(miss, 3),
                "Mean miss": number(mean(used - response), 2, signed=True),
                "Sigma": number(summary.noise[tag].typical, 3) if tag in summary.noise else "",
                "Unit": summary.units.get(tag, ""),
                "Fit, %": number(100 * (1 - miss / spread), 3) if spread else "",
            }
    return Table.of("Output", pd.DataFrame.from_dict(rows, "index"), meter_faults(summary))


def channels_table(model: TransferModel) -> Table:
    """Return the transfer functions."""
    rows = [
        {
            "Input": source,
            "Numerator": _polynomial(system.num[0][0]),
            "Denominator": _polynomial(system.den[0][0]),
            "Dead time": f"{round(delay, 9):.4g}",
        }
        for (_, source), (system, delay) in model.channels.items()
    ]
    return Table.of("Output", pd.DataFrame(rows, [output for output, _ in model.channels]))


def _polynomial(coefficients: Sequence[float]) -> str:
    raised = str.maketrans("0123456789", "⁰¹²³⁴⁵⁶⁷⁸⁹")
    terms = []
    for power, value in reversed(list(enumerate(coefficients[::-1]))):
        variable = {0: "", 1: " s"}.get(power, f" s{str(power).translate(raised)}")
        if value:
            terms.append(f"{value:.4g}{variable}")
    return " + ".join(terms).replace("+ -", "− ") or "0"


def _capital(heading: str) -> str:
    return heading[0].upper() + heading[1:]
