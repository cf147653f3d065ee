"""Shutdowns, bounds and sentinels, on synthetic records with a known truth."""

import control
import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import ddrlib as ddr
from ddrlib.workflow.meters import Meter
from tests.workflow.historians import BYPASS, TAGS, coverage, flows, model, noisy

POSITIVE = dict.fromkeys(TAGS, (0, None))
SPLITTER = ddr.Network({"s": {"in": ["F"], "out": ["a", "b"]}})


def shutdown(rows=slice(150, 300), scatter=0.15):
    rng = np.random.default_rng(0)
    true = flows(rng, 400)
    true.iloc[rows] = 0.0
    return true, noisy(true, rng, np.maximum(0.02 * true, scatter))


def is_quiet(result):
    return not (result.flags == "outlier").any(axis=None) and not result.misfit.contradicted.any()


def test_a_sigma_is_the_larger_of_its_share_and_its_floor():
    file = ddr.ModelFile(SPLITTER, {"F": {"percent": 2, "floor": 0.1}})
    result = ddr.reconcile(pd.DataFrame({"F": [0.0, 4.0, 50.0]}), file)
    assert result.sd["F"].tolist() == pytest.approx([0.1, 0.1, 1.0])


@pytest.mark.parametrize("rows", [slice(150, 300), slice(150, 156), slice(30, None)])
def test_a_shutdown_gives_percent_sigmas_a_floor(rows):
    true, raw = shutdown(rows)
    result = ddr.reconcile(raw, model("2%"))
    assert is_quiet(result)
    assert "floors under the percent sigmas" in result.summary()
    assert 0.92 < coverage(result, true) < 0.98
    # Six meters of two free flows leave a third of the variance.
    assert result.sd.iloc[rows].mean(axis=None) == pytest.approx(0.15 / 3**0.5, rel=0.4)


def test_a_meter_that_reads_exactly_zero_is_not_exact():
    _, raw = shutdown()
    raw.iloc[150:300, 0] = 0.0
    result = ddr.reconcile(raw, model("2%"))
    assert is_quiet(result)
    assert result.sd["F1"].iloc[150:300].min() > 0.05


def test_a_spare_line_gets_its_scatter_for_a_floor():
    rng = np.random.default_rng(0)
    true = pd.DataFrame({"F": np.full(300, 5.0), "a": 5.0, "b": 0.0})
    file = ddr.ModelFile(SPLITTER, dict.fromkeys(true, "2%"))
    result = ddr.reconcile(noisy(true, rng, np.array([0.1, 0.1, 0.3])), file)
    assert is_quiet(result)
    assert result.meters["sigma"]["b"] == pytest.approx(0.3, rel=0.15)


def test_a_low_flow_needs_no_floor():
    rng = np.random.default_rng(0)
    true = flows(rng, 400)
    true.iloc[100:300] *= 0.05
    assert "floors" not in ddr.reconcile(noisy(true, rng, 0.02 * true), model("2%")).summary()


@pytest.mark.parametrize("sigma", ["auto", "2%"])
@pytest.mark.parametrize("value", [-9999.0, 1e30, 0.0, 51.3, "idle"])
@pytest.mark.parametrize("rows", [slice(100, 200), slice(100, 1800)])
def test_a_stretch_without_real_readings_does_not_spoil_a_sigma(sigma, value, rows):
    rng, t = np.random.default_rng(0), np.arange(2000.0)
    y = 50 + rng.normal(size=2000)
    y[rows] = rng.normal(0, 0.05, 2000)[rows] if value == "idle" else value
    assert Meter.of("F", sigma, t, y).typical == pytest.approx(1, rel=0.15)


def test_scattered_sentinels_do_not_spoil_a_sigma():
    rng, t = np.random.default_rng(0), np.arange(2000.0)
    y = np.where(rng.random(2000) < 0.3, -9999, 50 + rng.normal(size=2000))
    for sigma in ("auto", "2%"):
        assert Meter.of("F", sigma, t, y).typical == pytest.approx(1, rel=0.1)


