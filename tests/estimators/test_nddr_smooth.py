"""NDDR.smooth, against the Kalman smoother and against known truth. All data are synthetic."""

import control
import numpy as np
import pandas as pd
import pytest

import ddrlib as ddr
from tests.helpers import rms

SIGMA = dict.fromkeys(["A", "T", "A0", "T0"], 0.05)


@pytest.fixture(scope="module")
def cart():
    return ddr.OdeModel(lambda x, u, p: (x[1], u[0] - 0.1 * x[1]), ["x", "v"], ["push"])


@pytest.fixture(scope="module")
def track(cart):
    t = np.arange(30.0)
    true = cart.simulate(pd.DataFrame({"push": np.sin(t / 3)}, t), {"x": 0.0, "v": 1.0})
    data = ddr.add_noise(true, {"x": 0.5}, 0)[["x", "push"]]
    data.loc[[7, 8, 20], "x"] = np.nan
    return data


def kalman(drift):
    """The cart's own filter, with a start of which nothing is known."""
    names = {"states": ["x", "v"], "inputs": ["push"], "outputs": ["x"]}
    system = control.ss([[0, 1], [0, -0.1]], [[0], [1]], [[1, 0]], 0, **names)
    return ddr.Kalman(system, {"x": 0.5}, drift, dt=1.0)


@pytest.mark.parametrize("window", [2, 6, 100])
@pytest.mark.parametrize("drift", [{}, {"x": 0.05, "v": 0.2}])
def test_with_an_arrival_cost_it_is_the_kalman_smoother(cart, track, drift, window):
    found = ddr.NDDR(cart, {"x": 0.5}, window, arrival_cost=drift).smooth(track)
    expected = kalman(drift).smooth(track)
    np.testing.assert_allclose(found.estimate, expected.estimate[[*found.estimate]], atol=1e-3)
    np.testing.assert_allclose(found.sd, expected.sd[[*found.sd]], rtol=2e-3)
    assert found.flags["x"].tolist() == expected.flags["x"].tolist()


@pytest.mark.parametrize("k", [0, 2, 8, 15, 27, 29])
def test_without_one_it_is_the_kalman_smoother_of_the_samples_around(cart, track, k):
    found = ddr.NDDR(cart, {"x": 0.5}, window=5).smooth(track)
    expected = kalman({}).smooth(track.loc[k - 4 : k + 4])
    for ours, theirs in [(found.estimate, expected.estimate), (found.sd, expected.sd)]:
        np.testing.assert_allclose(ours.loc[k], theirs.loc[k, [*ours]], atol=1e-3)


@pytest.mark.parametrize("drifts", [False, True])
def test_bands_cover_the_reactors_truth_and_errors_are_below_the_filters(cstr, drifts):
    t, drift = np.arange(60) * 2.5, {"A0": 0.02, "T0": 0.01}
    nddr = ddr.NDDR(cstr, SIGMA, window=6, arrival_cost=drift if drifts else False)
    rng, scores, errors, filter_errors = np.random.default_rng(0), [], [], []
    for _ in range(20):
        steps = drifts * rng.normal(0, [*drift.values()], (len(t), 2)) * np.sqrt(2.5)
        feed = pd.DataFrame(np.array([6.5, 3.5]) + steps.cumsum(axis=0), t, [*drift])
        true = cstr.simulate(feed, {"A": 0.3, "T": 4.5})
        raw = ddr.add_noise(true, SIGMA, rng)
        result = nddr.smooth(raw)
        errors.append(result.estimate - true)
        scores.append(errors[-1] / result.sd)
        filter_errors.append(nddr.run(raw).estimate - true)
    assert pd.concat(scores).notna().all(axis=None)
    np.testing.assert_allclose((pd.concat(scores).abs() < 1.96).mean(), 0.95, atol=0.04)
    for name in SIGMA:
        assert rms(pd.concat(errors)[name]) < 0.9 * rms(pd.concat(filter_errors)[name])


@pytest.mark.parametrize("arrival_cost", [False, {"a": 0.1, "b": 0.1}])
def test_constraints_hold_and_a_spike_is_flagged(arrival_cost):
    model = ddr.OdeModel(
        lambda x, u, p: (-0.3 * x[0], 0.3 * x[0]),
        ["a", "b"],
        bounds={"a": (0, None)},
        equalities=lambda x, u, p: x[0] + x[1] - 1,
    )
    t, sigma = np.arange(40.0), {"a": 0.1, "b": 0.1}
    true = pd.DataFrame({"a": np.exp(-0.3 * t), "b": 1 - np.exp(-0.3 * t)})
    data = ddr.add_noise(true, sigma, 0)
    data.loc[5, "b"] += 3
    result = ddr.NDDR(model, sigma, 5, arrival_cost=arrival_cost, loss="cauchy").smooth(data)
    np.testing.assert_allclose(result.estimate.sum(axis=1), 1, atol=1e-6)
    assert (result.estimate["a"] >= 0).all()
    assert (result.flags["a"] == "bound").any()
    assert result.flags.index[result.flags["b"] == "outlier"].tolist() == [5]


@pytest.mark.parametrize("arrival_cost", [False, True])
def test_what_the_record_does_not_determine_is_withheld(cart, track, arrival_cost):
    nddr, late = ddr.NDDR(cart, {"x": 0.5}, 5, arrival_cost=arrival_cost), track.copy()
    late.loc[:2, "push"] = np.nan
    result = nddr.smooth(late)
    assert (result.flags.loc[:2, ["x", "v"]] == "unobservable").all(axis=None)
    np.testing.assert_allclose(result.estimate.loc[3:], nddr.smooth(track.loc[3:]).estimate, 1e-4)
    assert nddr.smooth(track.iloc[:1]).flags.iloc[0].tolist() == ["", "unobservable", ""]


def test_a_speedometer_alone_gives_no_position(cart, track):
    result = ddr.NDDR(cart, {"v": 0.5}, 5).smooth(track.assign(v=1.0))
    assert (result.flags["x"] == "unobservable").all()


@pytest.mark.parametrize("arrival_cost", [False, True])
def test_a_failure_is_flagged_and_spoils_no_distant_row(arrival_cost):
    model = ddr.OdeModel(lambda x, u, p: np.sqrt(u[0]) - x[0], ["x"], ["u"])
    data = pd.DataFrame({"x": 1.0, "u": np.where(np.arange(20) == 10, -1.0, 1.0)})
    with pytest.warns(RuntimeWarning, match="NDDR failed"):
        result = ddr.NDDR(model, {"x": 0.1}, 3, arrival_cost=arrival_cost).smooth(data)
    failed = result.flags["x"] == "failed"
    assert failed[10]
    assert not failed.drop(range(9, 13)).any()
    np.testing.assert_allclose(result.estimate["x"], np.where(failed, np.nan, 1.0), atol=1e-6)
