"""Tuning a predictor-corrector from readings alone."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ddrlib.checks import column_values, sample_times
from ddrlib.estimators.predictor_corrector import PredictorCorrector
from ddrlib.loop.tune import Tuning, tune
from ddrlib.models.conversion import own_predictors
from ddrlib.models.predictor import Predictor, as_predictors

if TYPE_CHECKING:
    import control

GAINS = (0.001, 0.999)  # at 1, the estimate would no longer reveal the prediction
FEWEST = 10  # readings of each output


def tune_gain(
    model: Predictor | Sequence[Predictor] | control.InputOutputSystem,
    data: pd.DataFrame,
    *,
    initial: Mapping[str, float] | None = None,
) -> Tuning:
    r"""Choose a `PredictorCorrector`'s gains from readings alone, by the least prediction error.

    White meter noise is independent of a prediction made before it, so

    .. math:: E (y_t - \hat y_t)^2 = E (x_t - \hat y_t)^2 + \sigma^2,

    and the gains that best predict the next reading also best predict the true value. Neither
    true values nor :math:`\sigma` are needed.

    Parameters
    ----------
    model : Predictor, sequence of Predictor, or a python-control system in discrete time
    data : DataFrame
        Evenly spaced readings, as for `PredictorCorrector.run`, with the upsets that the filter
        will have to follow. An output without a column is unmeasured, and gets no gain.
    initial : mapping of str to float, optional
        Outputs and inputs before the first sample; by default, the first readings.

    Returns
    -------
    Tuning
        Its `values` are the gains, from 0.001 to 0.999. Its `cost` is the geometric mean of the
        outputs' mean squared prediction errors, so that their units do not affect the gains.

    Notes
    -----
    Autocorrelated noise can be predicted, so it passes for signal, and the gains come out too
    high. Spikes make them too low; set those readings to NaN first.

    Examples
    --------
    >>> from ddrlib import LinearPredictor
    >>> steps, noise = np.random.default_rng(0).normal(size=(2, 5000))
    >>> data = pd.DataFrame({"x": steps.cumsum() + noise})
    >>> round(tune_gain(LinearPredictor("x", {"x": [1.0]}), data).values["x"], 1)
    0.6
    """
    sample_times(data)
    predictors, outputs, _ = as_predictors(own_predictors(model))
    measured = [name for name in outputs if name in data.columns]
    if not measured:
        raise ValueError(f"the data has no column for any output of the model: {list(outputs)}")
    readings = column_values(data, measured)
    for name, column in zip(measured, readings.T, strict=True):
        if np.isfinite(column).sum() < FEWEST or np.nanmin(column) == np.nanmax(column):
            raise ValueError(f"tuning needs at least {FEWEST} readings of {name!r}, not all equal")

    def prediction_error(gain: dict[str, float]) -> float:
        estimate = PredictorCorrector(predictors, gain=gain, initial=initial).run(data).estimate
        # The correction leaves the share 1 - K of each prediction error in the residual.
        errors = (readings - estimate[measured].to_numpy()) / (1 - np.array([*gain.values()]))
        return float(np.exp(np.log(np.nanmean(errors**2, axis=0)).mean()))

    start, bounds = dict.fromkeys(measured, 0.3), dict.fromkeys(measured, GAINS)
    return tune(prediction_error, start, bounds, tolerance=1e-6)
