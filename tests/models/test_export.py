"""`to_control`, against each model's own simulation."""

import control
import numpy as np
import pandas as pd
import pytest

import ddrlib as ddr


def respond(system, inputs, x0=0, **options):
    """python-control's response, as a table."""
    t, u = inputs.index.to_numpy(float), inputs[system.input_labels].to_numpy().T
    if system.isctime():
        options["solve_ivp_kwargs"] = {"method": "LSODA", "rtol": 1e-9, "atol": 1e-11}
    y = control.input_output_response(system, t, u, x0, squeeze=False, **options).outputs
    return pd.DataFrame(y.T, inputs.index, system.output_labels)


def held(plant, t, **changes):
    return pd.DataFrame(dict(plant.nominal[list(plant.inputs)]), t) + pd.Series(changes).reindex(
        list(plant.inputs), fill_value=0
    )


def test_an_ode_model_keeps_its_parameters_outputs_and_algebraic_variables():
    model = ddr.OdeModel(
        lambda x, u, p: u[0] - x[1],
        ["level"],
        ["FI.PV"],
        {"valve": 0.5},
        algebraic={"out": 1.0},
        equalities=lambda x, u, p: x[1] ** 2 - p[0] * x[0],
        outputs=["net"],
        output=lambda x, u, p: u[0] - x[1],
    )
    inputs, changed = pd.DataFrame({"FI.PV": [2.0] * 10}), {"valve": 0.8}
    own = model.simulate(inputs, {"level": 1.0}, parameters=changed)
    theirs = respond(ddr.to_control(model), inputs.set_axis(["FI_PV"], axis=1), 1.0, params=changed)
    np.testing.assert_allclose(theirs, own[["level", "out", "net"]], 1e-6)


def test_the_reactor_comes_to_the_same_steady_state(cstr):
    found = control.find_operating_point(ddr.to_control(cstr), [0.15, 4.6], [6.5, 3.5])
    own = cstr.steady_state({"A0": 6.5, "T0": 3.5}, {"A": 0.15, "T": 4.6})
    np.testing.assert_allclose(found.states, own, 1e-6)


@pytest.mark.parametrize("build", [ddr.plants.cylindrical_tank, ddr.plants.spherical_tank])
def test_a_tank_starts_from_its_nominal_point(build):
    plant = build()
    system, inputs = ddr.to_control(plant), held(plant, np.arange(20.0), F_i=0.5)
    theirs = respond(system, inputs, system.operating_point.states)
    np.testing.assert_allclose(theirs["H"], plant.simulate(inputs)["H"], 1e-7)


@pytest.mark.parametrize("options", [{}, {"pressure_lag": 1, "orifice": 0.5}])
def test_the_column_is_simulated_and_linearised(options):
    plant = ddr.plants.column(**options)
    system, t = ddr.to_control(plant), np.arange(0, 20.1, 0.5)
    outputs, point = list(plant.outputs), system.operating_point

    def assert_close(theirs, inputs, share):
        fine = inputs.reindex(np.arange(12001) / 600, method="ffill")  # for short steps of Euler's
        own = (plant.simulate(fine) - plant.nominal).loc[t, outputs]
        assert ((theirs - own).abs().max() <= share * own.abs().max() + 1e-12).all()

    inputs = held(plant, t, Q=100.0, R=2.0, z=0.01)
    assert_close(respond(system, inputs, point.states) - plant.nominal[outputs], inputs, 0.002)
    linear = control.linearize(system, point, copy_names=True)
    step = control.step_response(linear, t).outputs[:, linear.find_input("Q")]
    assert_close(pd.DataFrame(step.T, t, outputs), held(plant, t, Q=1.0), 0.01)


@pytest.mark.parametrize("lag", [0.0, 0.5])
def test_the_grinding_circuit_keeps_its_transport_lags(lag):
    feed = [[0.5, 0.5], [0, 0]]
    plant = ddr.plants.GrindingCircuit([30, 1], feed, [[10, 10]], density=2.7, discharge_lag=lag)
    system, inputs = ddr.to_control(plant), held(plant, np.arange(240) / 60, fresh_ore=50.0)
    theirs = respond(system, inputs, system.operating_point.states)
    np.testing.assert_allclose(theirs, plant.simulate(inputs)[list(plant.outputs)], 1e-9, 1e-9)


def test_dead_time_is_refused_unless_the_model_is_sampled_or_approximated():
    fccu, inputs = ddr.plants.fccu(), pd.DataFrame({"Tf": [1.0] * 80, "Ff": -2.0})
    with pytest.raises(ValueError, match="no dead time, and 'Tf' takes 12 to reach 'Treg1'"):
        ddr.to_control(fccu)
    for model, dt in [(fccu, 1.0), (fccu.pade(2), None)]:
        theirs = respond(ddr.to_control(model, dt), inputs)
        np.testing.assert_allclose(theirs, model.simulate(inputs)[list(fccu.outputs)], atol=1e-7)


def test_a_networks_junctions_fix_some_streams():
    network = ddr.Network(
        {
            "splitter": {"in": ["feed"], "out": ["left", "right"]},
            "tank": {"in": ["right"], "out": ["drain"], "holdup": "level", "area": 2.0},
            "mixer": {"in": ["left", "drain"], "out": ["product"]},
        }
    )
    inputs = pd.DataFrame({"feed": [10.0] * 4, "left": 3.0, "drain": 6.0})
    theirs = respond(ddr.to_control(network), inputs)
    assert theirs.iloc[-1].to_dict() == pytest.approx({"level": 1.5, "right": 7, "product": 9})
    with pytest.raises(ValueError, match="no tanks"):
        ddr.to_control(network.without_holdups())


def test_linear_predictors_become_a_state_space_in_deviations():
    nominal, models = ddr.plants.column().nominal, ddr.plants.column_predictors()
    system = ddr.to_control(models)
    moves = pd.DataFrame(np.random.default_rng(0).normal(size=(40, 5)), columns=system.input_labels)
    moves[:10] = 0.0
    data = moves.reindex(columns=nominal.index, fill_value=0.0) + nominal
    own = pd.concat([model.simulate(data) for model in models.values()], axis=1)
    assert isinstance(system, control.StateSpace)
    np.testing.assert_allclose(respond(system, moves), own - nominal[list(own)], atol=1e-10)


def test_any_other_predictor_becomes_a_discrete_nlsys():
    lags = {"y": [1, 2], "u": [3]}
    model = ddr.Predictor(lambda x, u, p: np.tanh(x[0]) - 0.3 * x[1] + u[0], ["y"], lags, dt=2.0)
    data = pd.DataFrame({"y": 1.0, "u": np.sin(np.arange(20))}, 2.0 * np.arange(20))
    system = ddr.to_control(model)
    assert (system.state_labels, system.dt) == (["y", "y[t-1]", "u[t-1]", "u[t-2]"], 2.0)
    theirs = respond(system, data.iloc[2:], [1, 1, np.sin(1), 0])
    np.testing.assert_allclose(theirs, model.simulate(data).iloc[2:])


def test_anything_else_is_refused(cstr):
    with pytest.raises(TypeError, match="not str"):
        ddr.to_control("column")
    with pytest.raises(ValueError, match="dt is for a TransferModel"):
        ddr.to_control(cstr, dt=1.0)
