"""Dynamic data reconciliation in predictor-corrector form (Bai 2006, chapters III and IV)."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from ddrlib.checks import Array, Indices, Mask, by_name, limit_in_sigmas, starting_values
from ddrlib.estimators.estimator import Estimator
from ddrlib.estimators.method import Columns, Method
from ddrlib.models.autoregression import Autocorrelation, as_white, coefficients
from ddrlib.models.conversion import own_predictors
from ddrlib.models.covariance import dense_covariance
from ddrlib.models.predictor import (
    Predictor,
    Predictors,
    as_predictors,
    pack,
    predict,
    spacing_of,
    transition,
)
from ddrlib.numerics.compiling import Job, compilable, kernel
from ddrlib.numerics.linalg import assign, inverse_among
from ddrlib.numerics.record import (
    PATIENCE,
    Flag,
    History,
    Record,
    recall,
    report,
    withhold,
)

if TYPE_CHECKING:
    import control


class PredictorCorrector(Estimator):
    r"""Bai's DDR filter: a model's prediction, corrected by the reading.

    .. math:: \hat x_t = \hat y_t + K (y_t - \hat y_t), \qquad K = (I + V R^{-1})^{-1}

    Here :math:`V` and :math:`R` are the covariances of the readings and of the predictions (Bai
    2006, chapter IV, eqs. 13-14). Each prediction starts from the past estimates. Inputs are taken
    as read, so their noise belongs in :math:`R`.

    Parameters
    ----------
    model : Predictor, sequence of Predictor, or a python-control system in discrete time
        A transfer function predicts its outputs, and any other system its states.
    sigma : mapping of str to float, optional
        The standard deviation of each measured output. An output without one follows the model.
    model_sigma : mapping of str to float, optional
        The standard deviation of each measured output's prediction error, :math:`\sqrt R`. The
        prediction starts from past estimates, so this includes their errors, and is more than the
        model's own error in one step. If that is what you know, use `Kalman`, whose
        `process_sigma` it is. Too small a value narrows the bands, and shows in `Result.misfit`.
    gain : mapping of str to float, optional
        A diagonal :math:`K` from 0 to 1, in place of `model_sigma`. Without `sigma`, the result
        then has no standard deviations.
    covariance, model_covariance : DataFrame, optional
        For outputs whose errors are correlated, in place of their `sigma` or `model_sigma`.
    autocorrelation : mapping of str to float or sequence of float, optional
        The noise's autoregressive coefficients; `sigma` is then that of the white noise behind it.
        The predictable part of the noise is taken off each reading (eqs. 20-22).
    shortcut : bool
        Treat autocorrelated noise as white noise of the same total variance (eqs. 41-43).
    gate : float, optional
        A reading this many standard deviations from its prediction is left out and flagged
        "outlier". After three in a row, the filter takes the plant to have moved, and follows.
        With `gain`, it needs `sigma`.
    initial : mapping of str to float, optional
        Outputs and inputs before the first sample; by default, the first readings.

    Notes
    -----
    The standard deviations are those of eq. 19, which takes the prediction errors to be white.
    They are wider for a while after a start from the first reading, and after a gap. There is none
    while an output follows the model alone. A wrong model leaves an offset.

    Examples
    --------
    >>> from ddrlib import LinearPredictor
    >>> tank = LinearPredictor("H", {"H": [1.0], "feed": [1.0]})
    >>> ddr = PredictorCorrector(tank, sigma={"H": 2.0}, model_sigma={"H": 1.0})
    >>> ddr.run(pd.DataFrame({"H": [10.0, 16.0], "feed": 1.0})).estimate["H"].tolist()
    [10.0, 12.0]
    """

    def __init__(
        self,
        model: Predictor | Sequence[Predictor] | control.InputOutputSystem,
        sigma: Mapping[str, float] | None = None,
        model_sigma: Mapping[str, float] | None = None,
        *,
        gain: Mapping[str, float] | None = None,
        covariance: pd.DataFrame | None = None,
        model_covariance: pd.DataFrame | None = None,
        autocorrelation: Autocorrelation | None = None,
        shortcut: bool = False,
        gate: float | None = None,
        initial: Mapping[str, float] | None = None,
    ) -> None:
        parts, outputs, inputs = as_predictors(own_predictors(model))
        V = dense_covariance(outputs, sigma, covariance, "sigma")
        R = dense_covariance(outputs, model_sigma, model_covariance, "model_sigma")
        phi = coefficients(autocorrelation, outputs)
        if shortcut:
            V, phi = as_white(V, outputs, phi), {}
        Phi = np.zeros((len(outputs), max(map(len, phi.values()), default=0)))
        for name, values in phi.items():
            Phi[outputs.index(name), : len(values)] = values

        has_sigma = V.diagonal() > 0
        if gain is None:
            measured = has_sigma
            for j in np.flatnonzero(measured & (R.diagonal() == 0)):
                raise ValueError(f"{outputs[j]!r} needs a model_sigma, or give a gain")
            K, variance = _gain(V, R, measured)
            surprise_variance = (V + R).diagonal()
        else:
            if R.any() or covariance is not None:
                raise ValueError("a gain takes the place of model_sigma and of the covariances")
            gains = by_name(gain, outputs, "gain", or_zero=True)
            measured = np.array([name in gains for name in outputs])
            K = np.diag([gains.get(name, 0.0) for name in outputs])
            for j in np.flatnonzero((K.diagonal() > 1) | (has_sigma & ~measured)):
                raise ValueError(f"the gain of {outputs[j]!r} must be given, from 0 to 1")
            variance = (K * V).diagonal()
            surprise_variance = V.diagonal() / (1 - K.diagonal()).clip(1e-12)  # V + R, implied
        if not measured.any():
            raise ValueError("nothing is measured: give sigma and model_sigma, or gain")
        if gate is not None and (measured & ~has_sigma).any():
            raise ValueError("a gate needs the sigma of every measured output")

        names = [*outputs, *inputs]
        predictors, terms = pack(parts, names)
        settings = Settings(
            model=predictors,
            history=History(terms, len(outputs), starting_values(initial, names)),
            V=V,
            R=R,
            K=K,
            variance=np.where(has_sigma, variance, np.nan),
            coupled=bool(np.count_nonzero(K) > np.count_nonzero(K.diagonal())),
            Phi=Phi,
            measured=measured,
            surprise_variance=np.where(has_sigma & (K.diagonal() < 1), surprise_variance, np.nan),
            gate=limit_in_sigmas(gate, "gate"),
        )
        reads = [name for name, read in zip(outputs, measured, strict=True) if read]
        columns = Columns(names, [*reads, *inputs], passed=inputs)
        states = len(outputs) * terms[terms[:, 0] < len(outputs), 1].max(initial=1)
        memory = Memory(np.zeros((states, states)), np.zeros(len(outputs), np.int64))
        job, lookback = Job(_reconcile, settings), max(terms[:, 1].max(), Phi.shape[1])
        self._method = Method(columns, job, memory, lookback, spacing=spacing_of(parts))
        self._K, self._outputs = K, outputs

    @property
    def gain(self) -> pd.DataFrame:
        """The matrix :math:`K`, with a row for each estimate and a column for each reading."""
        return pd.DataFrame(self._K, self._outputs, self._outputs, copy=True)


class Settings(NamedTuple):
    """The model and the filter. The arrays go by output."""

    model: Predictors
    history: History
    V: Array
    R: Array
    K: Array  # while every meter is read,
    variance: Array  # and then that of the estimates
    coupled: bool  # whether one output's reading corrects another
    Phi: Array  # the noise's coefficients, a column for each lag
    measured: Mask
    surprise_variance: Array  # V + R; NaN if that is not known
    gate: float


class Memory(NamedTuple):
    """What the filter carries from sample to sample, besides its estimates."""

    # By how much the covariance of the past estimates exceeds the settled one of eq. 19.
    excess: Array
    rejected: Indices  # by output, how many readings in a row have been outliers


@compilable
def _gain(V: Array, R: Array, read: Mask) -> tuple[Array, Array]:
    """Return the gain and the estimates' variances, when only these outputs are read."""
    K = R @ inverse_among(V + R, read)  # eq. 14, which is (I + V R^-1)^-1
    return K, np.diag(R - K @ R)  # eq. 19


