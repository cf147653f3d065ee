"""Reconciliation against inexact balances, on one sample or on a moving window."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ddrlib.checks import Array, Bounds, Mask, Seed, bound_arrays, check_known, whole
from ddrlib.estimators.estimator import Estimator
from ddrlib.estimators.first_guess import smallest_change
from ddrlib.estimators.method import Columns, Method
from ddrlib.models.conversion import is_system
from ddrlib.models.covariance import dense_covariance
from ddrlib.numerics.compiling import Job, compilable, kernel
from ddrlib.numerics.functions import Function, ModelFunction, call_rows
from ddrlib.numerics.gauss_newton import Fit, Quadratic, minimise, nudge
from ddrlib.numerics.linalg import assign, inverse_among
from ddrlib.numerics.record import Flag, Record, flag_bound, in_sigmas, is_bound, report, withhold
from ddrlib.numerics.spacing import Spacing

TOLERANCE = 3e-5  # on the last step, in standard deviations
RIDGE = 1e-10  # relative; keeps the step finite where nothing determines a variable


class QuasiSteady(Estimator):
    r"""A compromise between the latest readings and a model that is only nearly right.

    At each sample it finds the one point :math:`\hat x`, within bounds, that minimises

    .. math:: \sum_{k=0}^{L-1} (y_{t-k} - \hat x)^T V^{-1} (y_{t-k} - \hat x)
        + w\, f^T \Omega^{-1} f .

    A window of :math:`L = 1` is single-set reconciliation (SSDR; Bai 2006, chapter II, eq. 3).
    A longer one with :math:`w = L` is moving-window reconciliation (MWDR, eq. 4). With
    :math:`w = 1`, and steady and dynamic residuals stacked in :math:`f`, it is Hodouin and Makni's
    form (chapter I, eq. 5).

    Parameters
    ----------
    residual : callable
        ``f(x, u, p)``, zero where the model holds. `x` has the current values in the order of
        `nominal`, `u` the previous estimates in the same order, and `p` the parameters.
    nominal : mapping of str to float
        Every variable, with its value before the first sample.
    sigma : mapping of str to float
        The meters' standard deviations. A variable without one is unmeasured.
    model_variance : array_like
        :math:`\Omega`: a variance for each residual, or their covariance matrix. See
        `model_covariance`.
    window : int
        :math:`L`, in samples. The first windows are shorter.
    model_weight : {"each_sample", "once"}
        Whether the model counts for each sample in the window, or once.
    parameters : mapping of str to float, optional
        Constants, passed as `p`.
    bounds : mapping of str to (lower, upper), optional
    covariance : DataFrame, optional
        Of meters with correlated errors, in place of their `sigma`.

    Notes
    -----
    The method counts in samples, so a residual that uses `u` needs even spacing. After a failed
    sample, `u` holds the last solution. The standard deviations take `u` as exact and the process
    as steady within the window. They ignore the bounds, so an estimate that those have moved is
    flagged "bound".

    Examples
    --------
    >>> def splitter(x, u, p):
    ...     return x[0] - x[1] - x[2]
    >>> flows = {"F": 10.0, "D": 4.0, "B": 6.0}
    >>> ssdr = QuasiSteady(splitter, flows, dict.fromkeys(flows, 1.0), model_variance=[1.0])
    >>> ssdr.run(pd.DataFrame([{"F": 14.0, "D": 4.0, "B": 6.0}])).estimate.round(3)
          F    D    B
    0  13.0  5.0  7.0
    """

    def __init__(
        self,
        residual: ModelFunction,
        nominal: Mapping[str, float],
        sigma: Mapping[str, float],
        model_variance: ArrayLike,
        window: int = 1,
        *,
        model_weight: str = "each_sample",
        parameters: Mapping[str, float] | None = None,
        bounds: Bounds | None = None,
        covariance: pd.DataFrame | None = None,
    ) -> None:
        check_known([model_weight], ["each_sample", "once"], "model_weight")
        window, x0, p = (
            whole(window, "window"),
            _vector(nominal, "nominal"),
            _vector(parameters, "parameters"),
        )
        names = list(nominal.keys())
        V = dense_covariance(names, sigma, covariance, "sigma")
        measured = V.diagonal() > 0
        if not measured.any():
            raise ValueError("nothing is measured: give a sigma for at least one variable")
        lower, upper = bound_arrays(bounds or {}, names)
        for j in np.flatnonzero((x0 < lower) | (x0 > upper)):
            raise ValueError(f"the nominal value of {names[j]!r} lies outside its bounds")
        f = _checked_residual(residual, x0, p)
        whitener, identity = _whitener(model_variance, f.size), np.eye(len(names))
        visible = np.sqrt(V.diagonal())
        for j in np.flatnonzero(~measured):
            direction = -identity[j] if x0[j] == upper[j] else identity[j]
            visible[j] = _visible_change(f, x0, p, whitener, direction) or abs(x0[j]) or 1.0
        has_lower, has_upper = np.isfinite(lower), np.isfinite(upper)
        settings = Settings(
            f=f,
            p=p,
            V=V,
            measured=measured,
            V_inverse=inverse_among(V, measured),
            whitener=whitener,
            window=window,
            once=model_weight == "once",
            size=np.abs(x0),
            visible=visible,
            lower=lower,
            upper=upper,
            G=np.vstack([identity[has_lower], -identity[has_upper]]),
            g=np.concatenate([-lower[has_lower], upper[has_upper]]),
        )
        reads = [name for name, read in zip(names, measured, strict=True) if read]
        with np.errstate(all="ignore"):
            before = x0 + visible * np.linspace(1, 2, len(x0))
            dynamic = not np.array_equal(f(x0, x0, p), f(x0, before, p))
        spacing = Spacing(strict=dynamic) if dynamic or window > 1 else None
        columns, job = Columns(names, reads), Job(_reconcile, settings)
        self._method = Method(columns, job, x0, window, spacing=spacing, uses_time=bool(spacing))

    @staticmethod
    def model_covariance(
        residual: ModelFunction,
        nominal: Mapping[str, float],
        sigma: Mapping[str, float],
        *,
        parameters: Mapping[str, float] | None = None,
        covariance: pd.DataFrame | None = None,
        samples: int = 10_000,
        seed: Seed = 0,
    ) -> Array:
        r"""Estimate :math:`\Omega` by Monte Carlo (Bai 2006, chapter II, section 2).

        This is the scatter of the residuals when the measured variables carry their meters' noise.
        The unmeasured variables and the previous estimates stay nominal. It sets a scale for the
        residuals, and knows nothing of what the model leaves out.

        Parameters
        ----------
        residual, nominal, sigma, parameters, covariance
            As for `QuasiSteady`.
        samples : int
        seed : int or numpy.random.Generator

        Returns
        -------
        ndarray
            The covariance matrix. Pass its diagonal on to neglect the correlations.
        """
        x, p = _vector(nominal, "nominal"), _vector(parameters, "parameters")
        V = dense_covariance(list(nominal.keys()), sigma, covariance, "sigma")
        f, measured = _checked_residual(residual, x, p), np.flatnonzero(V.diagonal())
        draws = np.tile(x, (whole(samples, "samples", least=2), 1))
        white = np.random.default_rng(seed).standard_normal((samples, len(measured)))
        draws[:, measured] += white @ np.linalg.cholesky(V[np.ix_(measured, measured)]).T
        with np.errstate(all="ignore"):
            values = np.array([f(draw, x, p) for draw in draws])
        if not np.isfinite(values).all():
            raise ValueError("the noise takes the residual function outside its domain")
        return np.atleast_2d(np.cov(values, rowvar=False))


class Settings(NamedTuple):
    """The model and the meters. The bounds appear again as ``g + G x >= 0``."""

    f: Function
    p: Array
    V: Array
    measured: Mask
    V_inverse: Array  # among the measured variables
    whitener: Array  # its square is the inverse of Omega
    window: int
    once: bool
    size: Array
    visible: Array  # by variable, a change that a meter or the model would notice
    lower: Array
    upper: Array
    G: Array
    g: Array


class Problem(NamedTuple):
    """One sample's problem. With d = x - previous, the readings cost ``d'A d - 2 b'd``."""

    method: Settings
    previous: Array
    A: Array
    b: Array
    w: float  # the model's weight
    J: Array  # the slopes of the whitened residuals, a row for each variable


