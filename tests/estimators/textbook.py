"""Published nonlinear problems, from the outside data, as `Equations`."""

import json
from typing import NamedTuple

import pandas as pd

import ddrlib as ddr


class Problem(NamedTuple):
    equations: dict
    sigma: pd.Series
    readings: pd.Series
    answer: pd.Series

    def estimator(self, **options):
        return ddr.SteadyState(ddr.Equations(self.equations), self.sigma, **options)


def load(folder, name, flow_unit=1.0):
    """Read a problem, without its guesses. Its flows, or else x1 and u1, are in another unit."""
    given = json.loads((folder / "steady-state" / f"{name}.json").read_text())
    texts = given["equations"]
    if "names" in given:
        tables = (given[key] for key in ("sigma", "measured", "reference_solution"))
        sigma, readings, answer = (pd.Series(x, given["names"], float).dropna() for x in tables)
        scaled = ["x1", "u1"]
        for tag in scaled:
            texts = [text.replace(tag, f"({tag} / {flow_unit})") for text in texts]
    else:
        tables = (given[key] for key in ("sigma", "measured", "reference_reconciled"))
        sigma, readings, answer = map(pd.Series, tables)
        scaled = [tag for tag in answer.index if tag.startswith("F")]
        texts = [text.replace("691.67", f"691.67 * {flow_unit}") for text in texts]
    for values in (sigma, readings, answer):
        values[values.index.isin(scaled)] *= flow_unit
    return Problem({f"e{i + 1}": text for i, text in enumerate(texts)}, sigma, readings, answer)
