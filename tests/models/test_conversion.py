"""python-control's systems in the estimators, against the same models written natively.

All data are synthetic.
"""

import warnings

import control
import numpy as np
import pandas as pd
import pytest

import ddrlib as ddr
from ddrlib.models.conversion import own_model, own_ode, state_space_of
from tests.helpers import assert_step_equals_run

FEED = pd.DataFrame({"feed": 1.0 + 0.5 * (np.arange(24) >= 8)})
NAMES = {"states": ["upper", "lower"], "inputs": "feed"}
TANKS = ddr.OdeModel(
    lambda x, u, p: (u[0] - p[0] * np.sqrt(x[0]), (p[0] * np.sqrt(x[0]) - 0.4 * x[1]) / 2),
    ["upper", "lower"],
    ["feed"],
    {"valve": 0.6},
    outputs=["outflow"],
    output=lambda x, u, p: 0.4 * x[1] + 0.1 * u[0],
)
MIMO = control.tf(
    [[[2.0], [1.0, 3.0]], [[0.0], [-1.0]]],
    [[[5.0, 1.0], [8.0, 6.0, 1.0]], [[1.0], [4.0, 1.0]]],
    inputs=["u", "v"],
    outputs=["y", "z"],
)
SAMPLED = control.tf([0.3, 0.1], [1.0, -1.1, 0.3], 1.0, inputs="feed", outputs="y")
STEPS = pd.DataFrame({"u": 1.0 * (np.arange(30) > 2), "v": -1.0 * (np.arange(30) > 12)})


@pytest.fixture(autouse=True)
def uncompiled(monkeypatch):
    monkeypatch.setenv("NUMBA_DISABLE_JIT", "1")


def update(t, x, u, params):
    between = params["valve"] * np.sqrt(x[0])
    rates = np.zeros(params["count"])
    rates[0] = u[0] - between
    rates[1] = (between - params.get("drain", 0.4) * x[1]) / params["areas"][1]
    return rates


def tanks():
    return control.nlsys(
        update,
        lambda t, x, u, params: [x[1], 0.4 * x[1] + 0.1 * u[0]],
        outputs=["lower", "outflow"],
        params={"valve": 0.6, "areas": np.array([1.0, 2.0]), "count": 2, "tag": "T-101"},
        **NAMES,
    )


def joined_tanks():
    upper = control.nlsys(
        lambda t, x, u, params: u[0] - params["valve"] * np.sqrt(x[0]),
        lambda t, x, u, params: params["valve"] * np.sqrt(x[0]),
        states=1,
        inputs="feed",
        outputs="between",
        params={"valve": 0.6},
    )
    signals = {"inputs": ["between", "feed"], "outputs": "outflow"}
    lower = control.ss([[-0.2]], [[0.5, 0]], [[0.4]], [[0, 0.1]], **signals)
    return control.interconnect([upper, lower], outputs="outflow", **NAMES)


def assert_same(ours, native, tolerance=1e-6):
    for table in ("estimate", "sd", "parameters"):
        expected = getattr(native, table)
        np.testing.assert_allclose(
            getattr(ours, table)[expected.columns], expected, tolerance, 1e-9
        )


@pytest.mark.parametrize("system", [tanks, joined_tanks])
@pytest.mark.parametrize("method", [ddr.NDDR, lambda *a, **k: ddr.ExtendedKalman(*a, {}, **k)])
def test_an_nlsys_gives_the_numbers_of_the_same_ode_model(system, method):
    sigma, start = {"upper": 0.02, "outflow": 0.02, "feed": 0.1}, {"upper": 2.0, "lower": 3.0}
    true = TANKS.simulate(FEED[:6], start, parameters={"valve": 0.7})
    data, options = ddr.add_noise(true, sigma, seed=0), {"estimate": ["valve"], "initial": start}
    ours, native = (method(model, sigma, **options).run(data) for model in (system(), TANKS))
    assert list(ours.estimate) == ["upper", "lower", "outflow", "feed"]
    assert_same(ours, native, 1e-4)


def without_source():
    space = {}
    exec("f = lambda t, x, u, params: params.get('a', 1) * x[0] + params.get('b', 3.0)", space)
    return space["f"]


PAIR = lambda t, x, u, p: p["a"] * x[0] - 3.0, lambda t, x, u, p: p["a"] * x[0] + 3.0  # fmt: skip


@pytest.mark.parametrize(
    ("function", "params"),
    [
        (
            lambda t, x, u, p: [p["a"] * x[0] + p["b"][1] + p.get("c", 0)],
            {"a": 2, "b": np.r_[0, 3.0]},
        ),
        (PAIR[1], {"a": 2.0}),
        (without_source(), {"a": 2.0}),
    ],
)
def test_numba_compiles_a_function_that_looks_up_its_params(function, params, monkeypatch):
    monkeypatch.delenv("NUMBA_DISABLE_JIT")
    model = own_model(control.nlsys(function, states=1, inputs=0, params=params))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        path = model.simulate(pd.DataFrame(index=[0, 0.1]), {"x[0]": 5.0}, parameters={"a": -3.0})
    assert path["x[0]"].iloc[-1] == pytest.approx(1 + 4 * np.exp(-0.3))