@kernel(compile_time=10)
def _reconcile(ddr: Settings, memory: Memory, record: Record, first: int, last: int) -> None:
    """Estimate these rows."""
    n, (excess, rejected) = len(ddr.K), memory
    for t in range(first, last):
        past = recall(ddr.history, record, t)
        y_hat = predict(ddr.model, past)
        y = record.readings[t, :n]
        surprise = y - y_hat - _predicted_noise(ddr.Phi, record, t)
        unsettled = np.trace(excess) > 0
        if unsettled:
            _predict_excess(ddr, excess, past)
        moved = np.zeros(n, np.bool_)
        for j in range(n):
            size = surprise[j] / np.sqrt(ddr.surprise_variance[j] + excess[j, j])
            if abs(size) > ddr.gate and rejected[j] < PATIENCE:
                rejected[j] += 1
                surprise[j], record.flags[t, j] = np.nan, Flag.OUTLIER
            elif not np.isnan(size):
                rejected[j], record.residuals[t, j] = 0, size
                if abs(size) > ddr.gate:  # the plant has moved
                    y_hat[j], surprise[j] = y_hat[j] + surprise[j], 0.0
                    moved[j] = True

        usable, K, variance = np.isfinite(surprise), ddr.K, ddr.variance
        if ddr.coupled and usable.sum() < ddr.measured.sum():
            K, variance = _gain(ddr.V, ddr.R, usable)
        x_hat = y_hat + K @ np.where(usable, surprise, 0.0)  # eq. 13
        if unsettled:
            _correct_excess(excess, K, usable)

        for j in range(n):
            if moved[j]:
                _start_excess(ddr, excess, j, 1)
            if np.isfinite(y_hat[j]):
                total = variance[j] + excess[j, j] if usable[j] else np.nan
                report(record, t, j, x_hat[j], total, ddr.measured[j])
                if not usable[j] and ddr.surprise_variance[j] > 0:  # no correction: R, not eq. 19
                    excess[j, j] += ddr.surprise_variance[j] - ddr.V[j, j] - ddr.variance[j]
            elif not np.isnan(past.sum()):
                withhold(record, t, j, Flag.FAILED)
            elif np.isnan(y[j]):
                withhold(record, t, j, Flag.UNOBSERVABLE)
            else:  # there is no past to predict from, so start at the reading
                report(record, t, j, y[j], ddr.V[j, j] if ddr.V[j, j] else np.nan, ddr.measured[j])
                _start_excess(ddr, excess, j, len(excess) // n)


@compilable
def _start_excess(ddr: Settings, excess: Array, j: int, lags: int) -> None:
    """Note that output `j`, at so many lags, is a single reading."""
    n = len(ddr.K)
    if ddr.surprise_variance[j] > 0:
        for a in range(j, n * lags, n):
            excess[a, :], excess[:, a] = 0.0, 0.0
        for a in range(j, n * lags, n):
            for b in range(j, n * lags, n):
                excess[a, b] = ddr.V[j, j] - ddr.variance[j]


@compilable
def _predict_excess(ddr: Settings, excess: Array, past: Array) -> None:
    """Carry the excess through the model, and forget it once it has faded."""
    of_output = np.arange(len(excess)) % len(ddr.K)
    scale = np.where(np.isnan(ddr.variance), 0.0, ddr.variance)[of_output]
    steps = 1e-3 * np.sqrt(scale + np.diag(excess))
    A = np.nan_to_num(transition(ddr.model, ddr.history.terms, past, steps))
    assign(excess, A @ excess @ A.T)
    if not ((np.diag(excess) > 1e-9 * scale) & (scale > 0)).any():
        excess.fill(0.0)


@compilable
def _correct_excess(excess: Array, K: Array, usable: Mask) -> None:
    """Shrink the excess as eq. 13 shrinks the error of a prediction."""
    left = np.eye(len(excess))
    for i in range(len(K)):
        for j in range(len(K)):
            left[i, j] -= K[i, j] * usable[j]
    assign(excess, left @ excess @ left.T)


@compilable
def _predicted_noise(Phi: Array, record: Record, t: int) -> Array:
    """Return the part of each reading's noise that its earlier noise foretells."""
    epsilon = np.zeros(len(Phi))
    for j in range(len(Phi)):
        for lag in range(1, min(Phi.shape[1], t) + 1):
            earlier = record.readings[t - lag, j] - record.estimate[t - lag, j]  # eq. 21
            if not np.isnan(earlier) and record.flags[t - lag, j] != Flag.OUTLIER:
                epsilon[j] += Phi[j, lag - 1] * earlier  # eq. 22
    return epsilon
