"""The third stage, which sets up an estimator from the record alone, and runs it."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from ddrlib.checks import Indices, check_known, whole
from ddrlib.estimators.averaging import Averaging
from ddrlib.estimators.estimator import Estimator, method_of, warn_of_failures
from ddrlib.estimators.ewma import EWMA
from ddrlib.estimators.integral import Integral
from ddrlib.estimators.method import Method
from ddrlib.estimators.moving_average import MovingAverage
from ddrlib.estimators.nddr import NDDR
from ddrlib.estimators.result import Result, record_of
from ddrlib.files.model_file import Model, ModelFile
from ddrlib.models.equations import Equations
from ddrlib.models.network import Network
from ddrlib.models.progress import progress
from ddrlib.models.transfer import TransferModel
from ddrlib.numerics.record import Flag, Record
from ddrlib.workflow import rates
from ddrlib.workflow.bounds import flag_moved, hold_bounds
from ddrlib.workflow.drift import Drift
from ddrlib.workflow.flags import flag_screened
from ddrlib.workflow.lasting import allow_for_lasting_errors
from ddrlib.workflow.meters import Meter
from ddrlib.workflow.prepare import Readings
from ddrlib.workflow.responses import responses
from ddrlib.workflow.rows import RowBalances
from ddrlib.workflow.screen import Screening
from ddrlib.workflow.tanks import tank_filter
from ddrlib.workflow.task import Estimates, Task, columns_of
from ddrlib.workflow.timed_filter import Intervals


def choose_method(model: Model, method: str | None, *, smooth: bool, window: int | None) -> str:
    """Return the method's name, if it suits the model and the options."""
    chosen = method or ("kalman" if smooth else _suitable(model)[0])
    check_known([chosen], METHODS, "method")
    if chosen not in _suitable(model):
        raise ValueError(
            f"the method {chosen!r} does not suit this model; choose from "
            f"{', '.join(_suitable(model))}"
        )
    if smooth and chosen != "kalman":
        raise ValueError(f"only the method 'kalman' has a smoother, and not {chosen!r}")
    if window is not None:
        whole(window, "the window")
        if chosen in ("kalman", "steady-state"):
            raise ValueError(f"the method {chosen!r} has no window; choose another with --method")
    return chosen


def _suitable(model: Model) -> list[str]:
    """Return the methods that suit a model, the default first."""
    if isinstance(model, TransferModel):
        return ["kalman", "nddr", "ewma", "moving-average"]
    if isinstance(model, Equations):
        return ["kalman", "nddr"] if model.states else ["steady-state"]
    over_time = ["kalman", "integral", "averaging", "ewma", "moving-average"]
    return over_time if model.holdups else ["steady-state", *over_time]


def estimate(
    readings: Readings,
    screening: Screening,
    file: ModelFile,
    method: str,
    *,
    smooth: bool,
    window: int | None,
) -> tuple[Result, Indices | slice]:
    """Run a method on the screened readings. Return its result, and the rows that it is for."""
    with progress("reconciling", len(readings.table)) as on_rows:
        # The bands are to count a still tag's error once, however long it lasts.
        meters = {tag: meter._replace(is_still=False) for tag, meter in screening.trusted.items()}
        task = Task(file, meters, readings, smooth, window, on_rows, screening.rows)
        with readings.without(screening.hidden(readings)):
            record, tags = METHODS[method](task)
            widened = _sparing_residuals(record, screening.trusted)
            allow_for_lasting_errors(widened, tags, file.model, meters, method)
            if file.bounds and screening.rows:  # the solver has kept to them
                moved = record.flags == Flag.BOUND
                record.flags[moved] = Flag.NONE
            elif file.bounds:
                moved = hold_bounds(record, tags, file, task.meters, method, readings.notes)
    rows: Indices | slice = slice(None)
    if method == "averaging":  # it gives a row for each window
        rows = np.searchsorted(readings.table.index.to_numpy(), record.t)
    else:
        flag_screened(record, tags, readings, screening)
    if file.bounds:
        flag_moved(record, moved)
    return Result(record, pd.Index(record.t), tags), rows


def _sparing_residuals(record: Record, meters: Mapping[str, Meter]) -> Record:
    """Keep the residuals from being thinned for still tags alone, which would leave no test."""
    are_still = [meter.is_still for meter in meters.values() if meter.stored is not None]
    if are_still and all(are_still):
        return record._replace(residuals=np.empty_like(record.residuals))
    return record


