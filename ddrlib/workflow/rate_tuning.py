"""Fitting the drifts and the parameters of a `RateFilter` to a record, by likelihood."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from ddrlib.checks import Array
from ddrlib.estimators.extended_belief import Belief
from ddrlib.estimators.kalman_filter import JUMP
from ddrlib.numerics.compiling import Job, Subjob, kernel, perform
from ddrlib.numerics.record import Record
from ddrlib.workflow.rate_filter import LOOSER, RateFilter, Settings

TUNING_WORK = 1e5  # rows times unknowns squared
STRETCHES = 3  # of a long record, which are tuned on
DECADES = np.arange(-3.0, 5.0)  # of a drift, in its unknown's sizes a sample
EVIDENCE = 2.0  # in log-likelihood, without which a state is taken to have no drift
LEEWAY = 0.5  # the same, which a noisy input may give up for a larger drift
PASSES = 12  # the most, for the parameters to settle
WORSE = 20.0  # in misfit for each parameter and stretch, which shows that a pass has overshot
WELL_KNOWN = 1e4  # the information on a parameter that is known to 1 % of its width
FAILURE = 1e3  # the misfit of a row without an estimate


class Tuner:
    """Improves `settings` in turn: they hardly interact."""

    def __init__(self, rates: RateFilter, data: pd.DataFrame, *, jumps: bool) -> None:
        self._rates, self._data, self._jumps = rates, data, jumps
        rows = int(np.clip(TUNING_WORK / len(rates.unknowns) ** 2, 600, 3000))
        self._stretches = [data]
        if len(data) > rows:
            starts = np.linspace(0, len(data) - rows // STRETCHES, STRETCHES).astype(int)
            self._stretches = [data.iloc[k : k + rows // STRETCHES] for k in starts]
        self._records: list[Record] = []
        self._drifting = range(len(rates.unknowns) - len(rates.widths))
        self._unit = rates.sizes / np.sqrt(rates.usual)
        self.settings = rates.first_settings()

    def tune(self) -> Settings:
        """Return the most likely settings."""
        rates, drift = self._rates, self.settings.drift
        for i in self._drifting:
            name = rates.unknowns[i]
            drift[i] = self._unit[i] * (name in rates.sigma or name in rates.unread)
        self._fit_parameters()
        for _ in range(2 if len(self._drifting) < 20 else 1):
            for i in reversed(self._drifting):  # the inputs first
                self._choose(i, np.r_[0.0, self._unit[i] * 10**DECADES])
            self._fit_parameters()
        for factor in 10 ** np.array([0.5, 0.25, 0.125]):
            for i in reversed(self._drifting):
                if drift[i]:
                    self._choose(i, drift[i] * np.array([0.0, 1 / factor, 1.0, factor]))
        self._fit_parameters()
        if len(rates.widths):
            self._polish()
            if self.settings.pinned.size and len(self._stretches) > 1:  # the rest may tell more
                self._stretches, self._records = [self._data], []
                self.settings = self.settings._replace(pinned=self.settings.pinned[:, :0])
                self._fit_parameters()
                self._polish()
        return self.settings

    def misfit(self, settings: Settings) -> float:
        """Return minus the log-likelihood of the readings."""
        return self._walk(settings)[0]

    def _choose(self, i: int, trials: Array) -> None:
        """Set one drift to the best of these, of which the first is zero."""
        drift, misfits = self.settings.drift, np.full(len(trials), np.inf)
        for k, trial in enumerate(trials):
            drift[i] = trial
            misfits[k] = self.misfit(self.settings)
        name = self._rates.unknowns[i]
        if name in self._rates.noisy:  # too little drift does more harm than too much
            drift[i] = trials[np.flatnonzero(misfits <= misfits.min() + LEEWAY)[-1]]
        else:
            misfits[0] -= EVIDENCE
            drift[i] = trials[np.flatnonzero(misfits <= misfits.min() + 0.01)[0]]

    def _fit_parameters(self) -> None:
        """Filter again and again, each time from the parameters that the last pass ended with.

        A filter takes its slopes where it is, so a poor start would spoil one pass for good.
        """
        rates, good, least = self._rates, self.settings, np.inf
        for passes_left in range(PASSES if len(rates.widths) else 0)[::-1]:
            before, (misfit, after) = self.settings, self._walk(self.settings)
            if misfit > least + WORSE * len(rates.widths) * len(self._stretches):
                halfway = good._replace(parameters=(good.parameters + before.parameters) / 2)
                self.settings = halfway if passes_left else good
                continue
            good, least = before, min(misfit, least)
            move = (after.parameters - before.parameters) / rates.widths
            # After a long move, what the pass has learnt was learnt from the wrong slopes.
            is_far = (np.abs(move) > 0.3).any()
            widths = np.maximum(rates.widths, np.abs(after.parameters))
            information = after.information * np.outer(*[widths / rates.widths] * 2)
            rates.widths = widths
            self.settings = after._replace(information=0 * information if is_far else information)
            if not is_far and move @ after.information @ move < 0.1:
                break
        if len(rates.widths):
            rates.move_guesses(self.settings.parameters)

    def _polish(self) -> None:
        """Take Gauss-Newton steps with the parameters held still, and pin those known poorly.

        While parameters wander, a filter's slopes turn, and it claims to learn what no reading
        tells: each of two factors, say, of which only the product matters.
        """
        n = len(self._rates.widths)
        still = self.settings._replace(information=np.zeros((n, n)), pinned=np.eye(n))
        least, after = self._walk(still)
        step = after.parameters - still.parameters
        for _ in range(PASSES):
            move = step / self._rates.widths
            if move @ after.information @ move < 0.01:
                break
            trial = still._replace(parameters=still.parameters + step)
            misfit, further = self._walk(trial)
            if misfit < least:
                still, least, after = trial, misfit, further
                step = after.parameters - still.parameters
            else:
                step = step / 2
        values, vectors = np.linalg.eigh(after.information)
        self.settings = still._replace(
            information=after.information, pinned=vectors[:, values < WELL_KNOWN]
        )

    def _walk(self, settings: Settings) -> tuple[float, Settings]:
        """Filter the stretches. Return the misfit, and the parameters that all of them give."""
        rates, total = self._rates, np.zeros(1)
        n, rest = len(rates.widths), slice(len(self._drifting), None)
        information, pull = np.zeros((n, n)), np.zeros(n)
        for k, data in enumerate(self._stretches):
            method = rates.method(settings, data, jumps=self._jumps)
            if k == len(self._records):
                self._records.append(method.record(rates.table(data))[0])
            belief, record = method.start(), self._records[k].copy_rows(0, len(data))
            # Hundreds of passes are to come.
            job = Job(_add_misfit, _Filter(Subjob(method.job, (belief, record, 0, 0))))
            job(belief, record, total, 0, len(data), seconds=0.2 * len(data))
            if n and np.isfinite(belief.x.sum() + belief.P.sum()):
                known = _information(_covariance(belief)[rest, rest], rates.widths)
                information += known - _information(rates.prior(settings), rates.widths)
                pull += known @ ((belief.x[rest] - settings.parameters) / rates.widths)
        values, vectors = np.linalg.eigh(information)
        information = vectors * np.maximum(values, 0.0) @ vectors.T
        prior = np.eye(n) + settings.information / LOOSER**2
        parameters = settings.parameters + rates.widths * np.linalg.solve(information + prior, pull)
        parameters = np.clip(parameters, rates.lower, rates.upper)
        misfit = float(total[0]) if np.isfinite(total[0]) else np.inf
        return misfit, settings._replace(parameters=parameters, information=information)


def _information(covariance: Array, widths: Array) -> Array:
    """Invert a covariance in units of these widths, short of what rounding would spoil."""
    values, vectors = np.linalg.eigh(covariance / np.outer(widths, widths))
    return np.asarray(vectors / np.maximum(values, 1e-12) @ vectors.T)


def _covariance(belief: Belief) -> Array:
    """Return the covariance of the unknowns, with the part that rests on their unknown start."""
    if not belief.unknown.pending[0]:
        return belief.P
    spread = np.linalg.solve(belief.unknown.R.T, belief.unknown.D.T)
    return np.asarray(belief.P + spread.T @ spread)


class _Filter(NamedTuple):
    rows: Subjob


@kernel(compile_time=2)
def _add_misfit(
    ekf: _Filter, belief: Belief, record: Record, total: Array, first: int, last: int
) -> None:
    """Filter these rows, and add minus the log-likelihood of their readings to the total."""
    variance, R, learnt = belief.used.variance, belief.unknown.R, 0.0
    for t in range(first, last):
        for j in range(len(variance)):
            variance[j] = np.nan
        perform(ekf.rows, belief, record, t, t + 1)
        if np.isnan(belief.x[0]):
            total[0] += FAILURE
        for j in range(len(variance)):
            if variance[j] > 0:
                # A step has no residual. It costs what the least step would, or all would be steps.
                size = JUMP if np.isnan(record.residuals[t, j]) else record.residuals[t, j]
                total[0] += (size**2 + np.log(variance[j])) / 2
        # Those variances leave out the unknown start, whose share is the growth of R.
        before, learnt = learnt, 0.0
        for i in range(len(R)):
            learnt += np.log(R[i, i])
        total[0] += max(learnt - before, 0.0)
