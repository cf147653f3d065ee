"""`identify`, stage by stage: screen the record, fit each output, and say what is doubtful."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from functools import partial

import pandas as pd

from ddrlib.checks import check_known, name_list
from ddrlib.models.identify.choice import ROUNDS
from ddrlib.models.identify.doubts import moving_together
from ddrlib.models.identify.output import fit_output
from ddrlib.models.identify.record import screened
from ddrlib.models.identify.search import SIMPLE_FORMS
from ddrlib.models.progress import progress
from ddrlib.models.transfer import TransferModel

FORMS = (*SIMPLE_FORMS, "higher_order")


class IdentifiedModel(TransferModel):
    """A `TransferModel` with what its record says of it; `identify` describes the attributes."""

    gains: pd.DataFrame
    fits: pd.DataFrame
    notes: list[str]


def identify(
    data: pd.DataFrame,
    inputs: Sequence[str],
    outputs: Sequence[str],
    *,
    form: str = "auto",
    operating_point: Mapping[str, float] | None = None,
    max_delay: float | None = None,
) -> IdentifiedModel:
    r"""Fit a transfer function with dead time from each input to each output.

    The fit minimises the squared error of the simulated output, so noise on the output does not
    bias it. Gains and zeros enter linearly and are solved for directly; the time constants and
    dead times are searched on a grid and refined by `scipy.optimize.least_squares`.

    Parameters
    ----------
    data : DataFrame
        A step test or any other record, indexed by time, at any spacing. NaN is a gap. It need
        not start at rest. Spikes, sentinels and frozen stretches are left out.
    inputs, outputs : sequence of str
        Column names.
    form : {"auto", "first_order", "second_order", "integrator", "higher_order"}
        :math:`K / (\tau s + 1)`, :math:`(b s + K) / (\tau^2 s^2 + 2 \zeta \tau s + 1)`,
        :math:`K / s`, or a sum of such terms, each times :math:`e^{-\theta s}`. "auto" chooses
        among the first three by the Bayesian information criterion, and takes a higher order only
        if that better predicts a part of the record that it was not fitted to. "auto" and
        "higher_order" also weigh the errors for any slow disturbance that they show.
    operating_point : mapping of str to float, optional
        Where each input rested before the record; by default, at its first reading. If no input
        moves at all, the record is taken to start with a step from zero, with a warning.
    max_delay : float, optional
        The longest dead time to consider; by default, a quarter of the record.

    Returns
    -------
    TransferModel
        In the time unit of the index (seconds for timestamps), with three more attributes.

        - ``gains`` has a row for each (output, input): the ``gain``, in output units per input
          unit, its standard deviation ``sd``, and the ``form``. If the channel ``integrates``,
          the gain is the final slope, per unit of time.
        - ``fits`` has a row for each output: the RMS ``miss`` over the readings used, and the
          ``unseen_miss`` of the fit that lacked those from ``unseen_from`` to ``unseen_to``.
        - ``notes`` lists the warnings.

    Warns
    -----
    UserWarning
        Of readings that were left out, of an input that never moves and so is left out, of
        feedback, of inputs that move together, of a poor fit, and of a gain that is hardly known.

    Examples
    --------
    >>> import control
    >>> test = pd.DataFrame({"Q": [0.0] * 5 + [1.0] * 75})
    >>> test = TransferModel({("T", "Q"): (control.tf([2], [10, 1]), 3.5)}).simulate(test)
    >>> system, delay = identify(test, ["Q"], ["T"], form="first_order").channels["T", "Q"]
    >>> round(float(system.dcgain()), 3), round(delay, 3)
    (2.0, 3.5)
    """
    check_known([form], ["auto", *FORMS], "form")
    inputs, outputs = name_list(inputs, "inputs"), name_list(outputs, "outputs")
    record = screened(data, inputs, outputs, operating_point, max_delay)
    most_rows = min(int(record.experiment.max_delay / record.experiment.dt), len(record.t) // 4)
    groups = moving_together(record.moves, most_rows)
    notes = [*record.left_out, *record.notes]
    for group in groups:
        notes.append(
            f"the inputs {' and '.join(map(repr, group))} move together, so their effects cannot "
            "be told apart and their gains may be far off; move each alone, or leave one out"
        )
    confused = {name for group in groups for name in group}

    found = {}
    for count, output in enumerate(outputs, start=1):
        with progress(f"identifying {output} ({count} of {len(outputs)})", ROUNDS + 3) as advance:
            found[output] = fit_output(record, output, form, confused, partial(advance, 1))
        notes += found[output].notes

    pairs = [(output, source) for output in outputs for source in record.moves]
    model = IdentifiedModel(
        {(y, u): found[y].channels[u] for y, u in pairs},
        record.rest | {y: found[y].level for y in outputs},
    )
    model.gains = pd.DataFrame(
        [found[y].gains[u] for y, u in pairs],
        pd.MultiIndex.from_tuples(pairs, names=["output", "input"]),
    )
    model.fits = pd.DataFrame([found[y].misses for y in outputs], pd.Index(outputs, name="output"))
    model.notes = notes
    for note in notes:
        warnings.warn(note, stacklevel=2)
    return model
