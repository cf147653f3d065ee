"""How far the fitted gains may be from the true ones."""

from __future__ import annotations

import numpy as np

from ddrlib.checks import Array
from ddrlib.models.identify.fit import Fit, Regression
from ddrlib.models.identify.noise import WHITE, Whitener, likely_noises

NOISES = 40  # the likeliest of the grid; the others would have no weight


def gains(fit: Fit) -> tuple[Array, Array]:
    """Return each channel's gain, and its standard deviation.

    The fit has absorbed some of any slow disturbance, so its errors understate that. Each noise
    is therefore weighed by its restricted likelihood, which allows for what was fitted. The
    variance is the mean, over the noises, of the gain's variance under that noise and of the
    square of how far that noise would move it. The model is linearised for this.
    """
    t, errors, J = fit.readings.t, fit.errors(), fit.sensitivities()
    terms = np.zeros((len(fit.shapes), len(J)))
    for row, (source, shape) in zip(terms, fit.shapes.items(), strict=True):
        row[fit.places[source]] = shape.gain_terms()
    values = terms[:, : len(fit.weights)] @ fit.weights
    freedom = len(t) - len(J)
    if freedom <= 2:
        return values, np.full(len(values), np.inf)

    deviances, variances = [], []
    for noise in [WHITE, *likely_noises(t, errors)[:NOISES]]:
        whiten = Whitener(noise, t)
        regression, white = Regression(whiten(J)), whiten(errors)
        squares = np.sum(regression.rest(white) ** 2) + 1e-300
        volume = np.linalg.slogdet(regression.gram)[1] + 2 * np.log(regression.norms).sum()
        deviances.append(freedom * np.log(squares) + volume)
        scatter = squares / (freedom - 2) * np.sum(regression.solve(terms) * terms, axis=1)
        variances.append(scatter + (terms @ regression.weights(white)) ** 2)
    odds = np.exp((min(deviances) - np.array(deviances)) / 2)
    odds[0] *= NOISES  # beforehand, white noise is as likely as all the others together
    return values, np.sqrt(odds @ np.array(variances) / odds.sum())
