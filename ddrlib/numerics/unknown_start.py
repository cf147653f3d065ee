"""A Kalman filter's start where nothing is known of some states (de Jong's diffuse filter).

A huge first variance would do on paper, but rounding then ruins the covariance, and what counts as
huge depends on the units. So the unknown part is kept apart. The state is ``x + D delta``: the
filter runs as if `delta` were zero, `D` follows how the state depends on it, and the readings
determine it by least squares. At first each entry of `delta` has a standard deviation of 1. Once it
is known well, it joins the filter's own covariance.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ddrlib.checks import Array, Mask
from ddrlib.numerics.compiling import compilable
from ddrlib.numerics.linalg import add_outer, assign

FLAT = 1e8  # the first standard deviation of a state, over the change in it that meters can see
KNOWN = 1e-10  # the variance of delta, below which the filter's own covariance can take it
FADED = 1e-8  # the share of a state's start that may be forgotten, if no reading has told of it
GONE = 1e-20  # the same in any case
GUESSED = 0.01  # the share of a variance that may rest on the first guess


class UnknownStart(NamedTuple):
    """The part of a filter's state that rests on its unknown start."""

    pending: Mask  # one entry: whether there still is such a part
    D: Array
    largest: Array  # that each entry of D has been
    R: Array  # upper triangular; R'R is the information on delta
    delta: Array  # how far the readings have moved it so far; x includes this
    G: Array  # by meter, how its last reading depended on delta
    merges: bool  # the smoother needs it kept apart


def new_start(states: int, unknowns: int, meters: int) -> UnknownStart:
    """Return the space for an unknown start, which `begin` fills."""
    D, largest = np.zeros((2, states, unknowns))
    delta, G = np.zeros(unknowns), np.zeros((meters, unknowns))
    return UnknownStart(np.zeros(1, bool), D, largest.copy(), np.eye(unknowns), delta, G, True)


@compilable
def begin(start: UnknownStart, D: Array) -> None:
    """Start with a column of `D` for each unknown: its effect on the states at one deviation."""
    assign(start.D, D)
    assign(start.largest, np.abs(D))
    assign(start.R, np.eye(len(start.R)))
    start.delta.fill(0.0)
    start.pending[0] = np.abs(D).sum() > 0


@compilable
def carry_on(start: UnknownStart, A: Array, P: Array) -> None:
    """Move the unknown part on by a sample, and hand it to `P` once that can take it."""
    D, largest, n = start.D, start.largest, len(start.R)
    assign(D, A @ D)
    assign(largest, np.maximum(largest, np.abs(D)))
    known, gone = True, True
    for i in range(n):
        left = float(np.max(np.abs(D[:, i]) / np.maximum(largest[:, i], 1e-300)))
        if left < FADED and start.R[i, i] == 1 and np.count_nonzero(start.R[:, i]) == 1:
            left = 0.0  # a stable state forgets where it started
            D[:, i] = 0.0
        gone = gone and left < GONE
        if known and left > FADED**2:
            spread = _forward(start.R, np.eye(n)[i])
            known = float(spread @ spread) < KNOWN
    if gone or (known and start.merges):
        spreads = np.empty(D.shape)
        for i in range(len(D)):
            assign(spreads[i], _forward(start.R, D[i]))
        assign(P, P + spreads @ spreads.T)
        start.pending[0] = False


@compilable
def learn(start: UnknownStart, j: int, x: Array, K: Array, surprise: float, sd: float) -> None:
    """Follow up the filter's correction by meter `j`, whose surprise it took to have this `sd`."""
    R, n = start.R, len(start.R)
    add_outer(start.D, -1.0, K, start.G[j])
    # Givens rotations add the reading's row to the least-squares problem R delta = right.
    row, miss, right = start.G[j] / sd, surprise / sd, np.zeros(n)
    for i in range(n):
        length = np.hypot(R[i, i], row[i])
        cos, sin = R[i, i] / length, row[i] / length
        for k in range(i, n):
            R[i, k], row[k] = cos * R[i, k] + sin * row[k], cos * row[k] - sin * R[i, k]
        right[i], miss = sin * miss, cos * miss
    change = _backward(R, right)
    assign(start.delta, start.delta + change)
    assign(x, x + start.D @ change)


@compilable
def added_variance(start: UnknownStart, g: Array, variance: float) -> tuple[float, bool]:
    """Return the variance of ``g @ delta``, and whether it is still a guess beside `variance`."""
    spread = _forward(start.R, g)
    from_guess = _backward(start.R, spread)
    added = float(spread @ spread)
    return added, bool(from_guess @ from_guess > GUESSED * (added + variance))


@compilable
def _forward(R: Array, b: Array) -> Array:
    """Solve ``R' x = b``."""
    x = b.copy()
    for i in range(len(x)):
        x[i] = (x[i] - R[:i, i] @ x[:i]) / R[i, i]
    return x


@compilable
def _backward(R: Array, b: Array) -> Array:
    """Solve ``R x = b``."""
    x = b.copy()
    for i in range(len(x) - 1, -1, -1):
        x[i] = (x[i] - R[i, i + 1 :] @ x[i + 1 :]) / R[i, i]
    return x


def visible_changes(A: Array, C: Array, sigma: Array, directions: Array) -> Array:
    """Return how far the state must move in each direction for some meter to see one sigma.

    It is infinite for a direction that no meter ever sees.
    """
    effect = np.zeros(directions.shape[1])
    with np.errstate(all="ignore"):
        for _ in range(len(A)):
            seen = np.abs(C @ directions / sigma[:, None]).max(axis=0, initial=0.0)
            effect, directions = np.maximum(effect, seen), A @ directions
        return 1 / effect
