"""A change of unit or of origin, in a variable or in time, changes nothing else."""

import itertools

import control
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ddrlib as ddr
from ddrlib.models.state_space import NoiseStates, realise
from ddrlib.models.transfer import Channel

UNITS = [1e-9, 1.0, 1e9]
# A variable's unit and offset.
FRAMES = [(1.0, 0.0), (1e-9, 0.0), (1e9, 0.0), (1.0, 1e9)]
T = np.arange(40.0)
STEPS = np.repeat(np.random.default_rng(0).normal(size=8), 5)
CHANNELS = {
    "lag": ([2.0], [5.0, 1.0]),
    "lead and lag": ([3.0, 1.0], [5.0, 1.0]),
    "inverse response": ([-4.0, 1.0], [30.0, 31.0, 10.0, 1.0]),
    "integrator and lag": ([0.5], [3.0, 1.0, 0.0]),
}


def in_units(name, gain, time):
    num, den = (np.array(c) * time ** np.arange(len(c))[::-1] for c in CHANNELS[name])
    return control.tf(gain * num, den)


def response(system, time=1.0, order=None):
    model = ddr.TransferModel({("y", "u"): (system, 2.5 * time)})
    model = model.pade(order) if order else model
    simulated = model.simulate(pd.DataFrame({"u": STEPS}, T * time))["y"].to_numpy()
    sampled = model.discretize(time)
    return np.array([simulated, control.forced_response(sampled, U=STEPS).outputs])


@pytest.mark.parametrize("name", CHANNELS)
@pytest.mark.parametrize("gain", [1e-18, 1.0, 1e18])
@pytest.mark.parametrize("time", UNITS)
def test_a_transfer_function_and_its_pade_approximation(name, gain, time):
    for order in (None, 4):
        expected = response(in_units(name, 1.0, 1.0), order=order)[0]
        found = response(in_units(name, gain, time), time, order)
        assert_allclose(found / gain, [expected, expected], atol=1e-10)


@pytest.mark.parametrize("name", CHANNELS)
@pytest.mark.parametrize("time", UNITS)
def test_a_channels_states_keep_the_size_of_its_output(name, time):
    plain, scaled = (Channel.realise(in_units(name, 1.0, unit), 0.0) for unit in (1.0, time))
    assert_allclose(scaled.A * time, plain.A)
    assert_allclose(scaled.b * time, plain.b)


@pytest.mark.parametrize("name", CHANNELS)
@pytest.mark.parametrize("gain", [1e-18, 1.0, 1e18])
@pytest.mark.parametrize("time", UNITS)
def test_a_state_space_channel(name, gain, time):
    plain = control.ss(in_units(name, 1.0, 1.0))
    system = control.ss(plain.A / time, plain.B / time, gain * plain.C, gain * plain.D)
    assert_allclose(response(system, time) / gain, response(in_units(name, 1.0, 1.0)), atol=1e-10)


def test_a_pure_dead_time_in_unix_seconds():
    model = ddr.TransferModel({("y", "u"): (control.tf([1.0], [1.0]), 0.3)})
    found = model.simulate(pd.DataFrame({"u": T}, 1.7e9 + 0.1 * T))["y"]
    assert_allclose(found, np.maximum(T - 3, 0))


def test_a_model_file_keeps_tiny_coefficients(tmp_path):
    system = in_units("inverse response", 1e-18 / 3, 1e-9)
    model = ddr.TransferModel({("y", "u"): (system, 1e-9 / 3)}, {"u": 1e9 + 1 / 3})
    ddr.ModelFile(model, {"y": 1e-19}).save(tmp_path / "model.toml")
    loaded = ddr.load_model(tmp_path / "model.toml").model
    assert_allclose(loaded.channels["y", "u"][0].num[0][0], system.num[0][0], rtol=0)
    assert loaded.operating_point == model.operating_point


