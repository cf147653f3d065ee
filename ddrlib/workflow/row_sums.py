"""Sums over time of the rows that steady equations have reconciled."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ddrlib.checks import Array
from ddrlib.models.equations import Equations
from ddrlib.models.signals import size
from ddrlib.numerics.record import Flag
from ddrlib.workflow.bridges import Bridged, Clock, bridge
from ddrlib.workflow.faults.inflation import inflation_of
from ddrlib.workflow.meters import Meter
from ddrlib.workflow.summary import Summary
from ddrlib.workflow.total_lines import Line, gap_notes, meter_on_clock, percent

ENOUGH = 64  # rows, to tell how long errors last
SHARES = {"%": 0.01, "wt%": 0.01, "wt %": 0.01, "ppm": 1e-6, "g/t": 1e-6}  # of a stream's amount


class Sum(NamedTuple):
    """By period: an integral over time, its variance, and a percentage of that time."""

    value: Array
    variance: Array
    share: Array


class RowSums:
    """Makes the lines of the totals, each with an entry for each period between the `edges`.

    Attributes
    ----------
    is_judged : whether the record could show how long its errors last
    noise : by stream and component, the variance of its measured total
    """

    def __init__(self, summary: Summary, clock: Clock, edges: Array) -> None:
        assert summary.solved is not None and isinstance(summary.model, Equations)
        self._units, self._record = summary.units, summary.solved.record
        self._filled = summary.solved.between_readings
        self._clock, self._edges, self._durations = clock, edges, np.diff(edges)
        self._column = {tag: j for j, tag in enumerate(summary.tags)}
        self._flow = {tag: len(summary.tags) + j for j, tag in enumerate(summary.model.assays)}
        self._meters = {tag: meter_on_clock(summary, clock, tag)[0] for tag in summary.tags}
        self.noise: dict[str, Array] = {}

        # Errors that last from row to row add up faster, and the residuals show by how much.
        residuals = [z for z in self._record.residuals.T if np.isfinite(z).sum() >= ENOUGH]
        factors = [inflation_of(np.nan_to_num(z), 1.0 * np.isfinite(z)) for z in residuals]
        self.is_judged = bool(factors)
        self._persistence = float(np.median(factors)) if factors else 1.0

    def total(self, kind: str, tag: str) -> Line:
        """Return the total of a variable that is a rate."""
        return self._line(kind, tag, self._column[tag], [self._meters[tag]])

    def component(self, tag: str, stream: Line) -> Line:
        """Return the total of a stream's flow times its assay `tag`."""
        meters = [self._meters[stream.tag], self._meters[tag]]
        line, unit = self._line("component", tag, self._flow[tag], meters), self._units.get(tag, "")
        if unit.casefold() in SHARES:
            return replace(line, unit=stream.unit, factor=stream.factor * SHARES[unit.casefold()])
        return replace(line, unit=f"{stream.unit} x {unit or 'assay'}", factor=stream.factor)

    def assay(self, component: Line, stream: Line) -> Line:
        """Return an assay's mean, weighted by its stream's flow if that is known."""
        tag, line = component.tag, self.mean(component.tag)
        if np.isnan(stream.reconciled).all():
            return line
        # A stream that may have stood still has no assay.
        flow = np.where(stream.reconciled**2 > 4 * stream.variance, stream.reconciled, np.nan)
        weights = np.nan_to_num(self._filled[:, self._column[stream.tag]])
        line.kind, line.guessed = "assay", component.guessed
        line.reconciled = component.reconciled / flow
        sd = self._record.sd[:, self._column[tag]]
        line.variance = self._variance(weights * np.nan_to_num(sd)) / flow**2
        if (np.isnan(sd) & (weights != 0)).any():  # then each assay stands for many rows
            bridged = self._reconciled(self._column[tag]).variance / self._durations**2
            line.variance = np.fmax(line.variance, bridged) + 0 * flow
        if (meter := self._meters[tag]) is not None:
            on_clock = weights[self._clock.source] * ~self._clock.empty
            weighted = self._clock.integral(on_clock * meter.values, self._edges)
            line.measured = weighted / np.where(np.isnan(flow), np.nan, self._integral(weights))
        line.notes = list(gap_notes(line, meter, self._edges))
        return line

    def mean(self, tag: str) -> Line:
        """Return a variable's mean over the time for which it has estimates."""
        x, sd = (table[:, self._column[tag]] for table in (self._record.estimate, self._record.sd))
        time = self._integral(1.0 * np.isfinite(x))
        time[time <= 1e-9 * self._durations] = np.nan
        meter, is_known = self._meters[tag], np.isfinite(x)[self._clock.source] & ~self._clock.empty
        read = (
            np.nan * time
            if meter is None
            else self._clock.integral(meter.values * is_known, self._edges)
        )
        covered = self._measured([meter]).share
        line = Line(
            kind="mean",
            tag=tag,
            measured=np.where(covered > 0, read / time, np.nan),
            reconciled=self._integral(np.nan_to_num(x)) / time,
            variance=self._variance(np.nan_to_num(sd)) / time**2,
            covered=covered,
            guessed=0 * time,
            unit=self._units.get(tag, ""),
        )
        line.notes += gap_notes(line, meter, self._edges)
        is_partial = percent(time, self._durations) < 100
        line.notes.append((is_partial, "without the time that has no estimate"))
        if tag not in self._flow:
            is_bound = self._record.flags[:, self._column[tag]] == Flag.BOUND
            line.notes.append(
                (self._integral(1.0 * is_bound) > 1e-9 * time, "has rows that a bound has moved")
            )
        return line

    def _line(self, kind: str, tag: str, j: int, meters: Sequence[Bridged | None]) -> Line:
        measured, (reconciled, variance, guessed) = self._measured(meters), self._reconciled(j)
        self.noise[tag] = measured.variance
        line = Line(kind, tag, measured.value, reconciled, variance, measured.share, guessed)
        line.notes += gap_notes(line, meters[-1] if all(meters) else None, self._edges)
        return line

    def _measured(self, meters: Sequence[Bridged | None]) -> Sum:
        """Integrate one meter, or the product of two, with the share that readings cover."""
        read, unknown = [meter for meter in meters if meter], np.full(len(self._durations), np.nan)
        if len(read) < len(meters):
            return Sum(unknown, unknown, np.zeros(len(unknown)))
        missed = [m.between(m.gaps.is_missed * m.durations, self._edges) for m in read]
        covered = percent(self._durations - np.max(missed, axis=0), self._durations)
        values, spread = read[0].values, read[0].variance
        for other in read[1:]:
            spread = spread * other.values**2 + other.variance * values**2
            values = values * other.values
        total = np.where(covered > 0, self._clock.integral(values, self._edges), np.nan)
        noise = self._clock.integral(spread * self._clock.dt, self._edges).clip(0)
        return Sum(total, self._persistence * noise, covered)

    def _reconciled(self, j: int) -> Sum:
        """Integrate a column of estimates, with the share that long bridges have guessed."""
        x, sd = self._record.estimate[:, j], self._record.sd[:, j]
        if np.isnan(x[self._clock.source]).all():
            return Sum(*np.full((3, len(self._durations)), np.nan))
        like_a_meter, none = Meter(size(sd), 0.0, size(sd), False), np.zeros(len(x), bool)
        whole = bridge(self._clock, like_a_meter, x, np.isfinite(x), none)
        gaps, lengths = whole.gaps, whole.durations
        guessed = percent(whole.between(gaps.is_long * lengths, self._edges), self._durations)
        variance = self._variance(np.nan_to_num(sd, nan=size(sd)))
        variance += whole.between(gaps.leverage + gaps.movement * lengths**2, self._edges)
        is_known = np.where(guessed == 100, np.nan, 1.0)
        filled = self._filled[:, j]
        if (np.isnan(x) & ~np.isnan(filled)).any():
            whole = bridge(self._clock, like_a_meter, filled, ~np.isnan(filled), none)
        total = self._clock.integral(whole.values, self._edges)
        return Sum(total * is_known, variance * is_known, guessed)

    def _integral(self, x: Array) -> Array:
        return self._clock.integral(x[self._clock.source] * ~self._clock.empty, self._edges)

    def _variance(self, sd: Array) -> Array:
        """Return that of the integrals of errors with these standard deviations."""
        variances = (sd[self._clock.source] * ~self._clock.empty) ** 2 * self._clock.dt
        return self._persistence * self._clock.integral(variances, self._edges).clip(0)
