"""Trouble that the residuals cannot show: misfit that a fitted filter takes up, and failures."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd
import scipy

from ddrlib.estimators.misfit import LEVEL
from ddrlib.files.model_file import Model
from ddrlib.models.signals import live, noise_level, size
from ddrlib.models.transfer import TransferModel
from ddrlib.numerics.record import Flag, Record
from ddrlib.workflow.meters import Meter
from ddrlib.workflow.responses import responses

NOTABLE = 1.3  # times a sigma
ROWS = 100_000  # are enough to judge by


def doubts(table: pd.DataFrame, model: Model, meters: Mapping[str, Meter]) -> list[str]:
    """Name the sigmas that seem too small, and the outputs that transfer functions miss."""
    found, t = [], table.index.to_numpy()
    simulated = responses(model, table) if isinstance(model, TransferModel) else []
    # A state may move as fast as its rate says. The rates' own test judges its scatter.
    spared = {*getattr(model, "inputs", ()), *getattr(model, "states", ())}
    for tag, meter in meters.items():
        if not meter.typical or tag in spared:
            continue
        y = table[tag].to_numpy()
        y = np.where(live(y), y, np.nan) if simulated else y[:ROWS]
        rest = min((y - response[tag].to_numpy() for response in simulated), key=size, default=y)
        in_sigmas, readings = rest / meter.sd(y), np.isfinite(y).sum() / meter.span
        used = np.flatnonzero(live(y[:ROWS]))
        scatter = noise_level(t[used], rest[used]) / meter.typical
        # Neighbouring differences share their readings, so they count for less.
        if not meter.estimated and _is_notable(scatter, readings / 3, len(meters)):
            found.append(
                f"{tag} scatters by {scatter:.2g} sigmas from one reading to the next. Unless the "
                "plant really moves so fast, that contradicts its sigma, and its bands are too "
                "narrow."
            )
        elif simulated and _is_notable(_lasting(in_sigmas), readings, len(meters)):
            found.append(
                f"The readings of {tag} contradict the transfer functions, which miss them by "
                f"{size(rest):.3g} (RMS), or {size(in_sigmas):.2g} sigmas. The filter has taken "
                "that up as a disturbance."
            )
    return found


def unsolved(record: Record) -> list[str]:
    """Name the rows of steady equations that have no solution, and so no residuals either."""
    if not (failed := np.count_nonzero(record.flags[:, 0] == Flag.FAILED)):
        return []
    return [
        f"No solution was found in {failed} of {len(record.t)} rows, which are flagged 'failed'. "
        "Equations, bounds and exact readings may contradict each other, or a formula may have no "
        "value at the readings. An unmeasured variable can be given a first guess in [parameters]."
    ]


def _lasting(misses: np.ndarray) -> float:
    """Return the root mean square of misses in sigmas, without the spikes."""
    return size(np.clip(misses, -5.0, 5.0))


def _is_notable(ratio: float, dof: float, tests: int) -> bool:
    return ratio > NOTABLE and scipy.special.chdtrc(dof, dof * ratio**2) < LEVEL / tests