def test_sampling_a_state_space_model():
    for seed in range(300):
        rng = np.random.default_rng(seed)
        A = rng.normal(size=(4, 4)) * (rng.random((4, 4)) < 0.4) - 2 * np.eye(4)
        B, x, u = rng.normal(size=(4, 2)), rng.choice(UNITS, (4, 1)), rng.choice(UNITS, 2)
        expected = control.ss(A, B, np.eye(4), 0).sample(0.7)
        found = realise(control.ss(x * A / x.T, x * B / u, np.eye(4), 0), 0.7)
        assert_allclose(found.A / x * x.T, expected.A, atol=1e-12)
        assert_allclose(found.B[:, :2] / x * u, expected.B, atol=1e-12)


@pytest.mark.parametrize("count", [3, 6])  # SciPy changes its method at ten states
def test_the_stationary_covariance_of_correlated_noise(count):
    names, unit = list("abcdef")[:count], np.resize(UNITS, count)
    V, phi = np.eye(count) + 0.5, {y: np.array([0.1 * j, -0.3]) for j, y in enumerate(names)}
    found = NoiseStates(names, V * np.outer(unit, unit), phi, "exact").P0
    unit = np.repeat(unit, 2)
    expected = NoiseStates(names, V, phi, "exact").P0
    assert_allclose(found / np.outer(unit, unit), expected, atol=1e-12)


@pytest.mark.parametrize("time", UNITS)
def test_ziegler_nichols(time):
    plain, scaled = (
        ddr.ziegler_nichols(in_units("inverse response", g, t), t, method="ultimate_gain")
        for g, t in ((1.0, 1.0), (1e-18, time))
    )
    assert_allclose([scaled[0] * 1e-18, scaled[1] / time], plain)


@pytest.mark.parametrize("what", ["u", "y", "t"])
@pytest.mark.parametrize(("unit", "offset"), FRAMES[1:])
def test_identification(what, unit, offset):
    def fitted(data):
        test = data.set_index("t")
        return ddr.identify(test, ["u"], ["y"], form="second_order").simulate(test)["y"].to_numpy()

    data = pd.DataFrame({"t": T, "u": STEPS - STEPS[0]})
    true = ddr.TransferModel({("y", "u"): (control.tf([1.0, 2.0], [9.0, 3.0, 1.0]), 1.5)})
    data["y"] = true.simulate(data)["y"] + np.random.default_rng(1).normal(0, 0.05, len(T))
    found = fitted(data.assign(**{what: data[what] * unit + offset}))
    assert_allclose((found - offset) / unit if what == "y" else found, fitted(data), atol=1e-5)


def two_lags(x, u, p):
    """A slow state, and a quick one in the unit p[0] with the offset p[1]."""
    return (-1e-3 * x[0], 3 * (p[0] * u[0] - (x[1] - p[1])))


@pytest.mark.parametrize(("unit", "offset"), [*FRAMES, (1e-18, 0.0)])
@pytest.mark.parametrize("other", UNITS)
def test_a_simulated_state_is_accurate_whatever_the_others_size(unit, offset, other):
    model = ddr.OdeModel(two_lags, ["slow", "x"], ["u"], {"unit": unit, "offset": offset})
    inputs, start = pd.DataFrame({"u": STEPS}, T), {"slow": other, "x": offset, "u": 0.0}
    lag = ddr.TransferModel({("x", "u"): control.tf([3.0], [1.0, 3.0])})
    for path in (model.simulate(inputs, start), ddr.Plant(model, start).simulate(inputs)):
        assert_allclose((path["x"] - offset) / unit, lag.simulate(inputs)["x"], atol=3e-6)


def test_a_state_that_decays_by_many_decades_and_grows_again():
    model = ddr.OdeModel(lambda x, u, p: u * x, ["x"], ["rate"])
    inputs = pd.DataFrame({"rate": np.where(T < 20, -2.0, 2.0)}, T)
    expected = np.exp(2 * np.abs(T - 20) - 40)
    assert_allclose(model.simulate(inputs, {"x": 1.0})["x"], expected, rtol=1e-4)


