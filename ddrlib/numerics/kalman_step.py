"""One sample of a Kalman filter, linear or extended (Bai 2006, chapter IV, eqs. 28-31).

The state `x` has the covariance `P`. It moves by the matrix `A`, with process noise of covariance
`S`. The meters read ``C x``, with noise of variance `V`.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ddrlib.checks import Array, Indices
from ddrlib.numerics.compiling import compilable
from ddrlib.numerics.linalg import add_outer, multiply
from ddrlib.numerics.record import PATIENCE, Flag, Record
from ddrlib.numerics.unknown_start import UnknownStart, added_variance, learn

MANY_STATES = 100


class Meters(NamedTuple):
    """The noise of each column's meter, and the surprises that count as more than noise."""

    V: Array  # NaN for no meter
    share: Array  # of the reading, which is its standard deviation where that is more
    gate: float  # standard deviations, beyond which a reading is an outlier
    jump: Array  # the same, beyond which the variable has stepped

    @classmethod
    def plain(cls, V: Array, gate: float) -> Meters:
        """Return meters of fixed noise, whose variables never step."""
        return cls(V, np.zeros(len(V)), gate, np.full(len(V), np.inf))


class Innovations(NamedTuple):
    """By meter, its last surprise, the variance of that, and its gain.

    With an unknown start, they are as they would be if its `delta` were zero.
    """

    surprise: Array
    variance: Array  # NaN if the reading was not used
    K: Array
    rejected: Indices  # how many of its readings in a row have been outliers


def new_innovations(meters: int, states: int) -> Innovations:
    """Return the space that `correct` writes its innovations into."""
    K, rejected = np.zeros((meters, states)), np.zeros(meters, np.int64)
    return Innovations(np.zeros(meters), np.zeros(meters), K, rejected)


@compilable
def predict_covariance(P: Array, A: Array, S: Array) -> Array:
    """Return the covariance of the prediction ``A x + B u``."""
    if len(P) > MANY_STATES:
        P = _sparse_product(A, _sparse_product(A, P).T.copy()) + S
    else:
        P = A @ P @ A.T + S  # eq. 28
    for i in range(len(P)):  # or rounding would make it lopsided
        for j in range(i):
            P[j, i] = P[i, j]
    return P


@compilable
def correct(
    x: Array,
    P: Array,
    C: Array,
    offset: Array,
    meters: Meters,
    record: Record,
    k: int,
    used: Innovations,
    start: UnknownStart,
) -> None:
    """Correct `x` and `P` in place by row `k`'s readings, which are ``C x + offset + noise``.

    The meters' errors are independent, so they can be taken one by one. That needs no inverse, and
    a missing reading is just skipped.
    """
    for j in range(len(C)):
        c, y = C[j], record.readings[k, j]
        V, surprise = noise_variance(meters, j, y), y - offset[j] - c @ x
        used.variance[j] = np.nan
        if np.isnan(V) or np.isnan(surprise):
            continue
        variance = variance_of(c, P) + V
        size = surprise / np.sqrt(variance)  # in standard deviations
        if start.pending[0]:
            multiply(c, start.D, start.G[j])
            added, is_guess = added_variance(start, start.G[j], variance)
            size = np.nan if is_guess else surprise / np.sqrt(variance + added)
        if abs(size) > meters.gate and used.rejected[j] < PATIENCE:
            used.rejected[j] += 1
            record.flags[k, j] = Flag.OUTLIER
            continue
        used.rejected[j] = 0
        if abs(size) <= meters.jump[j] and variance > 0:
            record.residuals[k, j] = size
        if abs(size) > min(meters.gate, meters.jump[j]):
            _follow(P, c, surprise)
            variance = variance_of(c, P) + V
        if variance > 0:
            K = used.K[j]
            multiply(c, P, K)
            for i in range(len(x)):  # with whole arrays, a small filter would be a third slower
                K[i] /= variance  # eq. 29: K = P C' (C P C' + V)^-1
                x[i] += K[i] * surprise  # eq. 30: x = x + K (y - C x)
            add_outer(P, -variance, K, K)  # eq. 31: P = P - K C P, where C P = variance K'
            used.surprise[j], used.variance[j] = surprise, variance
            if start.pending[0]:
                used.surprise[j] += start.G[j] @ start.delta
                learn(start, j, x, K, surprise, np.sqrt(variance))


@compilable
def _follow(P: Array, c: Array, surprise: float) -> None:
    """Widen `P` by a move that explains a surprise. The least certain states take most of it."""
    move = np.diag(P) * c
    if not move @ c > 0:  # all were thought certain, so let each explain an equal part
        move = np.where(c == 0, 0.0, 1 / c)
    if move @ c > 0:
        add_outer(P, (surprise / float(move @ c)) ** 2, move, move)


@compilable
def variances(H: Array, P: Array) -> Array:
    """Return the variance of each entry of ``H x``, the diagonal of ``H P H'``."""
    diagonal = np.empty(len(H))
    for j in range(len(H)):
        diagonal[j] = variance_of(H[j], P)
    return diagonal


@compilable
def variance_of(h: Array, P: Array) -> float:
    """Return ``h @ P @ h``. It skips the zeros of `h`, as most variables are a single state."""
    total = 0.0
    for i in range(len(h)):
        if h[i] != 0:
            total += h[i] * (P[i] @ h)
    return total


@compilable
def noise_variance(meters: Meters, j: int, reading: float) -> float:
    """Return the variance of a reading; NaN if it is missing, or if there is no meter."""
    return float(np.maximum(meters.V[j], (meters.share[j] * reading) ** 2))


@compilable
def _sparse_product(A: Array, P: Array) -> Array:
    """Return ``A @ P``. Most of many states are samples of dead time, with one entry in `A`."""
    product = np.zeros(P.shape)
    for i, j in zip(*np.nonzero(A)):  # noqa: B905 (numba knows no strict)
        row = product[i]
        row += A[i, j] * P[j]
    return product