@kernel(compile_time=12)
def _reconcile(method: Settings, previous: Array, record: Record, first: int, last: int) -> None:
    """Estimate these rows, and keep the last solution in `previous`."""
    n, bounds = len(previous), (method.lower, method.upper)
    for t in range(first, last):
        L = min(t + 1, method.window)
        A, b = _sum_of_readings(method, record.readings[t + 1 - L : t + 1], previous)
        w, J = 1.0 if method.once else float(L), np.empty((n, len(method.whitener)))
        problem = Problem(method, previous, A, b, w, J)
        fit = minimise(_objective, problem, previous.copy(), bounds, TOLERANCE)
        if fit.solved:
            assign(previous, np.minimum(np.maximum(fit.w + fit.step, method.lower), method.upper))
            _report(problem, fit, record, t)
        else:
            for j in range(n):
                withhold(record, t, j, Flag.FAILED)


@compilable
def _sum_of_readings(method: Settings, readings: Array, previous: Array) -> tuple[Array, Array]:
    """Return `A` and `b` for a window's readings, each sample with the meters that it has."""
    complete, total = 0, np.zeros(len(previous))
    A, b = np.zeros(method.V.shape), np.zeros(len(previous))
    for y in readings:
        read = ~np.isnan(y)
        d = np.where(read, y - previous, 0.0)
        if read.sum() == method.measured.sum():  # the usual case, which shares one inverse
            complete, total = complete + 1, total + d
        else:
            V_inverse = inverse_among(method.V, read)
            A, b = A + V_inverse, b + V_inverse @ d
    return A + complete * method.V_inverse, b + method.V_inverse @ total


