"""The sampling interval, and times and samples that are not what they seem."""

import contextlib
import datetime

import control
import numpy as np
import pandas as pd
import pytest

import ddrlib as ddr
from tests.helpers import assert_step_equals_run

TANK = ddr.TransferModel({("h", "q"): control.tf([10], [10, 1])}, {"h": 10.0, "q": 1.0})
TRUE = TANK.simulate(pd.DataFrame({"q": [1.0] * 20 + [2.0] * 40}, np.arange(60.0)))
POLE = np.exp(-0.1)
LAG = ddr.LinearPredictor("h", {"h": [POLE], "q": [10 * (1 - POLE)]}, dt=1.0)
NOISE = {"h": 0.3}, {"h": 0.02}
WITH_DT = [
    ddr.Kalman(TANK, *NOISE, dt=1.0),
    ddr.Kalman(LAG, *NOISE),
    ddr.ExtendedKalman(LAG, *NOISE),
    ddr.PredictorCorrector(LAG, *NOISE),
]


@pytest.mark.parametrize("estimator", WITH_DT)
def test_every_second_sample_is_bridged_with_a_warning(estimator):
    with pytest.warns(UserWarning, match="samples between them count as missing"):
        np.testing.assert_allclose(estimator.run(TRUE[::2]).estimate["h"], TRUE["h"][::2])
        assert_step_equals_run(estimator, TRUE[::2])


@pytest.mark.parametrize("interval", [0.5, 1.1, 1.5])
@pytest.mark.parametrize("estimator", WITH_DT)
def test_another_interval_is_refused(estimator, interval):
    data = TRUE.set_axis(TRUE.index * interval)
    with pytest.raises(ValueError, match="the sampling interval is 1;"):
        estimator.run(data)
    estimator.reset()
    with pytest.raises(ValueError, match="the sampling interval is 1;"):
        [estimator.step(t, sample) for t, sample in data.iterrows()]


def test_a_dt_that_may_be_in_minutes_is_refused_on_timestamps():
    with pytest.raises(ValueError, match="if dt is in minutes"):
        WITH_DT[0].run(TRUE.set_axis(pd.date_range("2024-05-13", periods=60, freq="min")))


def test_row_numbers_count_as_samples():
    kalman = ddr.Kalman(TANK, *NOISE, dt=0.5)
    expected = kalman.run(TRUE.set_axis(TRUE.index / 2)).estimate
    with pytest.warns(UserWarning, match="look like row numbers"):
        np.testing.assert_array_equal(kalman.run(TRUE.reset_index(drop=True)).estimate, expected)
        assert_step_equals_run(kalman, TRUE.reset_index(drop=True))


@pytest.mark.filterwarnings("ignore:the rows are")
def test_a_refused_sample_leaves_the_stream_as_it_was():
    kalman = ddr.Kalman(LAG, *NOISE)
    for t, sample in TRUE.iterrows():
        latest = kalman.step(t, sample).latest
        for wrong in (t + 0.5, t + 1e9):
            with pytest.raises(ValueError, match=r"evenly spaced|too many samples are absent"):
                kalman.step(wrong, sample)
    assert latest == kalman.run(TRUE).latest


def test_a_filter_without_a_model_counts_uneven_rows_with_a_warning():
    average, data = ddr.MovingAverage({"h": 3}), pd.DataFrame({"h": [1.0, 2, 3, 4, 8]})
    assert average.run(data.set_axis([0.0, 1, 2, 3, 5])).latest["h"] == 6
    with pytest.warns(UserWarning, match="each row is taken for one sample"):
        assert average.run(data.set_axis([0.0, 1, 2, 3, 4.5])).latest["h"] == 5


