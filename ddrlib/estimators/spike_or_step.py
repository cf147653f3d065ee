"""How the extended Kalman filter tells a spike from a step in a noisy input.

One surprising reading could be either, so the filter leaves it out, and widens that sample's band.
The next reading decides. An input is a random walk, so that reading can be judged before the model
is moved on. The filter then still stands at the surprise, and can take it up as if it had followed
at once.

=============================  ===========================================================
The next reading               The filter
=============================  ===========================================================
sides with the surprise        follows the step, from the sample at which it was first read
agrees with the old course     forgets the spike
is missing, or fits neither    adds the step to its covariance; later readings then decide
=============================  ===========================================================

The second reading may be a spike itself. So the course that was not chosen, the rival, is kept for
one more sample after a step, or if a state's meter objects to the choice; that also keeps the band
wide. The filter changes to the rival if the third reading agrees with it.

Here `i` counts the filter's states, and `j` is the record's column of the same input.
"""

from __future__ import annotations

import numpy as np

from ddrlib.checks import Array
from ddrlib.estimators.extended_belief import (
    Belief,
    OdeFilter,
    believed_variance,
    look_ahead,
    within_bounds,
)
from ddrlib.numerics.compiling import compilable
from ddrlib.numerics.kalman_step import Meters, correct
from ddrlib.numerics.linalg import add_outer, assign
from ddrlib.numerics.record import Flag, Record
from ddrlib.numerics.shooting import Layout, Path

# An input's stage, and what its rival is then.
SETTLED = 0  # none
HELD = 1  # the step, whose first reading was left out
UNCLEAR = 2  # the same, but the next reading has decided nothing
DISMISSED = 3  # the same, but the next reading has called it a spike
FOLLOWED = 4  # the old course
DISPUTED = 5  # whichever was not chosen, where a state's meter objects to the choice


@compilable
def hold_surprises(
    layout: Layout, meters: Meters, C: Array, belief: Belief, record: Record, t: int
) -> None:
    """After row `t`'s correction, note each input whose reading may be the start of a step."""
    for i, j in enumerate(layout.unknowns):
        if belief.stage[i] != SETTLED:
            if not _correct_rival(belief.rivals[i], j, C, meters.gate, belief):
                belief.stage[i] = SETTLED
            elif _a_state_objects(meters, record, t):
                belief.stage[i] = DISPUTED
            elif belief.stage[i] == DISMISSED:
                belief.stage[i] = SETTLED
        if record.flags[t, j] != Flag.OUTLIER or np.isinf(meters.jump[j]):
            continue
        surprise = record.readings[t, j] - belief.x[i]
        sd = np.sqrt(believed_variance(belief, C[j]) + meters.V[j])  # NaN if `decide` left it out
        if np.isnan(sd) or abs(surprise) > meters.jump[j] * sd:
            belief.stage[i] = HELD
            belief.rivals[i].fill(0.0)
            belief.rivals[i, i] = surprise


@compilable
def undecided_variance(belief: Belief, c: Array) -> float:
    """Return what the undecided steps add to the squared error of ``c @ x``, at even odds."""
    total = 0.0
    for i in range(len(c)):
        if belief.stage[i] == HELD or belief.stage[i] == DISPUTED:
            total += 0.5 * (c @ belief.rivals[i]) ** 2
    return total


@compilable
def decide(
    layout: Layout, S: Array, meters: Meters, belief: Belief, record: Record, t: int
) -> None:
    """Judge the open surprises by row `t`'s readings, while the belief is still that of t - 1."""
    x = belief.x
    for i, j in enumerate(layout.unknowns):
        stage, rival = belief.stage[i], belief.rivals[i]
        if stage == SETTLED:
            continue
        belief.stage[i] = SETTLED
        c = np.zeros(len(x))
        c[i] = 1.0
        drift = S[i, i]
        sd = np.sqrt(believed_variance(belief, c) + drift + meters.V[j])
        y = record.readings[t, j]
        from_own, from_rival = abs(y - x[i]) / sd, abs(y - x[i] - rival[i]) / sd
        # Being nearer is not enough: after a long pause, drift may explain either reading.
        sides_with_rival = from_rival < from_own and from_own > meters.gate / 2

        if stage != HELD:
            if sides_with_rival and from_rival <= meters.gate:
                assign(x, x + rival)
                # The size of that change is known only as well as one reading.
                add_outer(belief.P, meters.V[j] / rival[i] ** 2, rival, rival)
        elif sides_with_rival:
            before = x.copy()
            _follow_late(j, c, meters, belief, record, t - 1)
            assign(rival, before - x)
            belief.stage[i] = FOLLOWED
        elif np.isnan(y):
            belief.stage[i] = UNCLEAR
        elif from_own > meters.gate:
            belief.stage[i] = UNCLEAR
            meters.V[j] = np.nan  # or the wider variance would let this reading through the gate
            record.flags[t, j] = Flag.OUTLIER
        else:
            belief.stage[i] = DISMISSED
        assign(x, within_bounds(layout, x))


@compilable
def move_rivals(ekf: OdeFilter, belief: Belief, record: Record, t: int, path: Path) -> None:
    """Move the rivals that `decide` has kept on to row `t`. `path` is working space."""
    layout, x, z = ekf.layout, belief.x, belief.z
    for i in range(len(x)):
        if belief.stage[i] == SETTLED:
            continue
        # By the model and not by its slopes, which need not hold across a step.
        worked = look_ahead(
            ekf, record, t - 1, within_bounds(layout, x + belief.rivals[i]), z, path
        )
        other = path.values[1][layout.unknowns]
        if worked and look_ahead(ekf, record, t - 1, x, z, path):
            assign(belief.rivals[i], other - path.values[1][layout.unknowns])
        else:
            belief.stage[i] = SETTLED


@compilable
def allow_unclear_steps(belief: Belief) -> None:
    """Widen the predicted covariance by each step that may or may not have happened."""
    for i in range(len(belief.x)):
        if belief.stage[i] == UNCLEAR:
            add_outer(belief.P, 1.0, belief.rivals[i], belief.rivals[i])
            belief.stage[i] = SETTLED


@compilable
def _follow_late(j: int, c: Array, meters: Meters, belief: Belief, record: Record, k: int) -> None:
    """Correct the belief by the one reading in row `k` and column `j`, as `jump` would have."""
    m = len(meters.V)
    V, C = np.full(m, np.nan), np.zeros((m, len(c)))
    V[j] = meters.V[j]
    assign(C[j], c)
    always_jumps = Meters(V, meters.share, np.inf, np.zeros(m))
    correct(
        belief.x, belief.P, C, np.zeros(m), always_jumps, record, k, belief.used, belief.unknown
    )


@compilable
def _correct_rival(rival: Array, own: int, C: Array, gate: float, belief: Belief) -> bool:
    """Let the other meters' readings correct a rival too; False if one of them rules it out."""
    used = belief.used
    for j in range(len(C)):
        if j == own or np.isnan(used.variance[j]):
            continue
        gap = C[j] @ rival
        if gap != 0 and abs(used.surprise[j] - gap) > gate * np.sqrt(used.variance[j]):
            return False
        assign(rival, rival - used.K[j] * gap)
    return True


@compilable
def _a_state_objects(meters: Meters, record: Record, t: int) -> bool:
    """Return whether the gate has left out a reading in row `t` that is not an input's."""
    for j in range(len(meters.jump)):
        if record.flags[t, j] == Flag.OUTLIER and np.isinf(meters.jump[j]):
            return True
    return False