@compilable
def _objective(problem: Problem, x: Array) -> Quadratic:
    """Return half of Bai's eq. 3 or 4, less a constant, linearised at `x`."""
    method, previous, A, b, w, J = problem
    r = _whitened_residuals(problem, x)
    d = x - previous
    Ad = A @ d
    cost = float((d @ Ad + w * (r @ r)) / 2 - b @ d)
    gradient = Ad - b + w * (J @ r)
    H = A + w * (J @ J.T)

    ridge = np.zeros(len(x))
    for j in range(len(x)):
        if A[j, j] == 0:
            ridge[j] = RIDGE * H[j, j] if H[j, j] > 0 else 1.0
    margins = method.g + method.G @ x
    return Quadratic(cost, gradient, H, ridge, e=x[:0], E=H[:0], g=margins, G=method.G)


@compilable
def _whitened_residuals(problem: Problem, x: Array) -> Array:
    """Return them at `x`, and set their slopes by central differences within the bounds."""
    method, n = problem.method, len(x)
    X = np.empty((2 * n + 1, n))  # x with each variable lowered, then raised, and x itself
    for row in X:
        assign(row, x)
    for j in range(n):
        h = nudge(max(method.size[j], abs(x[j])), method.visible[j])
        X[j, j], X[n + j, j] = max(x[j] - h, method.lower[j]), min(x[j] + h, method.upper[j])
    f = np.empty((len(X), len(method.whitener)))
    call_rows(method.f, X, np.atleast_2d(problem.previous), np.atleast_2d(method.p), f, len(X))
    slopes = np.zeros((n, f.shape[1]))
    for j in range(n):
        if X[n + j, j] > X[j, j]:
            for i in range(f.shape[1]):
                slopes[j, i] = (f[n + j, i] - f[j, i]) / (X[n + j, j] - X[j, j])
    assign(problem.J, slopes @ method.whitener.T)
    return method.whitener @ f[-1]


