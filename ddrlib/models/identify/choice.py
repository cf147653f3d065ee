"""The choice among fits, by a part of the record that they were not fitted to."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ddrlib.checks import Array, Mask
from ddrlib.models.identify.fit import ROUGHLY, Fit, Readings, Regression
from ddrlib.models.identify.noise import WHITE
from ddrlib.models.identify.search import (
    SEARCH_ROWS,
    SIMPLE_FORMS,
    grown,
    moving_start,
    pruned,
    sweep,
)
from ddrlib.models.signals import size

ROUNDS = 4  # each adds up to two orders to a channel
EVIDENCE = 10.0  # twice the log of the odds that a richer fit needs, on the unseen part
CLEARLY = 0.8  # of the unseen miss, for an improvement that is hardly luck
# Shares of the readings that may be held back, in order of preference.
PARTS = ((0.7, 1.0), (0.4, 0.7), (0.85, 1.0), (0.55, 0.7), (0.25, 0.4), (0.1, 0.25))


class Choice(NamedTuple):
    """A fit to all readings, and the errors that it had there when fitted without the `unseen`."""

    fit: Fit
    unseen: Mask
    errors: Array


def choose(fit: Fit, form: str, on_round: Callable[[], object], *, may_grow: bool) -> Choice:
    """Settle the order of the channels and the weighting of the errors, from a simple fit."""
    plain = fit.readings
    forms = [form] if form in SIMPLE_FORMS else SIMPLE_FORMS
    fit = fit.refined()
    is_open = form not in SIMPLE_FORMS and size(fit.residual) > 1e-5 * plain.y.std()
    if is_open:
        fit = fit.under_own_noise()
    if fit.readings.noise != WHITE:
        # The search took the errors for white, and may have fitted a disturbance.
        fit = moving_start(sweep(fit.refined(steps=ROUGHLY), forms), []).under_own_noise()
        fit = pruned(fit)
    elif len(plain.t) > SEARCH_ROWS:
        fit = sweep(fit, forms)
    if form == "higher_order":
        fit = grown(fit, anyway=True).under_own_noise()
    fit = fit.refined()
    on_round()

    unseen = _unseen(fit)
    if not unseen.any():
        return Choice(fit, unseen, fit.errors())
    best = fit.on(fit.readings.part(~unseen)).refined(steps=ROUGHLY)
    if is_open and may_grow:
        for rival in _ladder(best, on_round):
            if _predicts_better(rival, best, plain, unseen):
                fit = best = rival
    if best.readings.noise != WHITE:
        # What no linear model can follow is no disturbance, and is better counted in full.
        rival = best.on(best.readings.under(WHITE)).refined(steps=ROUGHLY)
        if _miss(rival, plain, unseen) < CLEARLY * _miss(best, plain, unseen):
            fit = best = rival
    final = fit.on(plain.under(best.readings.noise)).refined()
    # A form that was asked for by name is owed its least squares.
    if is_open and final.start_lingers and not best.start_lingers:
        # The refit may have turned a lag into a drift, which is not the model that was tested.
        tested = best.on(final.readings)
        if _miss(tested, plain, unseen) < CLEARLY * _miss(final, plain, unseen):
            final = tested
    return Choice(final, unseen, best.errors(plain))


def _unseen(fit: Fit) -> Mask:
    """Mark a stretch that the rest of the record can predict; none, if there is no such stretch.

    An input's only step, say, must stay among the readings that are fitted.
    """
    n, J = len(fit.residual), fit.sensitivities()
    for first, last in PARTS:
        unseen = (np.arange(n) >= first * n) & (np.arange(n) < last * n)
        if unseen.sum() < 5 or n - unseen.sum() < 2 * fit.size:
            continue
        # The variance that the fit's own error adds to the unseen readings, in that of the noise.
        leverage = np.sum(Regression(J[:, ~unseen]).solve(J[:, unseen].T) * J[:, unseen].T)
        if leverage < 4 * len(J):
            return unseen
    return np.zeros(n, bool)


def _ladder(fit: Fit, on_round: Callable[[], object]) -> Sequence[Fit]:
    """Return ever richer fits, for as long as their criterion improves."""
    fits: list[Fit] = []
    for _ in range(ROUNDS):
        if len(fit.residual) < 5 * fit.size or (richer := grown(fit)) is fit:
            break
        fit = moving_start(richer.under_own_noise(), [])
        fits.append(fit)
        on_round()
    return fits


def _miss(fit: Fit, plain: Readings, unseen: Mask) -> float:
    """Return the RMS error on the unseen part: with the fitted start or without, the larger.

    The model is handed over without its start. A slow transient from there can follow any drift,
    and so flatter a fit whose lags and level are wrong.
    """
    errors = fit.errors(plain)[unseen]
    return max(size(errors), size(errors + fit.start_transient(plain.t[unseen])))


def _predicts_better(rival: Fit, fit: Fit, plain: Readings, unseen: Mask) -> bool:
    """Return whether the rival is clearly the better on the unseen part.

    It must simulate that much better, or else be far likelier there and simulate it about as well.
    """
    # Within the record, the transient of a lag that outlasts it is a drift by another name.
    slowest = max(section.slowest for shape in rival.shapes.values() for section in shape.sections)
    may_drift = slowest > plain.experiment.length
    misses, surprises = [], []
    for candidate in (rival, fit):
        errors = candidate.errors(plain)
        # Once a rival leaves only white noise, there is no disturbance to excuse the other.
        noise = WHITE if rival.readings.noise == WHITE else candidate.readings.noise
        misses.append(_miss(candidate, plain, unseen) if may_drift else size(errors[unseen]))
        surprises.append(size(plain.under(noise).whiten(errors)[unseen]))
    is_likelier = surprises[0] < surprises[1] * np.exp(-EVIDENCE / (2 * unseen.sum()))
    return bool(misses[0] < (1.1 if is_likelier else CLEARLY) * misses[1])