def test_bounded_rows_are_the_least_squares_solution():
    raw = shutdown()[1].iloc[140:180].copy()
    raw.iloc[::3, 1] = np.nan
    bounds = POSITIVE | {"F3": (0, 30)}
    file = model({"percent": 2, "floor": 0.15}, bounds=bounds)
    result = ddr.reconcile(raw, file)
    # The peer works in the two free flows, F2 and F3.
    N = np.array([[1, 1], [1, 0], [0, 1], [1, 0], [0, 1], [1, 1]])
    for y, x, flags in zip(
        raw.to_numpy(), result.estimate.to_numpy(), result.flags.to_numpy(), strict=True
    ):
        used = np.isfinite(y) & (flags != "outlier")
        w = 1 / np.maximum(0.02 * np.abs(y[used]), 0.15)
        peer = optimize.lsq_linear(N[used] * w[:, None], y[used] * w, (0, [np.inf, 30]), "bvls")
        np.testing.assert_allclose(x, N @ peer.x, atol=1e-8)
        assert ("bound" in flags) == peer.active_mask.any()
    assert "contradict [bounds]" in result.summary()


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "kalman"},
        {"smooth": True},
        {"method": "integral"},
        {"method": "averaging", "window": 5},
        {"method": "ewma"},
        {"method": "moving-average"},
    ],
)
def test_bounds_hold_in_every_method(options):
    raw = shutdown()[1]
    free, result = (ddr.reconcile(raw, model("2%", bounds=b), **options) for b in ({}, POSITIVE))
    assert result.estimate.min(axis=None, skipna=False) == 0
    assert (result.flags == "bound").to_numpy()[free.estimate < 0].all()
    assert result.estimate.iloc[:20].equals(free.estimate.iloc[:20])
    assert result.misfit.equals(free.misfit)
    if options.get("method") not in ("ewma", "moving-average"):
        assert BYPASS.imbalance(result.estimate).abs().max(axis=None) < 1e-6


def test_unobservable_streams_pass_their_bounds_on():
    file = ddr.ModelFile(SPLITTER, {"F": 1.0}, bounds={"a": (0, 3), "b": (0, 4)})
    result = ddr.reconcile(pd.DataFrame({"F": [-1.0, 5.0, 8.0]}), file)
    assert result.estimate["F"].tolist() == pytest.approx([0, 5, 7], abs=1e-5)
    assert result.flags["F"].tolist() == ["bound", "", "bound"]
    assert result.estimate["a"].isna().all()


def test_an_exact_reading_outside_its_bounds_fails():
    file = ddr.ModelFile(SPLITTER, {"F": 0, "a": 1, "b": 1}, bounds=dict.fromkeys("ab", (0, None)))
    data = pd.DataFrame({"F": [-1.0, 0.0, 2.0], "a": -1.0, "b": 2.0})
    with pytest.warns(UserWarning, match="in 1 rows"):
        result = ddr.reconcile(data, file)
    np.testing.assert_allclose(result.estimate, [[np.nan] * 3, [0, 0, 0], [2, 0, 2]], atol=1e-8)
    assert (result.flags.iloc[0] == "failed").all()


def test_bounds_hold_in_a_large_network():
    nodes = {f"n{i}": {"in": [f"F{i}"], "out": [f"F{i + 1}"]} for i in range(100)}
    tags = ddr.Network(nodes).streams
    file = ddr.ModelFile(ddr.Network(nodes), dict.fromkeys(tags, 1.0), bounds={"F7": (0, None)})
    result = ddr.reconcile(pd.DataFrame(dict.fromkeys(tags, (-0.1, 0.2))), file)
    np.testing.assert_allclose(result.estimate.T, [[0, 0.2]] * 101, atol=1e-8)


def test_a_tank_is_bounded_by_the_filter_and_refused_by_the_integral_method():
    tank = ddr.Network({"tank": {"in": ["F"], "out": ["D"], "holdup": "L"}})
    raw = pd.DataFrame(np.random.default_rng(0).normal(size=(90, 3)), columns=list("FDL"))
    file = ddr.ModelFile(tank, dict.fromkeys(raw, 1.0), bounds=dict.fromkeys(raw, (0, None)))
    assert ddr.reconcile(raw, file).estimate.min(axis=None) == 0
    with pytest.raises(ValueError, match=r"'integral' takes . out of its \[bounds\]"):
        ddr.reconcile(raw, file, method="integral")


def test_an_output_of_transfer_functions_is_bounded():
    lag = ddr.TransferModel({("y", "u"): control.tf(1, [5, 1])})
    raw = pd.DataFrame({"y": np.random.default_rng(0).normal(-0.5, 1, 40), "u": 0.0})
    result = ddr.reconcile(raw, ddr.ModelFile(lag, {"y": 1}, bounds={"y": (0, 9)}))
    assert result.estimate["y"].min() == 0
    assert (result.flags["y"] == "bound").any()


def test_a_shutdown_does_not_slow_the_filter_while_the_plant_runs():
    true, raw = shutdown(slice(200, None))
    after, alone = (ddr.reconcile(x, model("2%"), method="kalman") for x in (raw, raw.iloc[:200]))
    np.testing.assert_allclose(after.sd.iloc[:200], alone.sd, rtol=0.05)
    assert coverage(after, true) > 0.92
