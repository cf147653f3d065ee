import pickle

import numpy as np
import pandas as pd
import pytest

import ddrlib as ddr
from ddrlib.plants import GrindingCircuit

SECONDS = np.arange(3601) / 60


def circuit(n=5, m=2, **changes):
    rng = np.random.default_rng(0)
    feed = rng.dirichlet(np.full(n * m, 5.0)).reshape(n, m)
    cyclone = [(18.0, -2.6, -0.6 - 0.2 * j, 0.05) for j in range(m)]
    sizes, breakage = np.geomspace(0.2, 40, n)[::-1], rng.uniform(5, 20, (n - 1, m))
    settings = {"density": np.linspace(4, 2.7, m), "cyclone": cyclone} | changes
    return GrindingCircuit(sizes, feed, breakage, **settings)


@pytest.mark.parametrize(
    ("n", "m", "lags"), [(5, 2, (0.5, 2)), (12, 3, (1, 0.25)), (2, 1, (0, 0)), (1, 1, (0, 1))]
)
def test_ore_and_water_are_conserved_with_the_pipes_included(n, m, lags):
    plant = circuit(n, m, discharge_lag=lags[0], recycle_lag=lags[1])
    moves = {"fresh_ore": 500 + 200 * np.sin(SECONDS / 5), "diluting_water": 120 + SECONDS}
    run = plant.simulate(pd.DataFrame(moves | {"friability": 0.8}, SECONDS))
    fed = {"ore": run["fresh_ore"], "water": run["fresh_water"] + run["diluting_water"]}
    for part, inflow in fed.items():
        held = sum(run[f"{place}_{part}"] for place in ["mill", "sump", "transit"]).to_numpy()
        net = (inflow - run[f"product_{part}"]).cumsum().to_numpy() / 3600
        assert np.ptp(held) > 1
        np.testing.assert_allclose(held[1:] - held[0], net[:-1], atol=1e-8)
        pipes = zip(["discharge", "underflow"], lags, strict=True)
        sent = sum(run[f"{p}_{part}"].iloc[3600 - int(60 * lag) : 3600].sum() for p, lag in pipes)
        assert run[f"transit_{part}"].iloc[-1] == pytest.approx(sent / 3600, abs=1e-8)


def test_the_steady_state_obeys_the_printed_equations():
    plant = circuit()
    x, log_size = plant.nominal, np.log10(plant.sizes)[:, None]
    wet = x["pumped_water"] / (x["pumped_water"] + x["pumped_ore"])
    a1, a0, b1, b0 = plant.cyclone.T
    p = 1 / (1 + np.exp((a1 * wet + a0) * log_size + b1 * wet + b0))
    d = np.interp(log_size[:, 0], [0, 1], [20, 0])
    for j in range(2):
        k = plant.breakage[:, j]
        A = np.diag(np.append(k, 0) + d * p[:, j]) - np.diag(k, -1)
        expected = np.linalg.solve(A, 500 * plant.feed[:, j])
        np.testing.assert_allclose(plant.by_class("mill")[j + 1], expected)
    assert x[["product_ore", "product_water", "level"]].tolist() == pytest.approx([500, 360, 4])
    assert x["underflow_water"] == pytest.approx(0.05 * x["underflow_ore"])


def test_a_long_run_ends_at_the_solved_steady_state():
    plant, changes = circuit(), {"fresh_ore": 600.0, "diluting_water": 150.0, "setpoint": 3.0}
    end = plant.simulate(pd.DataFrame(changes, [0.0, 2000.0])).iloc[-1]
    np.testing.assert_allclose(end, plant.replace(**changes).nominal, rtol=1e-7, atol=1e-9)


def test_the_coarsest_class_is_a_first_order_lag():
    plant = circuit(m=1)
    k = plant.breakage[0, 0]
    expected = [plant.feed[0, 0] / k, 60 / k]
    assert plant.step_test(100).iloc[0].tolist() == pytest.approx(expected, rel=0.005)


def test_the_discharge_reaches_the_sump_after_its_lag():
    run = circuit().simulate(pd.DataFrame({"fresh_water": 400.0}, SECONDS[:60]))
    moved = (run["sump_water"] - run["sump_water"].iloc[0]).abs().to_numpy() > 1e-9
    assert moved.argmax() == 30 + 2  # one step into the mill, and one into the sump


def test_the_sampling_interval_does_not_matter():
    uneven = np.r_[np.arange(0, 10, 0.013), 10]
    ends = [circuit().simulate(pd.DataFrame({"fresh_ore": 600}, t)) for t in ([0, 10], uneven)]
    np.testing.assert_allclose(ends[0].iloc[-1], ends[1].iloc[-1])


def test_nothing_goes_negative_when_the_feed_stops():
    off = dict.fromkeys(["fresh_ore", "fresh_water", "diluting_water"], 0.0)
    run = circuit(gain=5).simulate(pd.DataFrame(off, np.arange(300.0)))
    assert run["level"].min() < 0.1 and run.min().min() > -1e-9


def test_calibration_recovers_a_known_circuit_despite_a_gap():
    true = circuit(n=4, m=1)
    measured = true.step_test(100)
    measured.iloc[-1, 1] = np.nan
    guess = true.replace(feed=np.full((4, 1), 0.25), breakage=np.full((3, 1), 10.0))
    fitted = guess.calibrate(measured, 100, gain_error=1e-5, time_error=1e-3)
    np.testing.assert_allclose(fitted.feed, true.feed, rtol=0.02)
    np.testing.assert_allclose(fitted.breakage, true.breakage, rtol=0.02)


def test_it_survives_pickling_and_runs_in_a_closed_loop():
    plant = pickle.loads(pickle.dumps(circuit()))
    target = plant.nominal["mill_ore"]
    loop = ddr.ClosedLoop(
        plant,
        [ddr.PI("mill_ore", "fresh_ore", gain=5.0, integral_time=20.0)],
        dt=1.0,
        duration=600.0,
        disturbances={"friability": {10.0: 0.8}},
    )
    end = loop.run(seed=0).true.iloc[-1]
    assert end["mill_ore"] == pytest.approx(target, rel=1e-3) and end["fresh_ore"] < 480


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"feed": np.ones((5, 2))}, "add up to 1"),
        ({"breakage": np.ones((5, 2))}, r"breakage must have the shape \(4, 2\)"),
        ({"breakage": np.full((4, 2), 1e4)}, "too fast"),
        ({"sizes": [1, 2, 3, 4, 5]}, "coarsest to the finest"),
        ({"grate": 0.5}, "grate must be larger"),
        ({"recycle_lag": -1}, "recycle_lag must be zero or positive"),
        ({"density": np.nan}, "density must be finite"),
        ({"grates": 12}, "Did you mean 'grate'"),
    ],
)
def test_bad_parameters_are_named(changes, message):
    with pytest.raises(ValueError, match=message):
        circuit().replace(**changes)


def test_bad_step_tests_are_named():
    plant = circuit()
    with pytest.raises(ValueError, match="step must not be zero"):
        plant.step_test(0)
    with pytest.raises(ValueError, match="a row for each of 5 sizes"):
        plant.calibrate(plant.step_test(50)[:3], 50)
    with pytest.raises(ValueError, match="parameter in also"):
        plant.calibrate(plant.step_test(50), 50, also=["density"])
