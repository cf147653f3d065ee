import numpy as np
import pandas as pd
import pytest

import ddrlib as ddr

X, Y = (ddr.LinearPredictor(name, {name: [1.0]}) for name in "xy")


def walk(step, seed=0):
    steps, noise = np.random.default_rng(seed).normal(size=(2, 10_000))
    return step * steps.cumsum() + noise


def kalman_gain(step):
    """The steady gain for a random walk read with noise of unit variance."""
    return (np.sqrt(step**4 + 4 * step**2) - step**2) / 2


@pytest.mark.parametrize("step", [0.1, 0.5, 2.0])
def test_a_random_walk_gets_the_kalman_gain_and_its_innovation_variance(step):
    best = ddr.tune_gain(X, pd.DataFrame({"x": walk(step)}))
    assert best.values["x"] == pytest.approx(kalman_gain(step), rel=0.1)
    assert best.cost == pytest.approx(1 / (1 - kalman_gain(step)), rel=0.05)


def test_units_and_a_few_gaps_do_not_matter():
    data = pd.DataFrame({"x": 1e-4 * walk(0.1), "y": 1e4 * walk(1.0, seed=1)})
    data.iloc[5::50] = np.nan
    expected = {"x": kalman_gain(0.1), "y": kalman_gain(1.0)}
    assert ddr.tune_gain([X, Y], data).values == pytest.approx(expected, rel=0.1)


def test_an_unmeasured_output_gets_no_gain():
    best = ddr.tune_gain([X, Y], pd.DataFrame({"x": walk(0.5)}), initial={"y": 0.0})
    assert best.values == pytest.approx({"x": kalman_gain(0.5)}, rel=0.1)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"z": np.arange(50.0)}, "no column for any output"),
        ({"x": np.arange(5.0)}, "at least 10 readings of 'x'"),
        ({"x": np.ones(50)}, "not all equal"),
    ],
)
def test_data_that_cannot_tune_is_refused(columns, message):
    with pytest.raises(ValueError, match=message):
        ddr.tune_gain(X, pd.DataFrame(columns))
