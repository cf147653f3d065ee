"""The averaging method against eq. 7, the printed Table 3 and Monte Carlo."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ddrlib as ddr

TANK = ddr.Network({"tank": {"in": ["f1"], "out": ["f2"], "holdup": "v", "area": 2.0}})
SIGMA = {"f1": 0.04, "f2": 0.08, "v": 0.2}
T = np.arange(51.0)
TRUE = pd.DataFrame({"f1": 5.0, "f2": 4.0, "v": 10 + T / 2}, index=T)


def test_table_3_of_bagajewicz_and_jiang():
    tank = ddr.Network({"tank": {"in": ["f1"], "out": ["f2"], "holdup": "v"}})
    data = pd.DataFrame({"f1": 4.6679, "f2": 4.6595, "v": 50 - 0.0571 * T}, index=T)
    result = ddr.Averaging(tank, SIGMA, artificial_sigma={"v": 0.64}).run(data)
    assert_allclose(result.estimate.iloc[0], [4.6679, 4.6595, 0.0084], atol=5e-5)


def test_each_window_agrees_with_equation_7():
    data = ddr.add_noise(TRUE, SIGMA, 0)
    data.iloc[[0, 3, 25], [0, 2]] = np.nan
    result = ddr.Averaging(TANK, SIGMA, 20).run(data)
    assert list(result.estimate.index) == [19, 39, 50]
    D = np.array([[1.0, -1.0, -2.0]])
    for k in range(3):
        part = data.iloc[20 * k : 20 * k + 20]
        v = part["v"].dropna()
        span = v.index[-1] - v.index[0]
        y = [part["f1"].mean(), part["f2"].mean(), (v.iloc[-1] - v.iloc[0]) / span]
        R = np.diag([0.04**2 / part["f1"].count(), 0.08**2 / len(part), 2 * (0.2 / span) ** 2])
        P = np.eye(3) - R @ D.T @ np.linalg.inv(D @ R @ D.T) @ D
        assert_allclose(result.raw.iloc[k], y)
        assert_allclose(result.estimate.iloc[k], P @ y)
        assert_allclose(result.sd.iloc[k], np.sqrt(np.diag(P @ R)))


def test_the_mean_artificial_flow_is_that_of_equation_3():
    data = ddr.add_noise(TRUE, SIGMA, 1)
    v = data["v"].to_numpy()
    raw = ddr.Averaging(TANK, SIGMA, artificial="mean").run(data).raw
    assert raw["dv/dt"].item() == pytest.approx(np.mean((v[1:] - v[0]) / T[1:]))


@pytest.mark.parametrize("artificial", ["ends", "mean"])
def test_standard_deviations_agree_with_the_scatter(artificial):
    t = np.arange(20_000.0)
    data = ddr.add_noise(pd.DataFrame({"f1": 5.0, "f2": 4.0, "v": t / 2}, index=t), SIGMA, 2)
    result = ddr.Averaging(TANK, SIGMA, 10, artificial=artificial).run(data)
    errors = (result.estimate - [5.0, 4.0, 0.5]) / result.sd
    assert_allclose(np.sqrt((errors**2).mean()), 1, atol=0.05)


def test_a_lone_last_sample_has_no_artificial_flow_of_its_own():
    result = ddr.Averaging(TANK, SIGMA, 25).run(TRUE)
    assert list(result.flags["dv/dt"]) == ["", "", "missing"]
    assert_allclose(result.estimate["dv/dt"], 0.5)


def test_unobservable_values_are_nan_and_flagged():
    result = ddr.Averaging(TANK, {"f1": 0.04}).run(TRUE)
    assert_allclose(result.estimate.iloc[0], [5, np.nan, np.nan])
    assert list(result.flags.iloc[0]) == ["", "unobservable", "unobservable"]


def test_exact_values_that_clash_fail():
    with pytest.warns(RuntimeWarning, match="failed"):
        result = ddr.Averaging(TANK, dict.fromkeys(SIGMA, 0.0)).run(TRUE.assign(f2=3.0))
    assert result.estimate.isna().all(axis=None)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"window": 1}, "at least 2"),
        ({"artificial": "end"}, "Did you mean 'ends'"),
        ({"artificial_sigma": {"f1": 1}}, "name in artificial_sigma"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(ValueError, match=message):
        ddr.Averaging(TANK, SIGMA, **settings)