def test_a_balance_with_accumulation_counts_samples():
    data, settings = TRUE.set_axis(TRUE.index**1.5), ({"h": 10.0, "q": 1.0}, {"h": 0.3}, [0.1])
    assert ddr.QuasiSteady(lambda x, u, p: x[0] - 10 * x[1], *settings).run(data).latest["q"] > 1.9
    with pytest.raises(ValueError, match="evenly spaced"):
        ddr.QuasiSteady(lambda x, u, p: x[0] - u[0] - x[1], *settings).run(data)


def test_a_predictor_does_not_reach_across_absent_rows():
    predicted = LAG.predict(TRUE.drop(TRUE.index[25:35]))["h"]
    assert predicted.index[predicted.isna()].tolist() == [0, 35]


@pytest.mark.filterwarnings("ignore:the training failed")
def test_a_network_knows_the_interval_that_it_was_trained_at(tmp_path):
    data = ddr.add_noise(TRUE, NOISE[0], seed=0)
    shape = {"inputs": {"h": [0], "q": [1]}, "feedback": {"h": [1]}, "rounds": 1, "iterations": 3}
    ddr.AANN.train(data, NOISE[0], LAG, 0.1, **shape).save(tmp_path / "net.npz")
    neural = ddr.NeuralPredictor.train(data, "h", {"h": [1], "q": [1]}, restarts=1, iterations=3)
    for estimator in (ddr.AANN.load(tmp_path / "net.npz"), ddr.PredictorCorrector(neural, *NOISE)):
        with pytest.warns(UserWarning, match="trained on samples 1 apart, and these are 2 apart"):
            estimator.run(data[::2])


def test_a_loop_at_another_interval_is_refused():
    model = ddr.OdeModel(lambda x, u, p: u[0] - x[0] / 10, ["h"], ["q"])
    loop = ddr.ClosedLoop(ddr.Plant(model, {"h": 10, "q": 1}), [ddr.PI("h", "q", 0.1, 9)], 2, 10)
    with pytest.raises(ValueError, match="the estimator and the loop have different sampling"):
        loop.run(WITH_DT[1])


@pytest.mark.parametrize(
    ("name", "values", "warns"),
    [
        ("time", 10.0 * np.arange(60), True),
        ("Time (s)", 10.0 * np.arange(60), True),
        ("when", pd.date_range("2024-05-13", periods=60), True),
        ("Timestamp", pd.date_range("2024-05-13", periods=60).astype(str), True),
        ("t", np.arange(60), False),
        ("T", 10.0 * np.arange(60), False),
        ("residence time", np.cos(np.arange(60)), False),
    ],
)
@pytest.mark.filterwarnings("error")
def test_a_time_that_is_left_as_a_column_is_noticed(name, values, warns):
    data = TRUE.reset_index(drop=True).assign(**{name: values})
    file = ddr.ModelFile(TANK, NOISE[0])
    for use in (TANK.simulate, WITH_DT[0].run, lambda d: ddr.reconcile(d, file, method="ewma")):
        with pytest.warns(UserWarning, match="set_index") if warns else contextlib.nullcontext():
            use(data)
    pipe = ddr.SteadyState(ddr.Network({"pipe": {"in": ["q"], "out": ["h"]}}), {"q": 1.0})
    assert pipe.run(data).latest["h"] == 2  # here the time does not matter


def test_dates_count_in_seconds():
    days = [datetime.date(2024, 3, 30) + datetime.timedelta(k) for k in range(5)]
    ramp = ddr.NDDR(ddr.OdeModel(lambda x, u, p: 1 / 86400, ["h"]), NOISE[0])
    data = pd.DataFrame({"h": np.arange(5.0)}, days)
    np.testing.assert_allclose(ramp.run(data).estimate, data, atol=1e-6)
    assert_step_equals_run(ramp, data)


@pytest.mark.parametrize("sample", [np.array([1.0, 2.0]), [1.0, 2.0], 1.0])
def test_a_sample_without_names_is_refused(sample):
    with pytest.raises(TypeError, match="must be a mapping of names to readings"):
        ddr.Kalman(LAG, *NOISE).step(0.0, sample)
