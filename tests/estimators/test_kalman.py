import control
import numpy as np
import pandas as pd
import pytest
from scipy import linalg

import ddrlib as ddr
from ddrlib.estimators import kalman_smoother
from tests.helpers import assert_step_equals_run, rms

A = np.array([[0.9, 0.3, 0.0], [-0.1, 0.8, 0.1], [0.0, 0.0, 1.0]])
B, C = np.array([[0.0], [1.0], [0.2]]), np.array([[1.0, 0.0, 0.0], [0.5, 0.0, 1.0]])
STATES, METERS = ["a", "b", "c"], ["y1", "y2"]
SYSTEM = control.ss(A, B, C, 0, 1, states=STATES, inputs="u", outputs=METERS)
V = pd.DataFrame([[1.0, 0.6], [0.6, 2.0]], METERS, METERS)
S = dict(zip(STATES, [0.1, 0.2, 0.3], strict=True))
WALK = ddr.LinearPredictor("x", {"x": [1.0]})


@pytest.fixture(scope="module")
def data():
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(150, 3)), columns=[*METERS, "u"])
    table.iloc[40:44, :2] = np.nan
    return table


@pytest.mark.parametrize("covariance", [V, V * np.eye(2)], ids=["correlated", "independent"])
def test_filter_and_smoother_agree_with_filterpy(data, covariance, monkeypatch):
    peer = pytest.importorskip("filterpy.kalman").KalmanFilter(3, 2)
    monkeypatch.setattr(kalman_smoother, "STRETCH", 37)
    peer.F, peer.B, peer.H, peer.R = A, B, C, covariance.to_numpy()
    peer.Q, peer.P = np.diag(np.square(list(S.values()))), 4 * np.eye(3)
    means, covariances, forced = [], [], [np.zeros((3, 1))]
    for k, (y1, y2, _) in enumerate(data.to_numpy()):
        if k:
            peer.predict(u=np.array([[data["u"][k - 1]]]))
            forced.append(A @ forced[-1] + B * data["u"][k - 1])
        peer.update(None if np.isnan(y1) else np.array([y1, y2]))
        means.append(peer.x.copy())
        covariances.append(peer.P.copy())
    # filterpy's smoother knows no inputs, so it gets the response without them.
    smooth, smooth_covariances, *_ = peer.rts_smoother(
        np.array(means) - forced, np.array(covariances)
    )

    ours = ddr.Kalman(
        SYSTEM, None, S, covariance=covariance, initial_sigma=dict.fromkeys(STATES, 2)
    )
    expected = [(means, covariances), (smooth + forced, smooth_covariances)]
    for result, (x, P) in zip([ours.run(data), ours.smooth(data)], expected, strict=True):
        np.testing.assert_allclose(result.estimate[STATES], np.squeeze(x), atol=1e-9)
        np.testing.assert_allclose(result.sd[STATES] ** 2, np.einsum("kii->ki", P), atol=1e-9)
        assert (result.flags["y1"] == "missing").sum() == 4


def test_the_steady_gain_is_python_controls_and_the_limit_of_the_varying_one():
    kalman = ddr.Kalman(SYSTEM, {"y1": 1, "y2": 2}, S)
    L = control.dlqe(A, np.eye(3), C, np.diag(np.square(list(S.values()))), np.diag([1.0, 4.0]))[0]
    np.testing.assert_allclose(A @ kalman.gain().to_numpy(), L, atol=1e-10)
    np.testing.assert_allclose(kalman.gain(400), kalman.gain(), atol=1e-8)
    steady = ddr.Kalman(SYSTEM, {"y1": 1, "y2": 2}, S, steady=True)
    np.testing.assert_allclose(steady.gain(1), steady.gain(7), atol=1e-10)


def test_the_steady_filter_is_the_predictor_corrector_with_its_gain(data):
    model = ddr.LinearPredictor("y1", {"y1": [0.9], "u": [0, 0, 2.0]}, {"y1": 5, "u": 1})
    start = {"y1": 5.0, "u": 1.0}
    kalman = ddr.Kalman(model, {"y1": 1}, {"y1": 0.3}, steady=True, initial=start)
    ddr_filter = ddr.PredictorCorrector(model, gain=kalman.gain().iloc[0], initial=start)
    np.testing.assert_allclose(kalman.run(data[:40]).estimate, ddr_filter.run(data[:40]).estimate)


