"""``ddr identify`` and ``ddr reconcile``, from files to files."""

from __future__ import annotations

import itertools
import math
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from ddrlib.files.model_file import ModelFile, load_model
from ddrlib.files.results import check_table_path
from ddrlib.files.table import read_table
from ddrlib.models.identify import identify
from ddrlib.models.transfer import TransferModel
from ddrlib.workflow.meters import Meter, size, spikes
from ddrlib.workflow.periods import parse_period
from ddrlib.workflow.pipeline import reconcile_readings
from ddrlib.workflow.prepare import in_model_terms, prepare
from ddrlib.workflow.totals import NO_BALANCES

FIT_ROWS, FIT_STRETCH = 10_000, 100_000  # a longer record is cut to a stretch, then averaged


class Identification(NamedTuple):
    """What to fit transfer functions to, and the options of `identify`."""

    inputs: Sequence[str]
    outputs: Sequence[str]
    options: Mapping[str, Any]


class Outputs(NamedTuple):
    """The files to write, and the period of the totals in them."""

    out: Path
    report: Path | None = None
    events: Path | None = None
    totals: Path | None = None
    period: str | None = None

    @property
    def paths(self) -> list[Path]:
        """Those that were asked for."""
        return [path for path in (self.out, self.report, self.events, self.totals) if path]

    def check(self, inputs: Sequence[Path]) -> None:
        """Refuse, before any work, what could not be written."""
        _check_paths(inputs, self.paths)
        if self.out.suffix.casefold() in (".xlsx", ".xls", ".mat", ".toml"):
            raise ValueError(f"{self.out}: the results are written as CSV, so name the file .csv")
        for path in filter(None, (self.events, self.totals)):
            check_table_path(path)
        parse_period(self.period)
        if self.period is not None and not (self.totals or self.report):
            raise ValueError("--period is that of the totals, so give --totals or --report too")


def identify_file(path: Path, reading: Mapping[str, Any], fit: Identification, out: Path) -> None:
    """Fit transfer functions to a file, and write the model file."""
    _check_paths([path], [out])
    data = read_table(path, **reading)
    model, lines = _identify(data, fit)
    model.save(out)
    print(*data.attrs["notes"], "", *lines, "", f"Wrote {out}", sep="\n")


def reconcile_file(
    path: Path,
    reading: Mapping[str, Any],
    source: Path | Identification,
    options: Mapping[str, Any],
    outputs: Outputs,
) -> None:
    """Reconcile a file with a model file, or with transfer functions fitted to it."""
    outputs.check([path, source] if isinstance(source, Path) else [path])
    model = load_model(source) if isinstance(source, Path) else None  # its faults are quick to find
    if (outputs.totals or outputs.period) and (
        model is None or isinstance(model.model, TransferModel)
    ):
        raise ValueError(NO_BALANCES)
    data = read_table(path, **reading)
    if model is None:
        assert isinstance(source, Identification)
        model, lines = _identify(data, source)
        data.attrs["notes"] += lines
    settings = dict(options)
    readings = prepare(data, model, settings.pop("data_time_unit"))
    del data  # `reconcile` would hold a second copy of a long record to the end
    pa.default_memory_pool().release_unused()
    result = reconcile_readings(readings, model, **settings)
    # The totals come first, as they may yet be refused, and then nothing is to be written.
    if outputs.totals:
        result.write_totals(outputs.totals, outputs.period)
    elif outputs.period:
        result.totals(outputs.period)
    if outputs.events:
        result.write_events(outputs.events)
    result.to_csv(outputs.out)
    if outputs.report:
        result.to_html(outputs.report, outputs.period)
    *others, last = map(str, outputs.paths)
    print(f"{result.summary()}\n\nWrote {', '.join(others)}{' and ' if others else ''}{last}")


def _check_paths(inputs: Sequence[Path], outputs: Sequence[Path]) -> None:
    """Refuse, before any work, an output that cannot be written or would destroy an input."""
    for out, other in [*itertools.product(outputs, inputs), *itertools.combinations(outputs, 2)]:
        if out.resolve() == other.resolve() or (
            out.exists() and other.exists() and out.samefile(other)
        ):
            raise ValueError(f"writing {out} would overwrite {other}; choose another name")
    for out in outputs:
        folder = next(parent for parent in out.resolve().parents if parent.exists())
        if (
            (out.exists() and not out.is_file())
            or not folder.is_dir()
            or not os.access(folder, os.W_OK)
        ):
            raise ValueError(f"cannot write a file at {out}; choose another name")


def _identify(data: pd.DataFrame, fit: Identification) -> tuple[ModelFile, list[str]]:
    """Return the fitted model with its sigmas, and lines that describe it."""
    inputs, outputs = fit.inputs, fit.outputs
    tags = [*outputs, *inputs]
    if len(set(tags)) < len(tags):
        raise ValueError("a tag is named twice among --inputs and --outputs")
    t, values = in_model_terms(data, tags, tags, None, None)
    table, lines = pd.DataFrame(values, t, tags, copy=False), []
    table = table.assign(**{y: table[y].mask(spikes(t, table[y].to_numpy(), 0.0)) for y in outputs})
    part = table
    if len(table) > FIT_ROWS:
        u = table[list(inputs)].ffill()
        liveliness = (u / u.std()).rolling(min(FIT_STRETCH, len(u))).std().sum(axis=1)
        end = max(int(liveliness.to_numpy().argmax()) + 1, min(FIT_STRETCH, len(u)))
        part = table.iloc[max(end - FIT_STRETCH, 0) : end].reset_index(names="\0")
        part[list(inputs)] = part[list(inputs)].ffill()
        rows = math.ceil(len(part) / FIT_ROWS)
        lines.append(f"fitted to the liveliest {len(part)} rows, averaged {rows} at a time")
        part = part.groupby(np.arange(len(part)) // rows).mean().set_index("\0")
    model = identify(part, inputs, outputs, **fit.options)

    response, sigma = model.simulate(table), {}
    for tag in outputs:
        y = table[tag].to_numpy()
        error = y - response[tag].to_numpy()
        sigma[tag] = float(f"{Meter.of(tag, 'auto', t, y, error).fixed:.3g}")
        lines.append(
            f"{tag}: the model misses by {size(error):.3g} (RMS), and the noise is {sigma[tag]:g}"
        )
        for (output, source), (system, delay) in model.channels.items():
            if output == tag:
                num, den = (_polynomial(side[0][0]) for side in (system.num, system.den))
                lines.append(f"  from {source}: ({num}) / ({den}), dead time {round(delay, 9):.3g}")
    stamped = isinstance(data.index, pd.DatetimeIndex)
    return ModelFile(model, sigma, "s" if stamped else data.attrs["time_unit"]), lines


def _polynomial(coefficients: Sequence[float]) -> str:
    powers = ["", " s", " s^2"][: len(coefficients)][::-1]
    terms = [f"{c:.3g}{power}" for c, power in zip(coefficients, powers, strict=True) if c]
    return " + ".join(terms).replace("+ -", "- ") or "0"
