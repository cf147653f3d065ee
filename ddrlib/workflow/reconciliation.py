"""What `reconcile` returns: a `Result` that can explain itself and be saved."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from pathlib import Path

import pandas as pd

from ddrlib.estimators.misfit import misfit_table, misfit_words
from ddrlib.estimators.result import Result, record_of
from ddrlib.files.model_file import Model
from ddrlib.files.results import check_table_path, write_results, write_table
from ddrlib.workflow.equation_rows import EquationRows
from ddrlib.workflow.events import Event, event_table
from ddrlib.workflow.meters import Meter
from ddrlib.workflow.periods import parse_period
from ddrlib.workflow.summary import Summary
from ddrlib.workflow.totals import totals


class Reconciliation(Result):
    """The `Result` of `reconcile`, which makes these.

    Attributes
    ----------
    method : str
    events : DataFrame
        A row for each fault: its "tag", which for a leak is a node; its "kind", one of "dead",
        "frozen", "bias", "drift" and "leak"; the "start" and "end", its first and last rows; its
        "size" in the tag's unit, the reading's mean excess (for a drift, that at its end) or the
        flow lost; the "alternatives" that the balances cannot rule out; and whether the readings
        were "left_out".
    suspects : list of tuple of str
        The meters that those events name. Those in one tuple cannot be told apart.
    meters : DataFrame
        By tag: its "sigma", the typical "sd" of its estimates, the "noise removed %" that the two
        imply, and counts of "missing", "outlier", "unobservable", "failed", "dead" and "frozen"
        rows.
    imbalance : DataFrame
        By node, inflow minus outflow minus accumulation: its "mean" in the readings, that as a
        "% of inflow", and its root mean square "before" and "after". Empty without balances.
    """

    def __init__(
        self,
        result: Result,
        index: pd.Index,
        model: Model,
        table: pd.DataFrame,
        meters: Mapping[str, Meter],
        suspects: Sequence[tuple[str, ...]],
        dropped: Sequence[str],
        method: str,
        notes: Sequence[str],
        doubts: Sequence[str] = (),
        *,
        events: Sequence[Event] = (),
        times: pd.Index | None = None,
        units: Mapping[str, str] | None = None,
        time_unit: str | None = None,
        solved: EquationRows | None = None,
    ) -> None:
        record, tags = record_of(result), list(result.latest)
        self.misfit = misfit_table(record, index, tags)
        verdict = misfit_words(self.misfit, record, tags)
        # The residuals have served, and a long record needs their room.
        record = record._replace(residuals=record.residuals[:0].copy())
        super().__init__(record, index, tags)
        self.method, self.suspects = method, list(suspects)
        self._summary = Summary(
            record=record,
            tags=tags,
            index=index,
            model=model,
            time_unit=time_unit,
            readings=table,
            times=index if times is None else times,
            units=units or {},
            events=events,
            noise=meters,
            suspected=suspects,
            dropped=dropped,
            method=method,
            notes=notes,
            misfit=self.misfit,
            verdict=verdict,
            doubts=doubts,
            solved=solved,
        )

    @property
    def events(self) -> pd.DataFrame:
        """The faults found, in the order of time."""
        return event_table(self._summary.events, self._summary.times)

    @property
    def meters(self) -> pd.DataFrame:
        """By tag, its noise before and after, and its counts of flags."""
        return self._summary.meters

    @property
    def imbalance(self) -> pd.DataFrame:
        """By node, its imbalance before and after."""
        return self._summary.imbalance

    def summary(self) -> str:
        """Say what was read and how, the noise removed, the imbalances, misfit and suspects."""
        return self._summary.text()

    def totals(self, period: str | float | None = None) -> pd.DataFrame:
        """Reconcile each period's totals: flow times time, and the tanks' changes of stock.

        They come from the screened readings, whatever the method. They close every node, and add
        up from shorter periods to longer ones. Steady `Equations` also get the totals of their
        components, and the means of their other variables.

        Parameters
        ----------
        period : str or float, optional
            "record" (the default), "hour", "shift" (8 h), "day", "week", "month", a length such
            as "12h", or a number in the unit of a numeric time column. Periods start at midnight,
            unless a time follows, as in ``"shift@06:00"``.

        Returns
        -------
        DataFrame
            A row for each period and each stream, stock and node, with the columns "start",
            "end", "partial", "kind", "tag", "unit", "measured", "reconciled", "adjustment",
            "uncertainty (95 %)", "covered %", "guessed %" and "note". A node's row has inflow
            minus outflow minus gain of stock: its closure before, and after. Amounts are in the
            row's "unit", and NaN where the data do not determine them.

        Raises
        ------
        ValueError
            For a dynamic model without nodes, a single row, or units of time that clash.
        """
        return totals(self._summary, None if period is None else str(period))

    def write_totals(self, path: str | os.PathLike[str], period: str | float | None = None) -> None:
        """Write `totals` as CSV or as a workbook.

        Parameters
        ----------
        path : str or Path
            Ending in .csv or .xlsx.
        period : str or float, optional
            As for `totals`.
        """
        check_table_path(Path(path))
        write_table(Path(path), self.totals(period), "totals")

    def write_events(self, path: str | os.PathLike[str]) -> None:
        """Write `events` as CSV or as a workbook; only the header, if there are none.

        Parameters
        ----------
        path : str or Path
            Ending in .csv or .xlsx.
        """
        write_table(Path(path), self.events, "events")

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write the time, then ``TAG``, ``TAG_sd`` and ``TAG_flag`` for each variable.

        Parameters
        ----------
        path : str or Path
        """
        write_results(Path(path), self._index, self._variables, self._record)

    def to_html(self, path: str | os.PathLike[str], period: str | float | None = None) -> None:
        """Write the summary and the plots as one self-contained page.

        Parameters
        ----------
        path : str or Path
        period : str or float, optional
            Of the page's totals, as for `totals`.
        """
        from ddrlib.workflow.page import write_page  # matplotlib is slow to import

        parse_period(period)
        write_page(Path(path), self._summary, None if period is None else str(period))
