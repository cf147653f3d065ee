"""Reasons to distrust a fit: feedback, inputs that move together, and a poor prediction."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import scipy

from ddrlib.checks import Array, Mask
from ddrlib.models.identify.fit import Regression
from ddrlib.models.signals import noise_level, size

TOGETHER = 0.95  # of an input's variance, if the other inputs explain so much
LAGS = 8  # samples, within which a controller is taken to react
FEWEST_MOVES = 15  # of an input, to test it for feedback
SIGNIFICANT = 4.5  # standard deviations


def moving_together(moves: Mapping[str, Array], most_rows: int) -> list[list[str]]:
    """Return groups of inputs of which one nearly follows from the others.

    It may follow them up to `most_rows` later, as a dead time could hide that.
    """
    centred = {name: u - u.mean() for name, u in moves.items()}
    # An input that only steps as the record starts is as constant as the offset.
    at_start = [name for name, u in moves.items() if np.ptp(u) == 0]
    groups = [at_start] if len(at_start) > 1 else []
    moving = {name: u for name, u in centred.items() if name not in at_start}
    for name, u in moving.items():
        others = {other: v for other, v in moving.items() if other != name}
        shifted = {other: _aligned(v, u, most_rows) for other, v in others.items()}
        for candidates in (others, shifted):
            if partners := _explaining(u, candidates):
                group = {name, *partners}
                for known in [known for known in groups if group & set(known)]:
                    groups.remove(known)
                    group |= set(known)
                groups.append([source for source in moves if source in group])
                break
    return groups


def _aligned(v: Array, u: Array, most_rows: int) -> Array:
    """Delay `v` so that its steps meet those of `u`. Any two lone steps would, so these stay."""
    if np.count_nonzero(np.abs(np.diff(v)) > 0.2 * np.abs(np.diff(v)).max()) < 3:
        return v
    echo = scipy.signal.correlate(np.diff(u), np.diff(v))[len(v) - 2 :][: most_rows + 1]
    rows = int(np.abs(echo).argmax())
    delayed = np.r_[np.full(rows, v[0]), v[: len(v) - rows]]
    return delayed - delayed.mean()


def _explaining(u: Array, others: Mapping[str, Array]) -> list[str]:
    """Return those of the others that it takes to explain `u`; none, if they cannot."""

    def explain(names: list[str]) -> bool:
        if not names:
            return False
        rest = Regression(np.array([others[name] for name in names])).rest(u)
        return bool(rest @ rest < (1 - TOGETHER) * (u @ u))

    needed = list(others)
    if not explain(needed):
        return []
    for name in others:
        if explain(fewer := [other for other in needed if other != name]):
            needed = fewer
    return needed


def following(moves: Mapping[str, Array], y: Array, response: Array) -> list[str]:
    """Return the inputs that react to an output, whose simulated `response` is given.

    In an open loop, what is new in an output tells nothing of what the inputs do next. "New" is
    what a linear prediction from the past leaves over.
    """
    lags = min(LAGS, len(y) // (8 * (len(moves) + 2)))
    if lags < 1:
        return []
    past_y, past_inputs = _past(y, lags), np.vstack([_past(u, lags) for u in moves.values()])
    usable = np.isfinite(y[lags:]) & np.isfinite(past_y).all(axis=0)
    if usable.sum() < 4 * lags * (len(moves) + 2):
        return []
    one = np.ones(len(usable))
    # The response stands in for the inputs of longer ago, behind a dead time.
    past = np.vstack([past_y, past_inputs, _past(response, lags), response[lags:], one])
    past[:-1] -= past[:-1, usable].mean(axis=1, keepdims=True)
    news = np.full(len(usable), np.nan)
    news[usable] = Regression(past[:, usable]).rest(y[lags:][usable])

    found = []
    for name, u in moves.items():
        moved = np.diff(u)[lags - 1 :] != 0
        if moved.sum() < FEWEST_MOVES:
            continue
        depth = np.clip(moved.sum() // (8 * len(moves)), 1, lags)
        known = np.vstack([_past(v, lags)[:depth] for v in moves.values()] + [one])
        surprise = np.full(len(moved), np.nan)
        surprise[moved] = Regression(known[:, moved]).rest(u[lags:][moved])
        if size(surprise) < 1e-4 * u.std():  # a ramp or a sine, which follows nothing
            continue
        if any(_related(surprise[lag:], news[:-lag]) for lag in range(1, lags + 1)):
            found.append(name)
        elif _related(surprise, news):
            # Within one sample, either could have moved the other. A plant goes on in the
            # direction in which it set out, and a controller seen backwards does not.
            growth = _growth(name, moves, y, lags, usable)
            if growth < (1.2 if moved.mean() > 0.5 else 0.0):
                found.append(name)
    return found


def _past(x: Array, lags: int) -> Array:
    """Return a row for each lag from 1, and a column for each sample that has so long a past."""
    return np.array([x[lags - lag : -lag] for lag in range(1, lags + 1)])


def _related(a: Array, b: Array) -> bool:
    """Test two series for correlation, by ranks, so that a few large steps do not decide it."""
    both = np.isfinite(a) & np.isfinite(b)
    if (n := both.sum()) < FEWEST_MOVES:
        return False
    a, b = (scipy.stats.rankdata(x[both]) - (n + 1) / 2 for x in (a, b))
    if not a.any() or not b.any():
        return False
    a, b = a / size(a), b / size(b)
    # Series that are smooth, or restless at the same times, correlate more by chance.
    smooth = sum((a[k:] @ a[:-k]) * (b[k:] @ b[:-k]) for k in range(1, LAGS + 1)) / n**2
    chance = np.sqrt(max(1 + 2 * smooth, 1.0) * max(size(a * b) ** 2, 1.0) / n)
    return bool(abs(a @ b / n) > max(SIGNIFICANT * chance, 0.1))


def _growth(name: str, moves: Mapping[str, Array], y: Array, lags: int, usable: Mask) -> float:
    """Return the late step response over the immediate one, by a difference equation."""
    u = moves[name]
    others = [_past(v, lags) for other, v in moves.items() if other != name]
    X = np.vstack([_past(y, lags), u[lags:], _past(u, lags), *others])[:, usable]
    target = y[lags:][usable]
    weights = Regression(X - X.mean(axis=1, keepdims=True)).weights(target - target.mean())
    a, b = weights[:lags], weights[lags : 2 * lags + 1]
    step = scipy.signal.lfilter(b, np.r_[1.0, -a], np.ones(min(len(y) // 4, 200)))
    return float(step[-1] / step[0]) if step[0] else np.inf


def is_poor(t: Array, y: Array, errors: Array, unseen: Mask) -> bool:
    """Return whether the unseen errors are large beside both the signal and the noise."""
    miss, usual = size(errors[unseen]), size(errors[~unseen]) or np.inf
    noise, spread = noise_level(t, errors), y.std()
    beyond_noise = miss > noise * (1.2 + 3 / np.sqrt(unseen.sum()))
    return bool(beyond_noise and (miss > 0.5 * spread or miss > max(0.2 * spread, 3 * usual)))