@compilable
def _report(problem: Problem, fit: Fit, record: Record, t: int) -> None:
    method, x, w = problem.method, problem.previous, problem.w
    influence = fit.C @ problem.J
    for j in range(len(x)):
        # A model that counts several times still errs only once, which C alone would miss.
        repeated = w * (w - 1) * (influence[j] @ influence[j])
        if method.lower[j] == method.upper[j]:
            report(record, t, j, x[j], repeated, method.measured[j])
        elif fit.ridge[j] * fit.C[j, j] > 1e-3:  # only the ridge holds it
            withhold(record, t, j, Flag.UNOBSERVABLE)
        else:
            report(record, t, j, x[j], fit.C[j, j] + repeated, method.measured[j])
            if is_bound(x[j], method.lower[j], method.upper[j], fit.pushed[j], fit.C[j, j]):
                flag_bound(record, t, j)
            miss, noise = record.readings[t, j] - x[j], method.V[j, j]
            record.residuals[t, j] = in_sigmas(miss, noise - fit.C[j, j] + repeated, noise)


def _vector(values: Mapping[str, float] | None, what: str) -> Array:
    if values is None:
        return np.empty(0)
    if not hasattr(values, "items"):
        raise TypeError(f"{what} must map names to numbers, such as {{'F': 100.0}}")
    for name, value in values.items():
        if not np.isfinite(value):
            raise ValueError(f"{name!r} in {what} must be finite, not {value}")
    return np.array([value for _, value in values.items()], float)


def _checked_residual(residual: ModelFunction, x: Array, p: Array) -> Function:
    if is_system(residual):
        raise TypeError(
            "QuasiSteady takes a residual function f(x, u, p); give a python-control system to "
            "NDDR or ExtendedKalman"
        )
    function = Function(residual, (x, x, p), None, "the residual function")
    with np.errstate(all="ignore"):
        if not np.isfinite(function(x, x, p)).all():
            raise ValueError("the residual function is not finite at the nominal values")
    return function


def _visible_change(
    f: Function, x: Array, p: Array, whitener: Array, direction: Array
) -> float | None:
    """Return how far `x` must move for a residual to change by its standard deviation."""

    def excess(change: float) -> float:
        try:
            with np.errstate(all="ignore"):
                effect = whitener @ (f.function(x + change * direction, x.copy(), p.copy()) - at_x)
        except Exception:  # the user's function may well refuse a value that is so far out
            return -1.0
        return float(np.nan_to_num(np.abs(effect)).max() - 1)

    at_x = f(x, x, p)
    return smallest_change(excess)


def _whitener(variance: ArrayLike, size: int) -> Array:
    """Return the matrix that turns the residuals into independent ones of unit variance."""
    omega = np.atleast_1d(np.asarray(variance, float))
    if omega.shape not in [(size,), (size, size)]:
        raise ValueError(
            f"model_variance must be {size} variances or a {size} by {size} matrix, as there are "
            f"{size} residuals, but its shape is {omega.shape}"
        )
    omega = np.diag(omega) if omega.ndim == 1 else omega
    if not np.isfinite(omega).all() or not np.allclose(omega, omega.T, rtol=1e-9, atol=0):
        raise ValueError("model_variance must be finite and symmetric")
    try:
        return np.linalg.inv(np.linalg.cholesky(omega))
    except np.linalg.LinAlgError:
        raise ValueError(
            "model_variance must be positive (definite); for exact balances use SteadyState"
        ) from None
