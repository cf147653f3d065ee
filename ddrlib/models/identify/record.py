"""A record made ready for the fit: checked, and cleared of what needs no model to find."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ddrlib.checks import (
    Array,
    Mask,
    check_known,
    column_values,
    held_inputs,
    name_list,
    positive,
    sample_times,
)
from ddrlib.models.identify import screening
from ddrlib.models.identify.fit import Experiment, Fit, Readings
from ddrlib.models.identify.search import SEARCH_ROWS, sweep
from ddrlib.models.identify.shapes import Input
from ddrlib.models.signals import HUGE


class Record(NamedTuple):
    """The rows of a record, at the times `t` from its start."""

    index: pd.Index
    t: Array
    rest: dict[str, float]  # of the inputs that move
    moves: dict[str, Array]  # their deviations from there
    experiment: Experiment
    outputs: dict[str, Array]  # NaN where there is no reading, or a dead one
    dead: dict[str, dict[str, Mask]]  # by output and kind
    inputs: dict[str, Array]  # as read, with NaN for a false reading
    left_out: list[str]  # notes of those
    notes: list[str]  # of inputs that do not move

    def experiment_for(self, output: str) -> Experiment:
        """Return the experiment, with the stretches in which this output's inputs are unknown."""
        y, dead = self.outputs[output], np.any(list(self.dead[output].values()), axis=0)
        blind: dict[str, list[Input]] = {name: [] for name in self.moves}
        for name, pulses in blind.items():
            for start, end in screening.blind_spans(self.t, self.inputs[name], y, dead):
                # What it did last has a size of its own, as that arrives after the dead time.
                for first in (start, end - 0.15 * (end - start)):
                    pulses.append(Input(np.array([first, end]), np.array([1.0, 0.0])))
        return replace(self.experiment, blind=blind)


def screened(
    data: pd.DataFrame,
    inputs: Sequence[str],
    outputs: Sequence[str],
    operating_point: Mapping[str, float] | None,
    max_delay: float | None,
) -> Record:
    """Check the arguments of `identify`, and leave out dead outputs and false inputs."""
    name_list([*inputs, *outputs], "the inputs and outputs")
    if not inputs or not outputs:
        raise ValueError("identification needs at least one input and one output")
    t = sample_times(data)
    t = t - t[0]
    if t[-1] == 0:
        raise ValueError("the record spans no time")
    longest = positive(t[-1] / 4 if max_delay is None else max_delay, "max_delay", or_zero=True)
    given = {} if operating_point is None else dict(operating_point)
    check_known(given, inputs, "input in operating_point")
    for name, value in given.items():
        if not np.isfinite(value):
            raise ValueError(f"the operating point of {name!r} must be finite, not {value}")
    u = pd.DataFrame(column_values(data, inputs), columns=list(inputs))
    false = u.abs() >= HUGE

    def experiment_without(false: pd.DataFrame) -> Experiment:
        return _experiment(t, _input_moves(u.mask(false), given)[1], longest)

    experiment = experiment_without(false)
    first_move = min(source.times[1] for source in experiment.inputs.values())
    ys, dead = {}, {}
    for name, y in zip(outputs, column_values(data, outputs).T, strict=True):
        dead[name] = screening.dead_readings(t, y, first_move)
        ys[name] = np.where(np.any(list(dead[name].values()), axis=0), np.nan, y)
        _check_output(name, ys[name], 5 * len(experiment.inputs) + 3)

    for name in list(experiment.inputs):
        odd = screening.odd_inputs(t, u[name].mask(false[name]).to_numpy())
        if odd.any():
            more = false.copy()
            more[name] |= odd
            rival = experiment_without(more)
            if _misfit(rival, t, ys) < _misfit(experiment, t, ys) - 10:
                false, experiment = more, rival

    rest, moves, notes = _input_moves(u.mask(false), given)
    left_out = []
    for name in inputs:
        left_out += screening.note_of(name, data.index, {"false reading": false[name].to_numpy()})
    us = {name: column.to_numpy() for name, column in u.mask(false).items()}
    return Record(data.index, t, rest, moves, experiment, ys, dead, us, left_out, notes)


def cleaned(
    data: pd.DataFrame, inputs: Sequence[str], outputs: Sequence[str], max_delay: float | None
) -> tuple[pd.DataFrame, list[str]]:
    """Return a table without all that looks false before any fit, and notes of what that was."""
    record = screened(data, inputs, outputs, None, max_delay)
    columns, notes = dict(record.inputs), list(record.left_out)
    for name, y in record.outputs.items():
        spikes = screening.excursions(record.t, y)
        columns[name] = np.where(spikes, np.nan, y)
        notes += screening.note_of(name, data.index, record.dead[name] | {"spike": spikes})
    return pd.DataFrame(columns, data.index), notes


def _check_output(name: str, y: Array, needed: int) -> None:
    readings = y[np.isfinite(y)]
    if len(readings) < needed:
        raise ValueError(f"output {name!r} has {len(readings)} readings; the fit needs {needed}")


def _experiment(t: Array, moves: Mapping[str, Array], max_delay: float) -> Experiment:
    spans = np.diff(t)
    dt = min(t[-1] / len(spans), 2 * np.median(spans[spans > 0]))  # a long gap does not count
    inputs = {name: Input(t, u) for name, u in moves.items()}
    return Experiment(inputs, dt=float(dt), length=float(t[-1]), max_delay=max_delay)


def _misfit(experiment: Experiment, t: Array, outputs: Mapping[str, Array]) -> float:
    """Return the sum of the outputs' criteria under a quick fit."""
    total = 0.0
    for y in outputs.values():
        used = np.isfinite(y) & ~screening.excursions(t, y)
        readings = Readings(experiment, t[used], y[used] - y[used].mean())
        fit = sweep(Fit(readings.thinned(SEARCH_ROWS), {}), ["first_order", "integrator"])
        total += fit.on(readings).criterion
    return total


def _input_moves(
    table: pd.DataFrame, given: Mapping[str, float]
) -> tuple[dict[str, float], dict[str, Array], list[str]]:
    """Return where the inputs that move rested, their deviations from there, and any notes."""
    inputs, notes = list(table), []
    u = dict(zip(inputs, held_inputs(table, inputs).T, strict=True))
    rest = {name: float(given.get(name, u[name][0])) for name in inputs}
    if not any(np.any(u[name] != rest[name]) for name in inputs):
        rest = {name: float(given.get(name, 0.0)) for name in inputs}
        if not any(np.any(u[name] != rest[name]) for name in inputs):
            raise ValueError(f"no input moves ({', '.join(inputs)}), so there is nothing to fit")
        notes.append(
            "no input moves in the record, so it is taken to start with a step from zero; "
            "give `operating_point` if the inputs rested elsewhere"
        )
    moves = {name: u[name] - rest[name] for name in inputs if np.any(u[name] != rest[name])}
    notes += [f"input {name!r} never moves, so it is left out" for name in u if name not in moves]
    return {name: rest[name] for name in moves}, moves, notes
