"""The search for the shapes of one output's channels."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy

from ddrlib.checks import Array
from ddrlib.models.identify.fit import LUCK, RIDGE, ROUGHLY, Fit, Readings
from ddrlib.models.identify.shapes import Delayed, Section, Shape

SIMPLE_FORMS = ("first_order", "second_order", "integrator")
FEW_INPUTS = 2  # with more, the search has to be thriftier
SEARCH_ROWS = 1_000  # the readings on which shapes are tried, before all of them judge


def simple_fit(readings: Readings, forms: Sequence[str]) -> Fit:
    """Give each channel the best of these simple forms, and ask whether the start was at rest."""
    nothing = Fit(readings.thinned(SEARCH_ROWS), {})
    fit = sweep(nothing, forms)
    if len(fit.shapes) > 1:
        # The first channel's form, chosen while the others were unknown, can trap the search.
        starts, full = [fit], ["second_order"]
        if len(forms) > 1:
            other = sweep(nothing, full)
            starts.append(sweep(other, full) if len(other.shapes) <= FEW_INPUTS else other)
        fit = _best([sweep(start, forms) for start in starts])
    # The correlated errors of real plants flatter any extra freedom, so ask for a lot.
    fit = moving_start(fit, forms, margin=len(fit.residual) * np.log(2))
    return fit.on(readings)


def moving_start(fit: Fit, forms: Sequence[str], margin: float = 0.0) -> Fit:
    """Return a fit that does not start at rest, if its criterion is better by the margin."""
    inputs = fit.readings.experiment.inputs.values()
    if not fit.at_rest or any(source.times[-1] == 0 for source in inputs):
        return fit  # a transient would mimic a lone step at the start
    moving = replace(fit, at_rest=False).refined(steps=ROUGHLY)
    if forms and moving.criterion < fit.criterion - margin / 10:
        moving = sweep(moving, forms)
    if moving.criterion >= fit.criterion - margin:
        return fit
    # A slow transient could stand in for the gain or a drift. So by the second half of the record
    # it must have faded, or the fit must be the better there even without it.
    late = [np.sum(f.errors(from_rest=True)[len(f.residual) // 2 :] ** 2) for f in (moving, fit)]
    return moving if not moving.start_lingers or late[0] < late[1] else fit


def pruned(fit: Fit) -> Fit:
    """Drop what only stood in for a disturbance, which shows once each fit has its own noise."""

    def better(rival: Fit) -> Fit:
        rival = rival.under_own_noise().refined(steps=ROUGHLY)
        return rival if rival.criterion < fit.criterion + LUCK else fit

    if not fit.at_rest:
        fit = better(replace(fit, at_rest=True).refined(steps=ROUGHLY))
    for source, shape in fit.shapes.items():
        if shape.form == "second_order":
            others = {name: other for name, other in fit.shapes.items() if name != source}
            lag = sweep(replace(fit, shapes=others), ["first_order"], [source]).shapes[source]
            fit = better(fit.with_shape(source, lag))
    return fit


def sweep(fit: Fit, forms: Sequence[str], sources: Sequence[str] | None = None) -> Fit:
    """Give each channel in turn, or each of these, the best of these simple forms."""
    experiment = fit.readings.experiment
    taus = np.geomspace(experiment.dt, experiment.length, 9).tolist()
    grids = {
        "first_order": [Section("first_order", tau) for tau in taus],
        "second_order": [Section("second_order", tau, z) for tau in taus for z in (0.4, 1.2)],
        "integrator": [Section("integrator")],
    }
    for source in sources or experiment.inputs:
        scan = _Scan(fit, source)
        tried = [fit] if source in fit.shapes else []
        if len(forms) > 1:
            tried.append(_idle(fit, source))
        for form in forms:
            shapes = scan.ranked((), grids[form])
            starts = shapes[:1]
            if form == "second_order":
                # An inverse response or a slow rise can pass for dead time, so try shorter ones.
                for limit in (0.5 * shapes[0].delay, 0.1 * shapes[0].delay):
                    starts.append(next(shape for shape in shapes if shape.delay <= limit))
                if tried and (lag := tried[-1].shapes[source]).form == "first_order":
                    starts.append(_two_lags(lag, experiment.dt))
            tried.append(scan.best_from(starts))
        fit = _best(tried)
    return fit


def grown(fit: Fit, *, anyway: bool = False) -> Fit:
    """Add a section to each channel whose criterion gains by it, or `anyway` to each."""
    experiment, before = fit.readings.experiment, fit
    taus = np.geomspace(experiment.dt / 2, experiment.length / 4, 14).tolist()
    lags = [Section("first_order", tau) for tau in taus]
    waves = [Section("second_order", tau, zeta) for tau in taus for zeta in (0.15, 0.7)]
    for source in before.shapes:
        shape = fit.shapes[source]
        if shape.is_idle:
            continue
        # The dead time may have stood in for the lags that were missing.
        delays = np.unique(shape.delay * np.array([0.0, 0.4, 0.7, 1.0]))
        scan = _Scan(fit, source, np.zeros(1) if shape.has("direct") else delays)
        tried = [] if anyway else [fit, _idle(fit, source)]
        for grid in (lags, waves):
            shapes = scan.ranked(shape.sections, grid)
            sooner = next(other for other in shapes if other.delay <= 0.7 * shape.delay)
            tried.append(scan.best_from([shapes[0], sooner]))
        if not shape.has("direct") and _best(tried).shapes[source].delay < 3 * experiment.dt:
            tried.append(scan.best_from([Shape(0.0, (*shape.sections, Section("direct")))]))
        if shape.form in ("first_order", "second_order"):  # a slow lag may be an integrator
            tried.append(scan.best_from(scan.ranked((Section("integrator"),), lags)[:1]))
        fit = _best(tried)
    return fit if fit is before else fit.refined(steps=ROUGHLY)


def _two_lags(lag: Shape, dt: float) -> Shape:
    """Return a first-order shape with most of its dead time turned into a second lag."""
    slow, fast = lag.sections[0].tau, max(0.8 * lag.delay, dt)
    tau = float(np.sqrt(slow * fast))
    return Shape(0.2 * lag.delay, (Section("second_order", tau, (slow + fast) / (2 * tau)),))


def _idle(fit: Fit, source: str) -> Fit:
    """Return the fit in which an input has only a gain, to show how small its effect is."""
    experiment = fit.readings.experiment
    lag = Section("first_order", float(np.sqrt(experiment.dt * experiment.length)))
    return fit.with_shape(source, Shape(0.0, (lag,), is_idle=True))


def _best(fits: Sequence[Fit]) -> Fit:
    return min(fits, key=lambda fit: fit.criterion)


class _Scan:
    """A grid of shapes for one channel, while the other channels keep theirs."""

    def __init__(self, fit: Fit, source: str, delays: Array | None = None) -> None:
        self.fit, self.source = fit, source
        self.readings = fit.readings.thinned(SEARCH_ROWS)
        others = {name: shape for name, shape in fit.shapes.items() if name != source}
        self.others = Fit(self.readings, others, fit.at_rest)
        self.delays = self._delays() if delays is None else delays
        times = self.readings.t - self.delays[:, None]
        self.delayed = Delayed(self.readings.experiment.inputs[source], times)

    def ranked(self, kept: tuple[Section, ...], grid: Sequence[Section]) -> list[Shape]:
        """Return the kept sections with one more from the grid, at each delay, the best first."""
        base, explained = [self._responses(section) for section in kept], {}
        for section in grid:
            X = np.concatenate([*base, self._responses(section)], axis=1)
            products = X @ self.others.residual
            gram = X @ X.transpose(0, 2, 1) + 100 * RIDGE * np.eye(X.shape[1])
            weights = np.linalg.solve(gram, products[:, :, None])[:, :, 0]
            for delay, squares in zip(self.delays, (weights * products).sum(axis=1), strict=True):
                explained[Shape(float(delay), (*kept, section))] = squares
        return sorted(explained, key=lambda shape: -explained[shape])

    def best_from(self, starts: Sequence[Shape]) -> Fit:
        """Return the best fit that these starts lead to."""
        rough = self.fit.on(self.readings)
        fits = [rough.with_shape(self.source, start) for start in dict.fromkeys(starts)]
        # Moving all channels from each start finds more, but costs too much if there are many.
        is_joint = len(fits[0].shapes) <= FEW_INPUTS
        best = _best([fit.refined(None if is_joint else self.source, ROUGHLY) for fit in fits])
        if self.readings is not self.fit.readings:
            return best.on(self.fit.readings).refined(self.source, ROUGHLY)
        return best if is_joint else best.refined(steps=ROUGHLY)

    def _responses(self, section: Section) -> Array:
        """Return what the others leave of a section's unit responses: delays by weights by rows."""
        X = self.readings.whiten(np.stack(self.delayed.responses(section), axis=1))
        unknown = np.array(
            [self.readings.unknown(self.source, d, section, self.fit.at_rest) for d in self.delays]
        )
        X = np.concatenate([X, unknown], axis=1)
        rows = X.reshape(-1, X.shape[-1])
        norms = np.sqrt(np.einsum("ij,ij->i", rows, rows))[:, None]
        return (self.others.regression.rest(rows) / (norms + (norms == 0))).reshape(X.shape)

    def _delays(self) -> Array:
        """Return a coarse grid, and some delays just short of the input's strongest echo."""
        experiment = self.readings.experiment
        source, longest = experiment.inputs[self.source], experiment.max_delay
        step = max(experiment.dt, experiment.length / 200_000)
        errors = np.bincount((self.readings.t / step).round().astype(int), self.others.residual)
        steps = np.bincount((source.times / step).round().astype(int), source.steps)
        echo = scipy.signal.correlate(errors, steps)[len(steps) - 1 :][: int(longest / step) + 1]
        near_echo = step * (np.abs(echo).argmax() - np.array([0.5, 2.0, 5.0, 15.0]))
        coarse = [*np.linspace(0, longest, 13), *(longest * np.geomspace(0.01, 1, 9))]
        short = [delay for delay in step * np.array([1.0, 3.0, 9.0]) if delay < 0.01 * longest]
        return np.unique(np.clip([*coarse, *short, *near_echo], 0.0, longest))
