"""Nonlinear steady-state problems, with no first guesses."""

import math
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, optimize

import ddrlib as ddr
from tests.estimators import flowsheets, textbook

SWARTZ, RAO, PAI = "swartz-heat-exchangers", "rao-flotation", "pai-fisher-nonlinear"
CELL = ddr.Network({"cell": {"in": ["F"], "out": ["C", "T"]}})
RECOVERY = {"recovery": "100 * C * C_Cu / (F * F_Cu)"}
FLOTATION = ddr.Equations(network=CELL, components=["Cu"], derived=RECOVERY)
ASSAYS = {"F_Cu": 2.0, "C_Cu": 25.0, "T_Cu": 0.2}


def solve(steady, readings):
    result = steady.run(pd.DataFrame([dict(readings)]))
    return result.estimate.iloc[0], result.sd.iloc[0], result.flags.iloc[0]


def shares(readings, share=0.02):
    return {tag: share * abs(value) for tag, value in readings.items()}


def slopes(f, x, steps):
    """Return central differences of a function that takes a column for each point."""
    x = np.asarray(x)[:, None]
    return np.atleast_2d(f(x + np.diag(steps)) - f(x - np.diag(steps))) / (2 * steps)


def misses_of(model):
    def misses(x):
        scope = model.scope(dict(zip(model.variables, x, strict=True)))
        return np.array([balance.evaluate(scope) for balance in model.balances.values()])

    return misses


def dense_tangent(model, x, sigma):
    """Return each variable's sd, NaN if it is free, and the directions that keep the equations."""
    size = np.abs(x.to_numpy())
    J = slopes(misses_of(model), x.to_numpy(), 1e-5 * size) * size
    N = pd.DataFrame(linalg.null_space(J / linalg.norm(J, axis=1)[:, None], 1e-7), x.index)
    whitened = N.mul(size, axis=0).loc[sigma.index].div(sigma, axis=0).to_numpy()
    gain = N @ linalg.pinv(whitened, rtol=1e-7)
    is_free = (gain @ whitened - N).abs().sum(axis=1) > 1e-5
    return (np.sqrt((gain**2).sum(axis=1)) * size).mask(is_free), whitened


@pytest.mark.parametrize("unit", [1.0, 1000.0])
@pytest.mark.parametrize("name", [SWARTZ, RAO, PAI])
def test_published_problems_from_a_model_file(real_data, tmp_path, name, unit):
    problem = textbook.load(real_data, name, unit)
    ddr.ModelFile(ddr.Equations(problem.equations), dict(problem.sigma)).save(tmp_path / "m.toml")
    result = ddr.reconcile(problem.readings.to_frame().T, tmp_path / "m.toml")
    found = result.estimate.iloc[0][problem.answer.index]
    assert_allclose(found, problem.answer, rtol=1e-4 if name == PAI else 1e-6)
    if name == SWARTZ:
        assert result.suspects[0][0] == "TA7"
        assert ddr.gross_errors(problem.estimator(), problem.readings).suspects == [("TA7",)]


@pytest.mark.parametrize("name", [SWARTZ, RAO, PAI])
def test_published_problems_without_each_meter(real_data, name):
    """The independent answer is SciPy's, which is given the full problem's solution to start."""
    problem, scaled = (textbook.load(real_data, name, unit) for unit in (1.0, 1000.0))
    model, steady, in_thousands = (
        ddr.Equations(problem.equations),
        *(each.estimator() for each in (problem, scaled)),
    )
    start, misses = problem.answer[list(model.variables)], misses_of(model)
    size = start.abs().to_numpy()
    noise = linalg.norm(slopes(misses, start.to_numpy(), 1e-5 * size) * size, axis=1)
    for tag in problem.readings.index:
        y, sigma = problem.readings.drop(tag), problem.sigma.drop(tag)
        read = start.index.get_indexer(y.index)

        def errors(w, y=y, sigma=sigma, read=read):
            x = (w.T * size).T
            meters = (x[read].T - y.to_numpy()) / sigma.to_numpy()
            return np.hstack([meters, 1e6 * misses(x).T / noise]).T

        def error_slopes(w, errors=errors):
            return slopes(errors, w, np.full(len(w), 1e-5))

        fit = optimize.least_squares(
            errors, start / size, error_slopes, method="lm", xtol=1e-12, ftol=1e-12
        )
        expected = pd.Series(fit.x * size, start.index)
        expected_sd = dense_tangent(model, expected, sigma)[0]
        estimate, sd, flags = solve(steady, problem.readings.drop(tag).reindex(problem.sigma.index))
        assert_allclose(estimate, expected.mask(expected_sd.isna()), rtol=2e-4, err_msg=tag)
        assert_allclose(sd / size, expected_sd / size, rtol=1e-2, atol=1e-6, err_msg=tag)
        assert ((flags == "unobservable") == expected_sd.isna()).all()
        other = solve(in_thousands, scaled.readings.drop(tag).reindex(problem.sigma.index))[0]
        assert_allclose(other / (scaled.answer / problem.answer)[other.index], estimate, rtol=1e-6)


