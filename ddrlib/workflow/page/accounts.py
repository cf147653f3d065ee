"""The totals and the closures, as the page's tables."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple

import pandas as pd

from ddrlib.workflow.page.clock import Clock
from ddrlib.workflow.page.tables import Table, meter_faults, node_faults
from ddrlib.workflow.page.words import number, percent, to_place_of
from ddrlib.workflow.summary import Summary
from ddrlib.workflow.totals import totals

BAND = "±\N{NO-BREAK SPACE}(95\N{NO-BREAK SPACE}%)"
SUFFIXES = {"component": " (amount)", "assay": " (by flow)", "mean": " (mean)"}
ROWS, PERIODS = 1500, 100  # of all periods together


class Account(NamedTuple):
    """The totals of one period."""

    start: str
    end: str
    is_partial: bool
    totals: Table
    closures: Table


class Accounts(NamedTuple):
    """The whole record's totals, and those of its first periods."""

    record: Account | None
    periods: list[Account]
    hidden: int  # the periods for which there was no room
    refusal: str  # why there are no totals


def accounts(summary: Summary, clock: Clock, period: str | None) -> Accounts:
    """Total the record and its periods. Raise ValueError only if a period was asked for."""
    try:
        record = _account(totals(summary), clock, meter_faults(summary), node_faults(summary))
    except ValueError as error:
        if period is not None:
            raise
        return Accounts(None, [], 0, str(error))
    if period is None or period.strip().casefold() == "record":
        return Accounts(record, [], 0, "")
    by_period = totals(summary, period).groupby("start", sort=False)
    room = min(PERIODS, ROWS // (len(record.totals.rows) + len(record.closures.rows)))
    # An event need not touch every period, so there the notes alone tell of it.
    shown = [_account(rows, clock, {}, {}) for _, rows in itertools.islice(by_period, room)]
    return Accounts(record, shown, by_period.ngroups - len(shown), "")


def _account(
    table: pd.DataFrame, clock: Clock, meters: Mapping[str, str], nodes: Mapping[str, str]
) -> Account:
    amounts, closures = {}, {}
    for row in table.to_dict("records"):
        if row["kind"] == "node":
            closures[row["tag"]] = _closure(row)
        else:
            amounts[f"{row['tag']}{SUFFIXES.get(row['kind'], '')}"] = _amount(row)
    first = table.iloc[0]
    return Account(
        clock.words_for(first["start"]),
        clock.words_for(first["end"]),
        bool(first["partial"]),
        Table.of("Variable", pd.DataFrame.from_dict(amounts, "index"), meters),
        Table.of("Node", pd.DataFrame.from_dict(closures, "index"), nodes),
    )


def _amount(row: dict[str, Any]) -> dict[str, str]:
    band = row["uncertainty (95 %)"]
    notes = ["the tank's gain" if row["kind"] == "stock" else "", row["note"]]
    return {
        "Measured": to_place_of(row["measured"], band),
        "Reconciled": to_place_of(row["reconciled"], band) or "unknown",
        BAND: to_place_of(band, band),
        "Unit": row["unit"],
        "Adjustment": to_place_of(row["adjustment"], band, signed=True),
        "Covered": percent(row["covered %"] / 100) if row["covered %"] < 100 else "",
        "Guessed": percent(row["guessed %"] / 100) if row["guessed %"] > 0 else "",
        "Note": "; ".join(filter(None, notes)),
    }


def _closure(row: dict[str, Any]) -> dict[str, str]:
    band = row["uncertainty (95 %)"]
    return {
        "Before": to_place_of(row["measured"], band, signed=True),
        f"Noise, {BAND}": to_place_of(band, band),
        "After": number(row["reconciled"], 3, signed=True) or "unknown",
        "Unit": row["unit"],
        "Note": row["note"],
    }
