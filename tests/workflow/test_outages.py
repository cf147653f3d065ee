"""The filter while a flow's meter is out, on synthetic records with known truth."""

import numpy as np
import pandas as pd
import pytest

import ddrlib as ddr
from ddrlib.files.model_file import ModelFile
from ddrlib.workflow.meters import Meter
from ddrlib.workflow.outages import find_outages

ROWS = np.arange(1440)
HOURS = pd.Index(ROWS / 60, name="time")
STEADY = np.full(len(ROWS), 60.0)
STEPPED = np.where(ROWS < 900, 60.0, 90.0)
BATCHES = np.where(ROWS % 240 >= 150, 160.0, 0.0)


def tank(inlet, outlet, level, area=50):
    return {"in": [inlet], "out": [outlet], "holdup": level, "area": area}


def level(net, area=50):
    return 20 + np.r_[0, np.cumsum(net)[:-1]] / 60 / area


def reconciled(nodes, truth, out, *, rows=slice(700, None), value=np.nan, unread=(), **options):
    sigma = {tag: 0.01 if tag[0] == "L" else 0.6 for tag in truth if tag not in unread}
    rng = np.random.default_rng(0)
    data = pd.DataFrame({tag: rng.normal(truth[tag], sd) for tag, sd in sigma.items()}, HOURS)
    data.loc[HOURS[rows], out] = value
    return ddr.reconcile(data, ModelFile(ddr.Network(nodes), sigma), **options)


def assert_follows(result, tag, truth, within, rows=slice(700, None)):
    error = np.abs(result.estimate[tag].to_numpy() - truth)[rows]
    sd = result.sd[tag].to_numpy()[rows]
    assert np.mean(error < 1.96 * sd) > 0.9
    assert np.nanmedian(sd) < within


@pytest.mark.parametrize(("value", "smooth"), [(-9999, False), (np.nan, False), (np.nan, True)])
def test_a_batch_transfer_is_read_from_the_levels(value, smooth):
    a = np.where(ROWS % 240 < 120, 120.0, 0.0)
    truth = {"a": a, "b": BATCHES, "c": STEADY}
    truth |= {"L1": level(a - BATCHES, 20), "L2": level(BATCHES - STEADY, 80)}
    nodes = {"T1": tank("a", "b", "L1", 20), "T2": tank("b", "c", "L2", 80)}
    result = reconciled(nodes, truth, ["b"], value=value, smooth=smooth)
    assert_follows(result, "b", BATCHES, within=25)
    assert result.estimate["b"].sum() == pytest.approx(BATCHES.sum(), rel=0.01)
    assert result.estimate.index.equals(HOURS)


@pytest.mark.parametrize("smooth", [False, True])
@pytest.mark.parametrize("rows", [slice(700, None), slice(800, 1000), slice(0, 1100)])
def test_a_steady_flow_that_first_steps_in_its_outage(rows, smooth):
    truth = {"a": STEPPED, "c": STEADY, "L": level(STEPPED - STEADY)}
    result = reconciled({"T": tank("a", "c", "L")}, truth, ["a"], rows=rows, smooth=smooth)
    assert_follows(result, "a", STEPPED, within=8, rows=rows)


@pytest.mark.parametrize(("out", "unread"), [(["a", "b"], []), (["a"], ["b"])])
def test_a_line_that_loses_all_its_meters(out, unread):
    truth = {"a": STEPPED, "b": STEPPED, "c": STEADY, "L": level(STEPPED - STEADY)}
    nodes = {"pump": {"in": ["a"], "out": ["b"]}, "T": tank("b", "c", "L")}
    result = reconciled(nodes, truth, out, unread=unread)
    assert_follows(result, "a", STEPPED, within=8)
    assert_follows(result, "b", STEPPED, within=8)


@pytest.mark.parametrize("smooth", [False, True])
@pytest.mark.parametrize("out", [["a", "L"], ["a", "c"]])
def test_where_nothing_can_tell_the_band_has_the_steps_seen_elsewhere(out, smooth):
    a = 60 + 20 * (-1.0) ** (ROWS // 100)
    truth = {"a": a, "c": STEADY, "L": level(a - STEADY)}
    rows = slice(750, 1050)
    result = reconciled({"T": tank("a", "c", "L")}, truth, out, rows=rows, smooth=smooth)
    error = np.abs(result.estimate["a"] - a).iloc[rows]
    assert np.mean(error > 1.96 * result.sd["a"].iloc[rows]) < 0.1  # or it is withheld


def test_short_gaps_slow_meters_and_meters_with_a_stand_in_are_no_outage():
    network = ddr.Network({"pump": {"in": ["a"], "out": ["b"]}, "T": tank("b", "c", "L")})
    data = pd.DataFrame(1.0, HOURS, ["a", "b", "c", "L"])
    meters = dict.fromkeys(data, Meter(1.0, 0.0, 1.0, False))
    data.iloc[100:500, 0] = data.iloc[200:204, 1] = data.iloc[ROWS % 30 > 0, 2] = np.nan
    assert find_outages(network, meters, data, 64) is None
    data.iloc[450:600, 1] = np.nan
    outages = find_outages(network, meters, data, 64)
    assert np.array_equal(np.flatnonzero(outages.case), np.arange(450, 500))
    assert outages.lost[1].tolist() == [True, True, False]