def test_swartzs_missing_temperature_takes_the_root_among_the_others(real_data):
    problem = textbook.load(real_data, SWARTZ)
    estimate, sd, flags = solve(problem.estimator(), dict(problem.readings, TA7=np.nan))
    assert (round(estimate["TA7"], 1), flags["TA7"]) == (613.9, "missing") and sd["TA7"] < 3


def test_the_two_product_formula_needs_no_flow_at_all():
    def recovery(assays):
        f, c, t = assays
        return 100 * c * (f - t) / (f * (c - t))

    y, sigma = np.array(list(ASSAYS.values())), shares(ASSAYS)
    estimate, sd, flags = solve(ddr.SteadyState(FLOTATION, sigma), ASSAYS)
    gradient = slopes(recovery, y, 1e-6 * y)[0]
    assert_allclose(estimate["recovery"], recovery(y))
    assert_allclose(sd["recovery"], linalg.norm(gradient * list(sigma.values())), rtol=1e-6)
    assert list(flags[["F", "C", "T"]]) == ["unobservable"] * 3


def test_assays_that_check_each_other_do_not_shrink_unmetered_flows_to_nothing():
    model = ddr.Equations(network=CELL, components=["Cu", "Zn"], derived=RECOVERY)
    y = ASSAYS | {"F_Zn": 1.0, "C_Zn": 3.0, "T_Zn": 0.87}
    free = solve(ddr.SteadyState(model, shares(y)), y)
    fixed = solve(ddr.SteadyState(model, shares(y) | {"F": 0.0}), y | {"F": 100.0})
    tags = [*y, "recovery"]
    assert_allclose([free[0][tags], free[1][tags]], [fixed[0][tags], fixed[1][tags]], rtol=1e-6)
    assert free[0][["F", "C", "T"]].isna().all()


@pytest.mark.parametrize("seed", range(6))
def test_generated_flowsheets_agree_with_dense_algebra(seed):
    model, true, sigma = flowsheets.plant(25, seed, unmeasured=0.4, unassayed=0.15)
    y = ddr.add_noise(pd.DataFrame([true[sigma.index]]), sigma, seed).iloc[0]
    estimate, sd, _ = solve(ddr.SteadyState(model, sigma), y)
    assert (((estimate - true) / sd).abs().dropna() < 5).all() and estimate.count() > 90
    if estimate.notna().all():
        expected, whitened = dense_tangent(model, estimate, sigma)
        assert_allclose(sd, expected, rtol=1e-4)
        assert_allclose(whitened.T @ ((y - estimate[y.index]) / sigma), 0, atol=1e-3)
    else:
        assert sd[dense_tangent(model, true[estimate.index], sigma)[0].isna()].isna().all()


def test_a_splitters_equations_make_its_component_balance_redundant():
    alike = {"C": "C_Cu = F_Cu", "T": "T_Cu = F_Cu", "again": "2 * T_Cu = C_Cu + F_Cu"}
    model = ddr.Equations(alike, network=CELL, components=["Cu"])
    y = {"F": 103.0, "C": 60.0, "T": 40.0, "F_Cu": 2.0, "C_Cu": 2.2, "T_Cu": 2.4}
    steady = ddr.SteadyState(model, dict.fromkeys("FCT", 1.0) | dict.fromkeys(ASSAYS, 0.1))
    estimate, sd, _ = solve(steady, y)
    assert_allclose(estimate, [102, 61, 41, 2.2, 2.2, 2.2])
    assert_allclose(sd, [(2 / 3) ** 0.5] * 3 + [0.1 / 3**0.5] * 3, rtol=1e-6)
    assert ddr.gross_errors(steady, y).redundancy == 3


