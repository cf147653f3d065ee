"""Identification for the command: a model file from a table, and lines that describe it."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ddrlib.checks import Array
from ddrlib.files.model_file import ModelFile
from ddrlib.models.identify import IdentifiedModel, identify
from ddrlib.models.identify.record import cleaned
from ddrlib.models.signals import HUGE
from ddrlib.workflow.meters import Meter
from ddrlib.workflow.prepare import in_model_terms

FIT_ROWS, FIT_STRETCH = 10_000, 100_000  # a longer record is cut to a stretch, then averaged


class Identification(NamedTuple):
    """What to fit transfer functions to, and the options of `identify`."""

    inputs: Sequence[str]
    outputs: Sequence[str]
    options: Mapping[str, Any]


class Identified(NamedTuple):
    """The fitted model with its sigmas, lines that describe it, and the warnings that it gave."""

    file: ModelFile
    lines: list[str]
    doubts: list[str]


def identify_table(data: pd.DataFrame, fit: Identification) -> Identified:
    """Fit transfer functions to a table from `read_table`."""
    inputs, outputs = fit.inputs, fit.outputs
    tags = [*outputs, *inputs]
    if len(set(tags)) < len(tags):
        raise ValueError("a tag is named twice among --inputs and --outputs")
    t, values = in_model_terms(data, tags, tags, None, None)
    stamped = isinstance(data.index, pd.DatetimeIndex)
    rows = _liveliest(values[:, len(outputs) :])
    table = pd.DataFrame(values[rows], data.index[rows] if stamped else t[rows], tags)
    clean, left_out = cleaned(table, inputs, outputs, fit.options.get("max_delay"))

    lines, doubts = [], []
    if len(table) > FIT_ROWS:
        block = math.ceil(len(table) / FIT_ROWS)
        lines.append(f"fitted to the liveliest {len(table)} rows, averaged {block} at a time")
        table, doubts = _averaged(clean, inputs, block), left_out
        for note in left_out:  # `identify` cannot see them in the averages
            warnings.warn(note, stacklevel=2)
    model = identify(table, inputs, outputs, **fit.options)

    response, sigma = model.simulate(clean), {}
    for tag in outputs:
        y = clean[tag].to_numpy()
        noise = Meter.of(tag, "auto", t[rows], y, y - response[tag].to_numpy()).fixed
        sigma[tag] = float(f"{noise:.3g}")
        lines += _description(model, tag, sigma[tag])
    file = ModelFile(model, sigma, "s" if stamped else data.attrs["time_unit"])
    return Identified(file, lines, doubts + model.notes)


def _liveliest(inputs: Array) -> slice:
    """Return the stretch of rows in which the inputs move the most."""
    if len(inputs) <= FIT_STRETCH:
        return slice(None)
    u = pd.DataFrame(inputs).where(np.abs(inputs) < HUGE).ffill()
    liveliness = (u / u.std()).rolling(FIT_STRETCH).std().sum(axis=1)
    end = max(int(liveliness.to_numpy().argmax()) + 1, FIT_STRETCH)
    return slice(end - FIT_STRETCH, end)


def _averaged(table: pd.DataFrame, inputs: Sequence[str], block: int) -> pd.DataFrame:
    """Average an input over the rows for which it will be held, and an output around its row."""
    rows = np.arange(len(table))
    held = table[list(inputs)].ffill().groupby(rows // block).mean()
    outputs = table.drop(columns=list(inputs))
    around = outputs.groupby((rows + block // 2) // block).mean()
    return held.join(around).set_axis(table.index[::block])


def _description(model: IdentifiedModel, output: str, sigma: float) -> list[str]:
    miss, unseen = model.fits.loc[output, ["miss", "unseen_miss"]]
    lines = [f"{output}: the model misses by {miss:.3g} (RMS), and the noise is {sigma:g}"]
    if np.isnan(unseen):
        lines.append("  not tested on unseen readings, as the fit needs every part of the record")
    else:
        lines.append(f"  it misses readings that it was not fitted to by {unseen:.3g}")
    for source, row in model.gains.loc[output].iterrows():
        system, delay = model.channels[output, source]
        num, den = (_polynomial(side[0][0]) for side in (system.num, system.den))
        lines.append(f"  from {source}: ({num}) / ({den}), dead time {round(delay, 9):.3g}")
        kind = "final slope" if row["integrates"] else "gain"
        band = f" +/- {row['sd']:.2g} (sd)" if np.isfinite(row["sd"]) else ", not to be trusted"
        effect = "; no effect found" if row["form"] == "no_effect" else ""
        lines.append(f"    {kind} {row['gain']:.4g}{band}{effect}")
    return lines


def _polynomial(coefficients: Sequence[float]) -> str:
    terms = [
        f"{c:.3g}" + {0: "", 1: " s"}.get(power, f" s^{power}")
        for power, c in enumerate(coefficients[::-1])
        if c
    ]
    return " + ".join(terms[::-1]).replace("+ -", "- ") or "0"
