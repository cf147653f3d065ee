"""What the extended Kalman filter is given, what it believes, and how that belief starts."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ddrlib.checks import Array, Indices, Mask
from ddrlib.estimators.ridges import Ridges, turn
from ddrlib.numerics.compiling import compilable
from ddrlib.numerics.kalman_step import Innovations, Meters, new_innovations, variance_of
from ddrlib.numerics.linalg import assign
from ddrlib.numerics.record import PUSHED, Record
from ddrlib.numerics.shooting import Layout, Path, shoot
from ddrlib.numerics.unknown_start import UnknownStart, added_variance, begin, new_start


class Belief(NamedTuple):
    """What the filter carries from sample to sample."""

    x: Array  # the state's mean; NaN before the start
    P: Array
    z: Array  # the algebraic variables
    latest: Array  # by state, its latest reading before the start
    used: Innovations
    unknown: UnknownStart
    doubted: Array  # by state, the width of a guess that the slopes depend on, or zero
    countdown: Indices  # the restarts that are left, and the samples until the next
    stage: Indices  # by state, how far `spike_or_step` has come with a surprise in that input,
    rivals: Array  # and a row: what to add to x if the filter has judged the surprise wrongly
    trail: Array  # x and z after each row, for the smoother; else it has no rows


class Start(NamedTuple):
    """Where the filter starts, at the first sample and after a failure. By state."""

    given: Array  # NaN to start at the reading,
    guess: Array  # or here if there is none,
    P: Array
    width: Array  # and then with this standard deviation in place of P's, unless it is zero


class OdeFilter(NamedTuple):
    """The filter on differential equations. Its states are the layout's unknowns."""

    layout: Layout
    S: Array  # per unit of time, or per sample
    meters: Meters
    start: Start
    curved: Mask  # by state, whether it has no meter and the slopes depend on it
    waits: bool  # whether an input's next reading decides between a spike and a step
    sampled: bool  # whether the model is a `SampledModel`
    ridges: Ridges


@compilable
def look_ahead(ekf: OdeFilter, record: Record, t: int, x: Array, z: Array, path: Path) -> bool:
    """Put the states at row `t` + 1, and their slopes in `x`, into the second row of `path`."""
    layout, rows = ekf.layout, 1 if ekf.sampled else 2
    worked = shoot(layout, record, t, x, z, Path(path.values[:rows], path.slopes[:rows]))
    if ekf.sampled:
        for i, q in enumerate(layout.unknowns):
            source = layout.first_inequality + i if i < layout.model.n_states else q
            path.values[1, q] = path.values[0, source]
            assign(path.slopes[1, q], path.slopes[0, source])
    return worked


@compilable
def process_noise(ekf: OdeFilter, record: Record, t: int) -> Array:
    """Return the covariance that the states gain from row `t` - 1 to row `t`."""
    return ekf.S * (1.0 if ekf.sampled else record.t[t] - record.t[t - 1])


@compilable
def start_belief(start: Start, readings: Array, belief: Belief) -> None:
    """Start afresh from these readings, which are by state."""
    unread = np.isnan(readings) & np.isnan(start.given)
    guess = np.where(np.isnan(belief.latest), start.guess, belief.latest)
    read_or_guessed = np.where(np.isnan(readings), guess, readings)
    assign(belief.x, np.where(np.isnan(start.given), read_or_guessed, start.given))
    width = np.where(unread, start.width, 0.0)
    kept = 1.0 * (width == 0)
    assign(belief.P, start.P * kept * kept.reshape(-1, 1))
    begin(belief.unknown, np.diag(width))
    belief.stage.fill(0)


def blank_belief(states: int, meters: int, algebraic: int = 0) -> Belief:
    """Return the belief before the first sample."""
    return Belief(
        x=np.full(states, np.nan),
        P=np.zeros((states, states)),
        z=np.zeros(algebraic),
        latest=np.full(states, np.nan),
        used=new_innovations(meters, states),
        unknown=new_start(states, states, meters),
        doubted=np.zeros(states),
        countdown=np.zeros(2, np.int64),
        stage=np.zeros(states, np.int64),
        rivals=np.zeros((states, states)),
        trail=np.zeros((0, states + algebraic)),
    )


@compilable
def believed_variance(belief: Belief, c: Array) -> float:
    """Return the variance of ``c @ x``, or NaN while that still rests on a guess."""
    variance = variance_of(c, belief.P)
    if not belief.unknown.pending[0]:
        return variance
    added, is_guess = added_variance(belief.unknown, c @ belief.unknown.D, variance)
    return np.nan if is_guess else variance + added


@compilable
def turn_with_ridges(ekf: OdeFilter, belief: Belief, old: Array, new: Array) -> Array:
    """Return the matrix that keeps unseen errors unseen, when the slopes' place moves."""
    variances = np.diag(belief.P) + (1e-9 * ekf.layout.size[ekf.layout.unknowns]) ** 2
    if belief.unknown.pending[0]:
        for i in range(len(old)):
            variances[i] += added_variance(belief.unknown, belief.unknown.D[i], 0.0)[0]
    return turn(ekf.ridges, old, new, variances)


@compilable
def follows_a_clipped_state(c: Array, P: Array, free: Array, bounded: Array) -> bool:
    """Return whether ``c @ x`` is, or goes with, a state that its bound has held back."""
    for i in range(len(c)):
        if free[i] != bounded[i] and (
            c[i] != 0 or (c @ P[i]) ** 2 > PUSHED**2 * variance_of(c, P) * P[i, i]
        ):
            return True
    return False


@compilable
def within_bounds(layout: Layout, x: Array) -> Array:
    """Return the nearest state that keeps the model's bounds."""
    lower, upper = layout.lower[layout.unknowns], layout.upper[layout.unknowns]
    bounded: Array = np.minimum(np.maximum(x, lower), upper)
    return bounded
