"""The integral method against eq. 13 written out densely, exact curves and Monte Carlo."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag, null_space

import ddrlib as ddr

PLANT = ddr.Network(
    {
        "tank": {"in": ["a"], "out": ["b"], "holdup": "h", "area": 2.5},
        "splitter": {"in": ["b"], "out": ["c", "d"]},
    }
)
SPLITTER = ddr.Network({"splitter": {"in": ["b"], "out": ["c", "d"]}})
SIGMA = {"a": 0.1, "b": 0.2, "c": 0.05, "d": 0.3, "h": 0.4}
UNEVEN = np.sort(np.random.default_rng(0).uniform(0, 3, 30))


def truth(t):
    a, b, c = 5 + t**2, 4 + t, 1 + 0.5 * t**2
    h = 7 + (t + t**3 / 3 - t**2 / 2) / 2.5
    return pd.DataFrame({"a": a, "b": b, "c": c, "d": b - c, "h": h}, index=t)


def textbook(data, sigma, order):
    """Solve eq. 13 in powers of t, on the null space of its constraints."""
    m = order + 1
    T = np.vander(data.index, m + 1, increasing=True)
    curves = block_diag(*[T[:, :m]] * 4, T)
    rates = np.eye(m, m + 1, 1) * np.arange(m + 1)
    A, B = PLANT.matrix.toarray(), PLANT.accumulation.toarray()
    G = curves @ null_space(np.hstack([np.kron(A, np.eye(m)), -np.kron(B, rates)]))
    y = data.to_numpy().T.ravel()
    weight = np.repeat([1 / sigma.get(name, np.inf) for name in data], len(data)) * ~np.isnan(y)
    gain = G @ np.linalg.pinv(G * weight[:, None])
    estimate, sd = gain @ (weight * np.nan_to_num(y)), np.linalg.norm(gain, axis=1)
    return estimate.reshape(5, -1).T, sd.reshape(5, -1).T


@pytest.mark.parametrize("order", [0, 2, 5])
@pytest.mark.parametrize("unmeasured", ["", "a", "b", "ad"])
@pytest.mark.parametrize("gaps", ["none", "scattered", "long", "two readings"])
def test_agrees_with_the_dense_formula(order, unmeasured, gaps):
    sigma = {name: value for name, value in SIGMA.items() if name not in unmeasured}
    data = ddr.add_noise(truth(UNEVEN), SIGMA, 1)
    if gaps == "scattered":
        data = data.mask(np.random.default_rng(2).random(data.shape) < 0.2)
    elif gaps == "long":
        data.iloc[12:, 2] = np.nan
    elif gaps == "two readings":
        sigma["a"] = SIGMA["a"]
        data.iloc[1:-1, 4] = np.nan
    result = ddr.Integral(PLANT, sigma, order).run(data)
    estimate, sd = textbook(data, sigma, order)
    assert_allclose(result.estimate, estimate, rtol=1e-6, atol=1e-6)
    assert_allclose(result.sd, sd, rtol=1e-4)
    missing = data.isna() & data.columns.isin(list(sigma))
    assert_allclose(result.flags == "missing", missing)


@pytest.mark.parametrize("window", [None, 7, 10, 100])
def test_exact_polynomials_come_back(window):
    true = truth(UNEVEN)
    assert_allclose(ddr.Integral(PLANT, SIGMA, 2, window).run(true).estimate, true, rtol=1e-9)


def test_windows_are_solved_apart_and_timestamps_count_in_seconds():
    data = ddr.add_noise(truth(np.arange(25.0)), SIGMA, 3)
    stamped = data.set_axis(pd.date_range("2024-01-01", periods=25, freq="s"))
    windowed = ddr.Integral(PLANT, SIGMA, 2, 10).run(stamped).estimate
    assert_allclose(windowed[10:20], textbook(data.iloc[10:20], SIGMA, 2)[0], rtol=1e-7)
    assert_allclose(windowed[20:], textbook(data.iloc[15:], SIGMA, 2)[0][5:], rtol=1e-7)


@pytest.mark.parametrize("order", [0, 5, 15, 20])
def test_without_tanks_the_average_is_that_of_steady_state(order):
    sigma = {name: SIGMA[name] for name in "bcd"}
    data = ddr.add_noise(truth(np.linspace(0, 3, 51)), sigma, 4)[list(sigma)]
    c, S, mean = np.array([1, -1, -1]), np.array(list(sigma.values())) ** 2, data.mean().to_numpy()
    ours = ddr.Integral(SPLITTER, sigma, order).run(data).estimate.mean()
    assert_allclose(ours, mean - S * c * (c @ mean) / S.sum(), rtol=0, atol=1e-10)


def test_two_standard_deviations_cover_95_percent():
    true, integral = truth(UNEVEN), ddr.Integral(PLANT, SIGMA, 3)
    runs = [integral.run(ddr.add_noise(true, SIGMA, rng)) for rng in ddr.generators(5, 400)]
    covered = np.mean([(run.estimate - true).abs() < 1.96 * run.sd for run in runs], axis=(0, 1))
    assert_allclose(covered, 0.95, atol=0.02)


def test_what_the_data_do_not_determine_is_nan_and_flagged():
    result = ddr.Integral(PLANT, {"a": 0.1, "b": 0.2}, 2).run(truth(UNEVEN))
    assert result.estimate[["c", "d", "h"]].isna().all(axis=None)
    assert (result.flags[["c", "d", "h"]] == "unobservable").all(axis=None)
    assert_allclose(result.estimate[["a", "b"]], truth(UNEVEN)[["a", "b"]])


def test_two_lone_readings_speak_only_for_their_own_times():
    data = truth(UNEVEN)
    data.iloc[1:-1, 2] = np.nan
    result = ddr.Integral(PLANT, {"b": 0.2, "c": 0.05}, 2).run(data)
    assert_allclose(result.estimate["c"], data["c"])
    assert_allclose(result.sd["c"].iloc[[0, -1]], 0.05)
    assert (result.flags["d"].iloc[1:-1] == "unobservable").all()


def test_an_exact_stream_is_kept():
    sigma = SIGMA | {"b": 0.0}
    data = ddr.add_noise(truth(UNEVEN), SIGMA, 6).assign(b=4 + UNEVEN)
    result = ddr.Integral(PLANT, sigma, 2).run(data)
    assert_allclose(result.estimate, textbook(data, SIGMA | {"b": 1e-6}, 2)[0], rtol=1e-6)
    assert_allclose(result.sd["b"], 0, atol=1e-12)


def test_exact_values_fail_only_where_they_clash():
    data = truth(UNEVEN)
    data.iloc[15:, 2] += 0.01
    with pytest.warns(RuntimeWarning, match="failed at 15 of 30"):
        result = ddr.Integral(PLANT, dict.fromkeys(SIGMA, 0.0), 4, 15).run(data)
    assert_allclose(result.estimate.iloc[:15], data.iloc[:15])
    assert result.estimate.iloc[15:].isna().all(axis=None)


def test_a_dependent_balance_changes_nothing():
    A = PLANT.matrix.toarray()
    once, twice = (
        ddr.Network.from_matrix(A[rows], PLANT.streams, holdups={"n1": "h"})
        for rows in ([0, 1], [0, 1, 1])
    )
    data = ddr.add_noise(truth(UNEVEN), SIGMA, 7)
    assert_allclose(
        *(ddr.Integral(network, SIGMA, 6).run(data).estimate for network in (once, twice))
    )


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"order": -1}, "order must be"),
        ({"window": 4}, "at least 5"),
        ({"order": 29}, "at least 31 samples"),
        ({"sigma": {"x": 1}}, "unknown name"),
        ({"sigma": {}}, "nothing is measured"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(ValueError, match=message):
        ddr.Integral(PLANT, **{"sigma": SIGMA, **settings}).run(truth(UNEVEN))


def test_estimate_sigma_agrees_with_polyfit_across_gaps():
    data = ddr.add_noise(truth(UNEVEN), SIGMA, 8)
    data.iloc[5:9, 0] = np.nan
    for name, ours in ddr.estimate_sigma(data, 3).items():
        y = data[name].dropna()
        squares = np.polyfit(y.index, y, 3, full=True)[1][0]
        assert ours == pytest.approx(np.sqrt(squares / (len(y) - 4)))


def test_estimate_sigma_is_unbiased_in_short_windows():
    t = np.arange(12_003.0)
    data = ddr.add_noise(pd.DataFrame({"f": 20 * np.sin(t / 50)}, index=t), {"f": 0.5}, 9)
    assert ddr.estimate_sigma(data, 2, window=6)["f"] == pytest.approx(0.5, rel=0.03)


def test_estimate_sigma_names_a_column_with_too_few_readings():
    with pytest.raises(ValueError, match="'c' has too few readings"):
        ddr.estimate_sigma(truth(UNEVEN).assign(c=np.nan))