def test_default_names_serve_and_outputs_may_rename_the_states():
    system = control.nlsys(lambda t, x, u, params: u - x, states=1, inputs=1, outputs="h")
    data = pd.DataFrame({"h": 1 - np.exp(-np.arange(5.0)), "u[0]": 1.0})
    result = ddr.ExtendedKalman(system, {"h": 0.1}, {"x[0]": 0.01}).run(data)
    np.testing.assert_allclose(result.estimate["x[0]"], data["h"], atol=1e-4)
    assert (own_ode(system).states, own_ode(system).outputs) == (("h",), ())


@pytest.mark.parametrize("dt", [0, 2.0, True])
def test_the_extended_filter_and_smoother_on_a_state_space_equal_the_linear_ones(dt):
    C, D = [[1, 1], [0, 1]], [[0.5], [0]]
    system = control.ss([[-0.2, 0], [0.2, -0.1]], [[1], [0]], C, D, outputs=["y", "lower"], **NAMES)
    system = control.ss(system.sample(2.0), dt=dt) if dt else system
    data = FEED.assign(y=np.random.default_rng(0).normal(9, 1, 24)).set_axis(FEED.index * 2.0)
    data, sigma, drift = data.drop([10.0, 12.0]) if dt else data, {"y": 0.3}, {"upper": 0.1 * dt}
    ours, linear = ddr.ExtendedKalman(system, sigma, drift), ddr.Kalman(system, sigma, drift, dt=2)
    assert_same(ours.run(data), linear.run(data), 1e-3)
    assert_same(ours.smooth(data), linear.smooth(data), 1e-3)
    assert_step_equals_run(ours, data)


def test_a_discrete_nlsys_has_its_parameter_estimated_through_its_output():
    system = control.nlsys(
        lambda t, x, u, params: x + params["r"] * x * (1 - x / 10),
        lambda t, x, u, params: np.log(x),
        states="n",
        inputs=0,
        outputs="log",
        params={"r": 0.2},
        dt=0.5,
    )
    t = np.arange(30) / 2
    true = control.input_output_response(system, t, 0, [0.5], params={"r": 0.3}, squeeze=False)
    data = ddr.add_noise(pd.DataFrame({"log": true.outputs[0]}, t), {"log": 0.02}, seed=0)
    result = ddr.ExtendedKalman(system, {"log": 0.02}, {}, estimate=["r"]).smooth(data)
    assert abs(result.latest["r"] - 0.3) < 3 * result.parameter_sd["r"].iloc[-1] < 0.01
    assert (np.abs(result.estimate["n"] - true.states[0]) < 3 * result.sd["n"]).all()


def test_a_matrix_of_transfer_functions_needs_no_slycot():
    native = ddr.TransferModel(
        {("y", "u"): MIMO[0, 0], ("y", "v"): MIMO[0, 1], ("z", "v"): MIMO[1, 1]}
    )
    true, sigma = native.simulate(STEPS), {"y": 0.05, "z": 0.05}
    data = ddr.add_noise(true, sigma, seed=0)
    for build in (lambda m: ddr.NDDR(m, sigma), lambda m: ddr.Kalman(m, sigma, {"y": 0.01}, dt=1)):
        assert_same(build(MIMO).run(data[:14]), build(native).run(data[:14]))
    result = ddr.ExtendedKalman(MIMO, sigma, {"y": 0.01}).run(true)
    np.testing.assert_allclose(result.estimate[true.columns], true, atol=1e-3)


@pytest.mark.parametrize("dt", [0, 0.5])
def test_a_realisation_has_the_same_frequency_response(dt):
    num = [[[1e-9, 2e-9], [0.0], [1e-9]], [[3.0], [1.0, 0, 2], [4.0]], [[2.0], [0.0], [0.0]]]
    den = [[[2, 1], [1], [4, 2]], [[1], [1, 0.3, 0], [1, 0]], [[1], [1], [1]]]
    system = control.tf(num, den, dt)
    np.testing.assert_allclose(state_space_of(system)(0.3 + 2j), system(0.3 + 2j), 1e-10, 1e-25)


def test_a_discrete_transfer_function_is_its_difference_equation():
    native = ddr.LinearPredictor("y", {"y": [1.1, -0.3], "feed": [0.3, 0.1]})
    true = FEED.assign(y=control.forced_response(SAMPLED, U=FEED["feed"] - 1).outputs) - [1, 0]
    data, sigma = ddr.add_noise(true, {"y": 0.05}, seed=0), {"y": 0.05}
    for build in (
        lambda m: ddr.PredictorCorrector(m, sigma, {"y": 0.02}),
        lambda m: ddr.BiasWindow(m, sigma, {"y": 0.02}, ["y"], window=6),
    ):
        assert_same(build(SAMPLED).run(data), build(native).run(data))
    assert ddr.tune_gain(SAMPLED, data).values == pytest.approx(ddr.tune_gain(native, data).values)
    for method in (ddr.Kalman, ddr.ExtendedKalman):
        estimate = method(SAMPLED, sigma, {"y": 0.01}).run(true).estimate
        np.testing.assert_allclose(estimate["y"], true["y"], atol=1e-6)


