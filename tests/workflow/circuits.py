"""A synthetic flotation circuit with a recycle, whose feed and grades move through the day."""

import numpy as np
import pandas as pd

import ddrlib as ddr

NODES = {
    "rougher": {"in": ["feed", "return"], "out": ["froth", "tail"]},
    "cleaner": {"in": ["froth"], "out": ["conc", "return"]},
}
RECOVERY = {"recovery": "100 * conc * conc_Cu / (feed * feed_Cu)"}
MODEL = ddr.Equations(network=ddr.Network(NODES), components=["Cu", "Zn"], derived=RECOVERY)
# The share that floats in the rougher and in the cleaner, and the feed's assay in per cent.
FLOATS = {"": (0.15, 0.5, 1.0), "Cu": (0.9, 0.85, 2.0), "Zn": (0.4, 0.25, 3.0)}


def truth(rows, swing=0.25):
    k = np.arange(rows)
    feed, flows = 100 * (1 + swing * np.sin(k / 17)), {}
    for phase, (part, (rougher, cleaner, assay)) in enumerate(FLOATS.items()):
        fed = feed * (assay * (1 + swing * np.sin(k / 11 + phase)) if part else 1)
        through = fed / (1 - rougher * (1 - cleaner))
        froth = rougher * through
        amounts = [fed, (1 - cleaner) * froth, froth, through - froth, cleaner * froth]
        flows[part] = pd.DataFrame(dict(zip(MODEL.streams, amounts, strict=True)))
    assays = [(flows[part] / flows[""]).add_suffix(f"_{part}") for part in MODEL.components]
    true = pd.concat([flows[""], *assays], axis=1)
    true["recovery"] = 100 * flows["Cu"]["conc"] / flows["Cu"]["feed"]
    return true.set_axis(pd.date_range("2024-05-13", periods=rows, freq="10min"))


SIGMA = (0.02 * truth(1, swing=0).iloc[0]).drop(["froth", "recovery"]).round(4)
UNITS = dict.fromkeys(MODEL.streams, "t/h") | dict.fromkeys([*MODEL.assays, "recovery"], "%")
FILE = ddr.ModelFile(MODEL, SIGMA.to_dict(), units=UNITS)


def record(rows, seed, **options):
    true = truth(rows, **options)
    return true, ddr.add_noise(true[SIGMA.index], SIGMA, seed)


def true_totals(true):
    """Return tonnes and flow-weighted assays, for rows of ten minutes."""
    totals = {("stream", tag): true[tag].sum() / 6 for tag in MODEL.streams}
    for assay, stream in MODEL.assays.items():
        totals["component", assay] = (true[assay] * true[stream]).sum() / 600
        totals["assay", assay] = np.average(true[assay], weights=true[stream])
    return pd.Series(totals | {("mean", "recovery"): true["recovery"].mean()})


def total_errors(result, true):
    expected = true_totals(true)
    table = result.totals().set_index(["kind", "tag"]).loc[expected.index]
    return (table["reconciled"] - expected) / (table["uncertainty (95 %)"] / 1.96)