def test_second_order_coupled_predictors_follow_their_own_simulation(data):
    first = ddr.LinearPredictor("p", {"p": [1.2, -0.5], "u": [1.0]}, {"p": 3, "u": 1})
    second = ddr.LinearPredictor("q", {"q": [0.5], "p": [0, 0, 1.0]}, {"q": 7, "p": 2})
    true = data[["u"]].assign(p=3.0, q=9.0)
    true.loc[:4, "u"] = 1.0
    true["p"] = first.simulate(true)["p"]
    true["q"] = second.simulate(true)["q"]
    kalman = ddr.Kalman([first, second], {"q": 1}, {"p": 0.1}, initial={"p": 3, "q": 9})
    np.testing.assert_allclose(kalman.run(true).estimate[["p", "q"]], true[["p", "q"]], atol=1e-9)


def test_only_the_exact_form_knows_its_error_under_autocorrelated_noise():
    phi = {"x": [0.6, 0.2]}
    true = pd.DataFrame({"x": np.random.default_rng(1).normal(0, 0.45, 200_000).cumsum()})
    raw = ddr.add_noise(true, {"x": 2}, 2, autocorrelation=phi)
    errors, claims = {}, {}
    for form in ("exact", "augmented", "shortcut"):
        result = ddr.Kalman(WALK, {"x": 2}, {"x": 0.45}, autocorrelation=phi, form=form).run(raw)
        errors[form], claims[form] = rms(result.estimate - true), result.sd["x"].iloc[-1]
    assert claims["exact"] == pytest.approx(errors["exact"], rel=0.02)
    assert errors["exact"] < min(errors["augmented"], errors["shortcut"])
    assert claims["augmented"] < 0.95 * errors["augmented"]


def test_a_wrong_transfer_model_leaves_no_offset():
    def lag(gain):
        return ddr.TransferModel({("y", "u"): (control.tf([gain], [8, 1]), 2.5)}, {"y": 20, "u": 1})

    true = lag(2).simulate(pd.DataFrame({"u": [1.0] * 10 + [3.0] * 200}))
    right, wrong = (
        ddr.Kalman(lag(k), {"y": 1}, {"y": 0.1}, dt=1).run(true).estimate for k in (2, 3)
    )
    np.testing.assert_allclose(right, true, atol=1e-9)
    assert (wrong - true)["y"].max() > 0.5 and abs(wrong - true)["y"].iloc[-1] < 1e-5


def test_an_unseen_state_is_unobservable():
    system = control.ss(
        linalg.block_diag(1.0, 1.0),
        np.zeros((2, 1)),
        [[1, 0]],
        0,
        1,
        states=["a", "b"],
        inputs="u",
        outputs="a",
    )
    kalman = ddr.Kalman(system, {"a": 1}, {"a": 1, "b": 1})
    result = kalman.run(pd.DataFrame({"a": [1.0, 2.0], "u": 0.0}))
    assert result.estimate["b"].isna().all() and (result.flags["b"] == "unobservable").all()
    with pytest.raises(ValueError, match="no steady state"):
        kalman.gain()


def test_step_gives_the_numbers_of_run(data):
    assert_step_equals_run(ddr.Kalman(SYSTEM, {"y1": 1}, S, autocorrelation={"y1": 0.5}), data)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"process_sigma": {"y": 1}}, "unknown name in process_sigma"),
        ({"autocorrelation": {"x": 1.0}}, "not stationary"),
        ({"form": "agumented"}, "Did you mean 'augmented'"),
        ({"model": ddr.plants.fccu()}, "needs the sampling interval"),
    ],
)
def test_bad_settings_are_refused_by_name(arguments, message):
    with pytest.raises(ValueError, match=message):
        ddr.Kalman(**{"model": WALK, "sigma": {"x": 1}} | arguments)
