"""Dead meters in interpolated exports, and tags rounded to a constant, on synthetic records."""

import numpy as np
import pandas as pd
import pytest

import ddrlib as ddr

ROWS = np.arange(1440)
HOURS = pd.Index(ROWS / 60, name="time")
SIGMA = {"a": 0.6, "b": 0.6, "c": 0.6, "L": 0.01}
PLANT = ddr.Network(
    {
        "pump": {"in": ["a"], "out": ["b"]},
        "T": {"in": ["b"], "out": ["c"], "holdup": "L", "area": 50},
    }
)
SPLITTER = ddr.Network({"splitter": {"in": ["feed"], "out": ["main", "purge"]}})


def plant(running=1.0):
    a, c = (60 + 5 * np.sin(ROWS / 50)) * running, (60 + 5 * np.cos(ROWS / 80)) * running
    level = 5 + np.r_[0, np.cumsum(a - c)[:-1]] / 3000
    true = pd.DataFrame({"a": a, "b": a, "c": c, "L": level}, HOURS)
    return true, true + np.random.default_rng(0).normal(size=true.shape) * list(SIGMA.values())


def from_every_tenth(raw, shift=0.0):
    lines = {tag: np.interp(ROWS, ROWS[::10] + shift, raw[tag].iloc[::10]) for tag in raw}
    return ddr.reconcile(pd.DataFrame(lines, HOURS).round(3), ddr.ModelFile(PLANT, SIGMA))


@pytest.mark.parametrize("shift", [0.0, 0.4])
@pytest.mark.parametrize(("tag", "value"), [("b", -9999), ("b", 0), ("c", 0), ("L", 0)])
def test_a_dead_meter_is_left_out_with_its_ramps(tag, value, shift):
    true, raw = plant()
    raw.loc[HOURS[600:900], tag] = value
    result = from_every_tenth(raw, shift)
    (event,) = result.events.itertuples()
    assert (event.tag, event.kind) == (tag, "dead")
    assert (event.start * 60, event.end * 60) == pytest.approx((590.5, 899.5), abs=1)
    totals = result.totals().set_index("tag").loc[["a", "b", "c"], "reconciled"]
    assert totals.to_numpy() == pytest.approx(true[["a", "b", "c"]].sum() / 60, rel=0.002)


def test_a_real_shutdown_keeps_its_ramps():
    running = (ROWS < 600) | (ROWS >= 900)
    raw = plant(running)[1]
    raw.loc[~running, ["a", "b", "c"]] = 0.0
    assert from_every_tenth(raw).events.empty


def rounded_splitter(scale, decimals, purge=4.3):
    rng = np.random.default_rng(0)
    flows = {"feed": rng.normal(100 + purge, 3, 1440), "main": rng.normal(100, 3, 1440)}
    return (pd.DataFrame(flows | {"purge": purge}, HOURS) * scale).round(decimals)


@pytest.mark.parametrize(("scale", "decimals"), [(1, 0), (0.01, 2)])
def test_a_tag_rounded_to_a_constant_is_as_good_as_its_last_decimal(scale, decimals):
    data = rounded_splitter(scale, decimals)
    result = ddr.reconcile(data, ddr.ModelFile(SPLITTER, dict.fromkeys(data, "auto")))
    assert result.meters.loc["purge", "sigma"] == pytest.approx(scale / 12**0.5)
    assert result.events.empty
    assert 'no scatter for "auto"' in result.summary()
    total = result.totals().set_index("tag").loc["purge"]
    assert abs(total["reconciled"] - 24 * 4.3 * scale) < total["uncertainty (95 %)"]


@pytest.mark.parametrize("method", ["kalman", "averaging"])
def test_rounding_is_not_averaged_away(method):
    data = rounded_splitter(1, 0)
    file = ddr.ModelFile(SPLITTER, dict.fromkeys(data, "auto"))
    result = ddr.reconcile(data, file, method=method)
    assert (abs(result.estimate["purge"] - 4.3) < 1.96 * result.sd["purge"]).all()


def test_a_constant_zero_has_the_decimals_of_the_other_tags():
    data = rounded_splitter(0.01, 3, purge=0.0)
    result = ddr.reconcile(data, ddr.ModelFile(SPLITTER, dict.fromkeys(data, "auto")))
    assert result.meters.loc["purge", "sigma"] == pytest.approx(0.001 / 12**0.5)


def test_a_constant_tag_leaves_the_test_of_misfit_to_the_others():
    file = ddr.ModelFile(SPLITTER, {"feed": 3, "main": 3, "purge": "auto"})
    assert ddr.reconcile(rounded_splitter(1, 0), file).misfit["dof"].sum() > 1000
