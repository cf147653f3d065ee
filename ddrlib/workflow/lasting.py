"""Allowing for errors that last for many rows, as those of held and interpolated values do.

The methods take each row's error for a new one. Left at that, they would claim to average away what
they cannot, and the test of misfit would count the same miss many times.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ddrlib.checks import Indices
from ddrlib.files.model_file import Model
from ddrlib.models.network import Network
from ddrlib.numerics.projection import Projection
from ddrlib.numerics.record import Record
from ddrlib.workflow.meters import Meter
from ddrlib.workflow.rows import nodes_without_tanks

FEW = 5  # stored values; a tag with fewer is so still that its error is just its noise


class RowError(NamedTuple):
    """A variance, the part of it that lasts, and for how many rows."""

    whole: float
    lasting: float
    span: float


def allow_for_lasting_errors(
    record: Record,
    tags: Sequence[str],
    model: Model,
    meters: Mapping[str, Meter],
    method: str,
) -> None:
    """Widen a record's bands, and keep only those of its residuals that are independent."""
    stored = {tag: meter.stored for tag, meter in meters.items() if meter.stored is not None}
    if not stored or method == "averaging":  # that one has been given larger sigmas instead
        return
    if method != "steady-state":
        errors = _row_errors(model, meters, len(record.t))
        for j, tag in enumerate(tags):
            if tag in errors and errors[tag].lasting > 0:
                whole, lasting, span = errors[tag]
                left = (
                    record.sd[:, j] ** 2 / whole
                )  # of a row's variance, by the method's own count
                added = lasting * np.minimum((span - 1) * left, 1 - left).clip(0)
                record.sd[:, j] = np.sqrt(record.sd[:, j] ** 2 + added)
    if isinstance(model, Network) or method == "steady-state":
        dependent = np.ones(len(record.t), bool)
        dependent[_independent_rows(list(stored.values()), len(record.t))] = False
        record.residuals[dependent] = np.nan
    if method in ("kalman", "nddr"):  # a value that repeats the last is no test of a prediction
        record.residuals[:, [j for j, tag in enumerate(tags) if tag in stored]] = np.nan


def _row_errors(model: Model, meters: Mapping[str, Meter], rows: int) -> dict[str, RowError]:
    """Return each variable's error once a row has been reconciled on its own."""
    errors = {
        tag: RowError(meter.typical**2, meter.typical**2, min(meter.span, rows))
        for tag, meter in meters.items()
        if meter.stored is not None
    }
    if not isinstance(model, Network):
        return errors
    read = np.array([tag in meters for tag in model.streams])
    sigma = np.array([meters[tag].typical if tag in meters else 0.0 for tag in model.streams])
    spans = np.array([errors[tag].span if tag in errors else 0.0 for tag in model.streams])
    V = sparse.diags_array(sigma**2, format="csr")
    # A stream that only a tank's balance determines has the errors of the tank's other streams.
    for A in (model.matrix, nodes_without_tanks(model)):
        projection = Projection(A, read, V)
        parts = projection.solve(np.diag(sigma)) ** 2  # a row for a stream, a column for a meter
        for j in np.flatnonzero(~projection.unobservable):
            lasting = parts[j, spans > 0].sum()
            span = parts[j] @ spans / lasting if lasting else 1.0
            errors[model.streams[j]] = RowError(parts[j].sum(), lasting, span)
    return errors


def _independent_rows(stored: Sequence[Indices], rows: int) -> Indices:
    """Return rows so far apart that each tag has stored a new value between any two."""
    following = np.arange(1, rows + 1)
    for own in [own for own in stored if len(own) >= FEW] or stored:
        after = np.r_[own, rows][np.searchsorted(own, np.arange(rows), "right")]
        following = np.maximum(following, after)
    starts = [0]
    while starts[-1] < rows:
        starts.append(int(following[starts[-1]]))
    # A value is logged because it is far from the last, so the rows in between are more typical.
    return (np.array(starts[:-1]) + starts[1:]) // 2