def test_growth_at_the_rate_that_hides_the_error_of_a_step():
    path = ddr.OdeModel(lambda x, u, p: 2 * x, ["x"]).simulate(pd.DataFrame(index=T[:3]), {"x": 1})
    assert_allclose(path["x"], np.exp(2 * T[:3]))


def test_a_state_that_is_only_rounding_does_not_stop_a_simulation():
    def rates(x, u, p):
        return (-x[0], 0.1 * x[0] + 0.2 * x[0] - 0.3 * x[0])

    path = ddr.OdeModel(rates, ["x", "lost"]).simulate(pd.DataFrame(index=T), {"x": 1, "lost": 0})
    assert_allclose(path, np.c_[np.exp(-T), 0 * T], atol=1e-8)


def reactor(x, u, p):
    """The states have the units p[:2] and the offsets p[2:4], and time has the unit p[4]."""
    c, heat = (x[0] - p[2]) / p[0], (x[1] - p[3]) / p[1]
    rate = c * np.exp(heat - 1)
    return ((2 - c - rate) * p[0] / p[4], (3 * rate - 3 * heat**3) * p[1] / p[4])


@pytest.mark.parametrize("first", FRAMES)
@pytest.mark.parametrize("second", FRAMES)
@pytest.mark.parametrize("time", UNITS)
@pytest.mark.parametrize("guess", [(0.6, 1.5), (0.0, 0.7)])
def test_a_steady_state(first, second, time, guess):
    unit, offset = np.transpose([first, second])
    parameters = dict(zip("abdef", [*unit, *offset, time], strict=True))
    model = ddr.OdeModel(reactor, ["c", "heat"], parameters=parameters)
    found = model.steady_state({}, dict(zip(model.states, guess * unit + offset, strict=True)))
    assert_allclose((found - offset) / unit, 1.0, atol=1e-6)


@pytest.mark.parametrize(("unit", "offset"), FRAMES)
def test_no_steady_state_is_an_error(unit, offset):
    model = ddr.OdeModel(lambda x, u, p: (unit + (x[0] - offset) ** 2 / unit,), ["x"])
    with pytest.raises(RuntimeError, match="no steady state"):
        model.steady_state({}, {"x": offset + unit})


def test_a_steady_state_at_zero_or_among_many():
    assert abs(ddr.OdeModel(lambda x, u, p: -np.sin(x), ["x"]).steady_state({}, {"x": 1}).x) < 1e-12
    closed = ddr.OdeModel(lambda x, u, p: (x[1] - 2 * x[0], 2 * x[0] - x[1]), ["a", "b"])
    found = closed.steady_state({}, {"a": 1.0, "b": 1.0})
    assert_allclose(found["b"], 2 * found["a"])


def outflow(x, u, p):
    return (-(x[1] - p[1]) / p[0],)


def valve(x, u, p):
    """Both algebraic variables equal the state. The first has a unit and an offset."""
    a, b = (x[1] - p[1]) / p[0], x[2] / p[2]
    return (p[3] * (a - b), np.exp(a) + b - np.exp(x[0]) - x[0])


@pytest.mark.parametrize(("unit", "offset"), FRAMES)
@pytest.mark.parametrize("guess", [0.0, 0.5])
def test_algebraic_variables(unit, offset, guess):
    model = ddr.OdeModel(
        outflow,
        ["h"],
        parameters={"unit": unit, "offset": offset, "other": 1.0, "weight": 1.0},
        algebraic={"a": offset + guess * unit, "b": guess},
        equalities=valve,
    )
    for other, weight in itertools.product(UNITS, [1e-18, 1e18]):
        start, parameters = {"h": 1.0, "b": guess * other}, {"other": other, "weight": weight}
        path = model.simulate(pd.DataFrame(index=T[:5]), start, parameters=parameters)
        found = (path - [0, offset, 0]) / [1, unit, other]
        assert_allclose(found, np.exp(-T[:5, None]) * np.ones(3), atol=1e-6 if offset else 1e-8)
