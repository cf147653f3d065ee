"""The Kalman filter and smoother for linear models (Bai 2006, chapter IV, eqs. 23-31).

This file sets up the model and the start, eqs. 23-26. `kalman_filter.py` runs eqs. 27-31.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import linalg

from ddrlib.checks import (
    Array,
    by_name,
    check_known,
    limit_in_sigmas,
    positive,
    starting_values,
    whole,
)
from ddrlib.estimators.estimator import Estimator
from ddrlib.estimators.kalman_filter import System, filter_rows, linear_filter
from ddrlib.estimators.kalman_smoother import smoothed
from ddrlib.estimators.method import Columns
from ddrlib.estimators.result import Result
from ddrlib.models.autoregression import Autocorrelation, coefficients
from ddrlib.models.covariance import dense_covariance
from ddrlib.models.linear_predictor import LinearPredictor
from ddrlib.models.predictor import Predictor, as_predictors, spacing_of
from ddrlib.models.state_space import NoiseStates, realise
from ddrlib.models.transfer import TransferModel
from ddrlib.numerics.compiling import Job
from ddrlib.numerics.kalman_step import Meters
from ddrlib.numerics.record import History, Record
from ddrlib.numerics.spacing import Spacing, common_interval
from ddrlib.numerics.unknown_start import FLAT, visible_changes

if TYPE_CHECKING:
    import control

NEVER_SEEN = 1e30  # the first standard deviation of a state that no meter sees, in any unit


class Kalman(Estimator):
    r"""The Kalman filter and smoother (Bai 2006, chapter IV, eqs. 23-31).

    .. math:: x_t = A x_{t-1} + B u_{t-1} + w_{t-1}, \qquad y_t = C x_t + \varepsilon_t

    It counts in samples: absent rows are missing readings, and other uneven times are refused.
    Inputs are taken as read, so their noise belongs in the process noise. Until each has been read,
    there is no prediction, and each row stands alone.

    Parameters
    ----------
    model : LinearPredictor or list of them, control.StateSpace or TransferFunction, TransferModel
        A python-control system gives its signals' names. Transfer functions start at rest, and get
        a random-walk offset on each output, so that a wrong model leaves no lasting error.
    sigma : mapping of str to float
        The standard deviation of each measured state or output.
    process_sigma : mapping of str to float
        The standard deviation of :math:`w` in one sample, by state; for transfer functions, that
        of the offset's step, by output. Zero where not given.
    dt : float, optional
        The sampling interval, in the unit of the data's index. A model in continuous time needs it.
    covariance, process_covariance : DataFrame, optional
        For variables whose errors are correlated, in place of their `sigma` or `process_sigma`.
    autocorrelation : mapping of str to float or sequence of float, optional
        The noise's autoregressive coefficients; `sigma` is then that of the white noise behind it.
    form : {"exact", "augmented", "shortcut"}
        How to treat that noise. "exact" makes it a state, which is optimal. "augmented" is the
        thesis' Appendix B, which overlooks that one white noise drives both that state and the
        reading, and so understates its own error. "shortcut" takes it for white noise (eq. 41).
    gate : float, optional
        A reading this many standard deviations from its prediction is left out and flagged
        "outlier". After three in a row, the filter takes the plant to have moved, and follows.
    steady : bool
        Use the steady-state gain from the first sample on. That trusts `initial`, or else the
        operating point.
    initial : mapping of str to float, optional
        The states at the first sample, and the inputs before it. By default, the states are
        unknown, and the inputs rested at their first readings.
    initial_sigma : mapping of str to float, optional
        How well each state is known then. By default, not at all, unless it is in `initial`; then
        as well as its meter or its process noise suggests. What rests on an unknown start is
        "unobservable" until the readings determine it, or a stable model has forgotten it.

    Examples
    --------
    >>> walk = LinearPredictor("x", {"x": [1.0]})
    >>> Kalman(walk, sigma={"x": 2.0}, process_sigma={"x": 0.2**0.5}).gain().round(6)
         x
    x  0.2
    """

    def __init__(
        self,
        model: LinearPredictor | Sequence[LinearPredictor] | control.LTI | TransferModel,
        sigma: Mapping[str, float] | None = None,
        process_sigma: Mapping[str, float] | None = None,
        *,
        dt: float | None = None,
        covariance: pd.DataFrame | None = None,
        process_covariance: pd.DataFrame | None = None,
        autocorrelation: Autocorrelation | None = None,
        form: str = "exact",
        gate: float | None = None,
        steady: bool = False,
        initial: Mapping[str, float] | None = None,
        initial_sigma: Mapping[str, float] | None = None,
    ) -> None:
        check_known([form], ["exact", "augmented", "shortcut"], "form")
        m = realise(model, dt)
        V = dense_covariance(m.variables, sigma, covariance, "sigma")
        drifts = by_name(process_sigma, m.noisy, "process_sigma", or_zero=True)
        drifts = {name: sd for name, sd in drifts.items() if sd}
        S = dense_covariance(m.noisy, drifts, process_covariance, "process_sigma")
        self._meters = [name for name, v in zip(m.variables, V.diagonal(), strict=True) if v]
        if not self._meters:
            raise ValueError("sigma is empty, so nothing is measured")
        noise = NoiseStates(m.variables, V, coefficients(autocorrelation, self._meters), form)
        self._states = [*m.states, *noise.names]

        names, extra = [*m.variables, *m.inputs], len(noise.names)
        given = starting_values(initial, names)
        point = np.array([m.point.get(name, 0.0) for name in m.variables])
        resting = np.array([m.point.get(name, 0.0) for name, _ in m.terms])
        terms = np.array([(names.index(name), lag) for name, lag in m.terms], np.int64)
        A, C = linalg.block_diag(m.A, noise.A), np.hstack([m.H, noise.C])

        start = np.array([given[names.index(name)] - m.point.get(name, 0.0) for name in m.noisy])
        as_read = np.sqrt(np.maximum(V.diagonal()[: len(S)], S.diagonal()))
        sd = dict(zip(m.noisy, np.where(np.isnan(start), np.inf, as_read), strict=True))
        sd |= by_name(initial_sigma, m.noisy, "initial_sigma", or_zero=True)
        first_sd = np.array([*sd.values()])
        # An output's past starts equal to it; a transfer function's own states start at rest.
        copies = np.eye(len(A), len(S))
        copies[len(S) + np.arange(len(m.lagged)), list(m.lagged)] = 1.0
        x0 = copies @ np.nan_to_num(start)  # eq. 25
        P0 = copies @ np.diag(np.nan_to_num(first_sd, posinf=0.0) ** 2) @ copies.T  # eq. 26
        P0[len(m.A) :, len(m.A) :] = noise.P0
        # If nothing is known of an output, nothing is known of its past either.
        unknown = np.eye(len(A))[:, copies[:, np.isinf(first_sd)].any(axis=1) & (not steady)]
        read = V.diagonal() > 0
        visible = visible_changes(A, C[read], np.sqrt(V.diagonal()[read]), unknown)
        self._system = System(
            A=A[None],
            S=linalg.block_diag(S, np.zeros((len(m.A) - len(S),) * 2), noise.S)[None],
            edges=np.empty(0),
            B=np.pad(m.B, [(0, extra), (0, 0)]).astype(float),
            b=np.pad(m.constant - m.B @ resting, (0, extra)),
            H=np.pad(m.H, [(0, 0), (0, extra)]),
            C=C,
            D=m.D.astype(float),
            d=point - m.D @ resting,
            meters=Meters.plain(np.where(read, noise.white, np.nan), limit_in_sigmas(gate, "gate")),
            x0=x0,
            P0=P0,
            unknown=unknown * np.where(np.isinf(visible), NEVER_SEEN, FLAT * visible),
            vague=np.full(len(point), np.inf),
            history=History(terms.reshape(-1, 2), len(point), given),
            jumps=np.zeros((0, 0, 0)),
            jump_of=np.full(len(point), -1, np.int64),
        )
        if steady:
            self._system = self._system._replace(P0=self._steady_covariance())
        columns = Columns(names, [*self._meters, *m.inputs], passed=m.inputs)
        self._method = linear_filter(columns, self._system, _spacing(model, dt))

    def smooth(self, data: pd.DataFrame) -> Result:
        """Reconcile a record, using the later samples too.

        Parameters
        ----------
        data : DataFrame
            As for `run`.

        Returns
        -------
        Result
            The estimates of the Rauch-Tung-Striebel smoother. The last row is that of `run`.
        """
        return self._result(smoothed(self._method, data), data.index)

    def gain(self, samples: int | None = None) -> pd.DataFrame:
        """Compute the gain :math:`K` that corrects a prediction (Bai 2006, chapter IV, eq. 29).

        MATLAB's ``kalman`` calls this M. Its L, and the gain of ``control.dlqe``, is :math:`A K`.

        Parameters
        ----------
        samples : int, optional
            The gain at this sample, counting from 1; by default, at steady state.

        Returns
        -------
        DataFrame
            A row for each state, the noise's own included, and a column for each meter.
        """
        if samples is None:
            P = self._steady_covariance()
        else:
            t, columns = np.arange(whole(samples, "samples")), self._method.columns
            record, belief = Record.blank(t, len(columns.position)), self._method.start()
            # Only the last row goes unread, so that P ends as the covariance of its prediction.
            record.readings[:, columns.read_positions] = 0.0
            record.readings[-1, : len(self._system.H)] = np.nan
            system = self._system
            wide = 1e4 / FLAT * system.unknown  # near enough to flat, and within reach of P
            plain = system._replace(
                meters=system.meters._replace(gate=np.inf),
                P0=system.P0 + wide @ wide.T,
                unknown=0 * wide,
            )
            Job(filter_rows, plain).fill(belief, record, rows=samples)
            P = belief.P
        C, V = self._meter_matrices()
        K = P @ C.T @ np.linalg.inv(C @ P @ C.T + V)  # eq. 29
        return pd.DataFrame(K + 0.0, self._states, self._meters)  # adding zero turns -0 into 0

    def _meter_matrices(self) -> tuple[Array, Array]:
        V = self._system.meters.V
        return self._system.C[~np.isnan(V)], np.diag(V[~np.isnan(V)])

    def _steady_covariance(self) -> Array:
        """Return the covariance of the prediction at steady state."""
        C, V = self._meter_matrices()
        try:
            return linalg.solve_discrete_are(self._system.A[0].T, C.T, self._system.S[0], V)
        except (np.linalg.LinAlgError, ValueError):
            raise ValueError(
                "the filter has no steady state: an integrating or unstable state has no meter "
                "that sees it, or no process noise"
            ) from None


def _spacing(model: object, dt: float | None) -> Spacing:
    """Return the sampling interval that the model has, or else `dt`."""
    if isinstance(model, Predictor | Sequence):
        spacing = spacing_of(as_predictors(model)[0])
    else:
        own = getattr(model, "dt", None)  # python-control's True is an interval that is not given
        spacing = Spacing(None if own is True else own)
    given = None if dt is None else positive(dt, "dt")
    return spacing._replace(dt=common_interval([spacing.dt, given], "the model and dt"))