def kalman(task: Task) -> Estimates:
    """Filter with the model's error estimated from the record."""
    if isinstance(task.model, Equations):
        return rates.kalman(task)
    if isinstance(task.model, Network):
        return task.run(*tank_filter(task.model, task.meters, task.data))
    outputs, simulated = list(task.model.outputs), responses(task.model, task.data)
    record = Record.blank(task.data.index.to_numpy(), len(outputs))
    intervals = Intervals.of(record.t)
    for j, tag in enumerate(outputs):
        record.estimate[:, j] = simulated[0][tag]
        if tag in task.meters:
            # The filter sees the readings less the model, so a share of the reading must be fixed.
            meter = task.meters[tag]._replace(fixed=task.meters[tag].typical, share=0.0)
            drifts = [Drift(task.data[tag] - response[tag], meter) for response in simulated]
            fits = [drift.fit() for drift in drifts]
            best = int(np.argmin([fit.misfit for fit in fits]))
            method = drifts[best].filter(fits[best].settings, fits[best].is_slope, intervals)
            rest = (task.data[tag] - simulated[best][tag]).to_frame()
            found = task.run(method, rest, share=1 / len(outputs)).record
            record.estimate[:, j] = simulated[best][tag] + found.estimate[:, 0]
            record.sd[:, j], record.flags[:, j] = found.sd[:, 0], found.flags[:, 0]
            record.residuals[:, j] = found.residuals[:, 0]
    return Estimates(record, outputs)


def steady_state(task: Task) -> Estimates:
    """Reconcile each row on its own."""
    balances = task.rows or RowBalances(task.model, task.meters)
    tags = task.file.tags
    record = columns_of(balances.run(task.readings, task.on_rows), slice(len(tags)))
    warn_of_failures("the reconciliation", record, task.readings.index, has_initial=False)
    return Estimates(record, tags)


def integral(task: Task) -> Estimates:
    """Fit cubics over windows."""
    result = Integral(task.model, task.sigma, window=task.window or 30).run(task.data)
    return Estimates(record_of(result), list(result.latest))


def averaging(task: Task) -> Estimates:
    """Reconcile the averages of windows, or of the whole record."""
    rows = min(task.window or len(task.data), len(task.data))
    sigma = task.sigma
    for tag in sigma.keys() & set(task.model.streams):  # a held value counts once, not in each row
        sigma[tag] *= min(task.meters[tag].span, rows) ** 0.5
    result = Averaging(task.model, sigma, task.window).run(task.data)
    return Estimates(record_of(result), list(result.latest))


def nddr(task: Task) -> Estimates:
    """Fit the rates or the transfer functions over a moving window."""
    if isinstance(task.model, Equations):
        return rates.nddr(task)
    sigma = {tag: sd for tag, sd in task.sigma.items() if sd}
    record, tags = task.run(method_of(NDDR(task.model, sigma, task.window or 30)))
    kept = [j for j, tag in enumerate(tags) if tag in sigma or tag in task.model.outputs]
    return Estimates(columns_of(record, kept), [tags[j] for j in kept])


def ewma(task: Task) -> Estimates:
    """Average exponentially, without the model."""
    return task.run(_row_by_row(EWMA(_gains(task))))


def moving_average(task: Task) -> Estimates:
    """Average the latest readings, without the model."""
    windows = {tag: round(2 / gain - 1) for tag, gain in _gains(task).items()}
    return task.run(_row_by_row(MovingAverage(windows)))


def _row_by_row(average: Estimator) -> Method:
    """Return a method whose window counts rows, as a historian's are seldom evenly spaced."""
    return replace(method_of(average), spacing=None)


def _gains(task: Task) -> dict[str, float]:
    """Return the gain that a window stands for, or else the best one for a wandering level."""
    gains, root_dt = {}, np.sqrt(Intervals.of(task.data.index.to_numpy()).usual)
    for tag, meter in task.meters.items():
        ratio = meter.typical / (Drift(task.data[tag], meter).step_size() * root_dt)
        best = 2 / (1 + np.sqrt(1 + 4 * ratio**2))
        gains[tag] = 2 / (task.window + 1) if task.window else max(float(best), 0.002)
    return gains


METHODS: dict[str, Callable[[Task], Estimates]] = {
    "steady-state": steady_state,
    "kalman": kalman,
    "integral": integral,
    "averaging": averaging,
    "nddr": nddr,
    "ewma": ewma,
    "moving-average": moving_average,
}