def test_a_slope_that_cancels_determines_nothing():
    model = ddr.Equations({"same": "T1 = T2", "heat": "Q = F * (T2 - T1)"})
    steady, y = ddr.SteadyState(model, {"T1": 1, "T2": 1, "Q": 5}), {"T1": 50, "T2": 51, "Q": 0}
    assert steady.classify(y)["F"] == "unobservable"
    assert_allclose(solve(steady, y)[0][["T1", "F"]], [50.5, np.nan])


@pytest.mark.parametrize("flow", [0.0, 1e-9, 0.3, -0.3])
@pytest.mark.parametrize("bounds", [None, {"F": (0, None)}])
def test_a_stream_that_may_be_still_has_no_temperature(flow, bounds):
    model = ddr.Equations({"heat": "Q = F * (T - 20)"}, derived={"ratio": "Q / F"})
    steady = ddr.SteadyState(model, {"Q": 10.0, "F": 1.0}, bounds=bounds)
    estimate, sd, flags = solve(steady, {"Q": 4.0, "F": flow})
    assert 0.2 < sd["F"] < 1.001
    assert list(flags[["T", "ratio"]]) == ["unobservable"] * 2 and abs(estimate["F"]) <= 0.31
    assert_allclose(solve(steady, {"Q": 400.0, "F": 10.0})[0][["T", "ratio"]], [60, 40])


def test_a_product_of_two_zeros_has_the_deviation_of_a_product():
    model = ddr.Equations({"line": "a = b"}, derived={"product": "a * c"})
    zeros = dict.fromkeys("abc", 0.0)
    estimate, sd, _ = solve(ddr.SteadyState(model, dict.fromkeys("abc", 2.0)), zeros)
    assert estimate["product"] == 0 and 0.5 < sd["product"] / (2**0.5 * 2) < 2