@pytest.mark.parametrize("as_kind", [control.ss, control.nlsys])
def test_a_discrete_system_predicts_its_states(as_kind):
    system = as_kind(control.ss(0.8, 0.5, 1, 0, 1.0, inputs="feed", outputs="y"), dt=1.0)
    native = ddr.LinearPredictor("y", {"y": [0.8], "feed": [0.5]})
    data = FEED.assign(y=np.random.default_rng(0).normal(3, 1, 24))
    ours, own = (ddr.PredictorCorrector(m, {"y": 1}, {"y": 0.5}) for m in (system, native))
    assert_same(ours.run(data), own.run(data))


def nlsys(rate=lambda t, x, u, params: -x, output=None, **options):
    return control.nlsys(rate, output, **{"states": "y", "inputs": "u"} | options)


def nddr(system):
    return ddr.NDDR(system, {"y": 1.0})


def corrector(system):
    return ddr.PredictorCorrector(system, gain={"y": 0.5})


@pytest.mark.parametrize(
    ("method", "system", "words"),
    [
        (nddr, nlsys(lambda t, x, u, params: -x + (t > 1e9)), "use the time t"),
        (nddr, nlsys(lambda t, x, u, params: np.sin(t)), "use the time t"),
        (nddr, nlsys(lambda t, x, u, params: np.interp(t, [0, 1], [0, 1])), "use the time t"),
        (nddr, nlsys(output=lambda t, x, u, params: x * t, outputs="z"), "use the time t"),
        (nddr, nlsys(lambda t, x, u, params: params["k"]), "needs 'k' in the system's params"),
        (nddr, nlsys(output=lambda t, x, u, p: np.minimum(x, 900), outputs="y"), "something else"),
        (nddr, nlsys(output=lambda t, x, u, p: x, outputs="u"), "name of an input"),
        (nddr, nlsys(output=lambda t, x, u, p: x, outputs=2), "2 outputs, and its function"),
        (nddr, nlsys(states=None), "no states"),
        (nddr, nlsys(states=["y", "y"]), "same name"),
        (nddr, SAMPLED, "in discrete time; ExtendedKalman"),
        (nddr, control.frd([1, 2], [1, 2]), "no equations in time"),
        (nddr, control.tf([1, 0], [1]), "improper"),
        (ddr.Kalman, nlsys(), "needs a linear model"),
        (ddr.Kalman, MIMO, "needs the sampling interval dt"),
        (corrector, MIMO, "in continuous time"),
        (corrector, control.tf([1, 0], [1, -0.5], 1), "within the same sample"),
        (corrector, control.ss(0.5, 1, 2, 0, 1), "states alone"),
        (lambda system: ddr.QuasiSteady(system, {"y": 1}, {"y": 1}, [1]), nlsys(), "residual"),
    ],
)
def test_what_makes_no_sense_is_refused_in_one_line(method, system, words):
    with pytest.raises((ValueError, TypeError), match=words) as error:
        method(system)
    assert "\n" not in str(error.value)


def test_incremental_takes_a_system_and_equations_like_the_same_ode_model():
    native = ddr.OdeModel(lambda x, u, p: u[0] - 0.5 * x[0], ["level"], ["feed"])
    system = control.ss(-0.5, 1, 1, 0, states="level", inputs="feed", outputs="level")
    equations = ddr.Equations(rates={"level": "feed - 0.5 * level"})
    true = native.simulate(pd.DataFrame({"feed": np.ones(6)}), {"level": 1.0})
    data = ddr.add_noise(true, {"level": 0.05}, seed=0)
    expected = ddr.Incremental(native, {"level": 0.05}).run(data).estimate
    for model in (system, equations, ddr.to_control(equations)):
        found = ddr.Incremental(model, {"level": 0.05}).run(data).estimate
        np.testing.assert_allclose(found[expected.columns], expected, rtol=1e-6)


@pytest.mark.parametrize("method", [ddr.NDDR, lambda *a: ddr.ExtendedKalman(*a, {})])
def test_the_parameters_of_equations_are_estimated(method):
    tank = ddr.Equations(rates={"level": "feed - valve * level"}, parameters={"valve": 0.4})
    true = tank.simulate(
        pd.DataFrame({"feed": np.ones(12)}), {"level": 1.0}, parameters={"valve": 0.5}
    )
    result = method(tank, {"level": 0.01}).run(ddr.add_noise(true, {"level": 0.01}, seed=0))
    assert result.latest["valve"] == pytest.approx(0.5, abs=0.01)