FUNCTIONS = {
    "numpy": lambda v: np.exp(v["a"]) - v["z"] * v["b"],
    "math": lambda v: math.exp(v["a"]) - v["z"] * v["b"],
    "branch": lambda v: [np.exp(v["a"]) - v["z"] * (v["b"] if v["b"] > 0 else 0.0)],
    "array": lambda v: np.exp(np.array([v["a"]], float)) - v["z"] * v["b"],
    "table": lambda v: np.exp(v["a"]) - np.interp(v["z"], [0, 100], [0, 100]) * v["b"],
    "hidden by fmax": lambda v: np.fmax(math.exp(v["a"]), 1e-9) - v["z"] * v["b"],
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_functions_that_cannot_take_symbols_give_the_same(name):
    sigma, y = {"a": 0.05, "b": 0.1, "z": 0.2}, {"a": 2.0, "b": 3.0, "z": 2.9}
    expected = solve(ddr.SteadyState(ddr.Equations({"e": "exp(a) = z * b"}), sigma), y)
    found = solve(ddr.SteadyState(None, sigma, equalities=FUNCTIONS[name]), y)
    for k in range(2):
        assert_allclose(found[k][list(y)], expected[k][list(y)], rtol=1e-5)


@pytest.mark.parametrize("name", [SWARTZ, RAO, PAI])
def test_published_problems_as_functions_that_cannot_be_traced(real_data, name):
    problem = textbook.load(real_data, name)
    model = ddr.Equations(problem.equations)

    def equalities(v):
        return misses_of(model)([float(v[tag]) for tag in model.variables])

    initial = {tag: 1.0 for tag in model.variables if tag not in problem.sigma}
    steady = ddr.SteadyState(None, problem.sigma, equalities=equalities, initial=initial)
    found = solve(steady, problem.readings)[0]
    assert_allclose(found[problem.answer.index], problem.answer, rtol=1e-4)


def test_a_function_that_reads_a_global_is_followed():
    gain = [2.0]
    steady = ddr.SteadyState(
        None, {"a": 1.0}, equalities=lambda v: v["z"] - gain[0] * v["a"] ** 2, initial={"z": 1.0}
    )
    assert solve(steady, {"a": 10.0})[0]["z"] == pytest.approx(200)
    gain[0] = 3.0
    assert solve(steady, {"a": 10.0})[0]["z"] == pytest.approx(300)


def test_a_first_guess_or_a_bound_chooses_among_roots():
    square = {"e": "z**2 = a"}
    for model, options, root in [
        (ddr.Equations(square), {}, 3),
        (ddr.Equations(square, parameters={"z": -1.0}), {}, -3),
        (ddr.Equations(square), {"initial": {"z": -1.0}}, -3),
        (ddr.Equations(square), {"bounds": {"z": (None, -0.5)}}, -3),
    ]:
        assert solve(ddr.SteadyState(model, {"a": 0.1}, **options), {"a": 9})[0][
            "z"
        ] == pytest.approx(root)


def test_a_stream_of_samples_survives_pickling_and_gives_the_same_as_a_table():
    y = {"F": 100.0} | ASSAYS
    data = ddr.add_noise(pd.DataFrame([y] * 4), shares(y), seed=0)
    steady = ddr.SteadyState(FLOTATION, shares(y))
    for t, expected in steady.run(data).estimate.iterrows():
        assert steady.step(t, data.loc[t]).latest == expected.to_dict()
        steady = pickle.loads(pickle.dumps(steady))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"sigma": {"F_cu": 1}}, "Did you mean 'F_Cu'"),
        ({"sigma": {"F": 1}, "bounds": {"recovery": (0, 100)}}, "'recovery' is derived"),
        ({"sigma": {"F": 1, "recovery": 1}}, "'recovery' is derived"),
        ({"sigma": {"F": 1}, "initial": {"G": 1}}, "name in initial"),
        ({"network": ddr.Equations(rates={"x": "-x"}), "sigma": {"x": 1}}, "has rates"),
    ],
)
def test_bad_settings_are_refused_by_name(arguments, message):
    with pytest.raises(ValueError, match=message):
        ddr.SteadyState(**{"network": FLOTATION} | arguments)


def test_an_exchanger_is_rated_though_equal_guesses_make_its_log_mean_undefined():
    model = ddr.Equations(
        {
            "hot": "Q = 8.4 * (Th1 - Th2)",
            "cold": "Q = 12.6 * (Tc2 - Tc1)",
            "wall": "Q = UA * (hot_end - cold_end) / log(hot_end / cold_end)",
        },
        derived={"hot_end": "Th1 - Tc2", "cold_end": "Th2 - Tc1"},
    )
    y = {"Th1": 90.0, "Tc1": 20.0, "UA": 5.6}
    fading = np.exp(-5.6 / 8.4 * (1 - 8.4 / 12.6))  # the effectiveness of counter-current flow
    duty = 8.4 * 70 * (1 - fading) / (1 - 8.4 / 12.6 * fading)
    assert solve(ddr.SteadyState(model, shares(y)), y)[0]["Q"] == pytest.approx(duty)


def test_a_record_that_has_no_solution_recovers_when_it_gets_one():
    steady = ddr.SteadyState(ddr.Equations({"e": "z**2 = a", "f": "b = z"}), {"a": 0.0, "b": 0.1})
    with pytest.warns(RuntimeWarning, match="failed at 5 of 6"):
        result = steady.run(pd.DataFrame({"a": [-1.0] * 5 + [4.0], "b": 2.1}))
    assert result.latest["z"] == pytest.approx(2)


@pytest.mark.parametrize("equation", ["dP = 2 * F**2", "dP = 2 * F**2 + 0.1 * F"])
def test_a_flow_does_not_come_out_of_a_stop_on_the_other_root(equation):
    dP = np.tile([50.0, 50.0, -0.4, -0.2, 50.0, 0.3, 0.0, 50.0], 3)
    steady = ddr.SteadyState(ddr.Equations({"orifice": equation}), {"dP": 0.5})
    assert_allclose(steady.run(pd.DataFrame({"dP": dP})).estimate["F"][dP == 50], 5, atol=0.03)
