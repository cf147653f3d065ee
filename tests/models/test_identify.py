import control
import numpy as np
import pandas as pd
import pytest

import ddrlib as ddr
from ddrlib.models.identify.noise import Noise, Whitener
from ddrlib.models.identify.shapes import Delayed, Input, Section, Shape
from tests.helpers import best_ewma_error, rms
from tests.models.records import HIGH_ORDER, LAG, coloured, controlled, noisy, s, steps

# A record is healthy unless a test expects its warning.
strict = pytest.mark.filterwarnings("error::UserWarning")

SYSTEMS = {
    "first_order": control.tf([2.0], [12, 1]),
    "second_order": control.tf([7.05, -0.47], [100, 9, 1]),
    "integrator": control.tf([0.02], [1, 0]),
}


def random_steps(seed, names, n=400):
    rng = np.random.default_rng(seed)
    t = np.cumsum(rng.uniform(0.8, 1.2, n))
    return pd.DataFrame({name: np.repeat(rng.normal(size=n // 25), 25) for name in names}, t)


@pytest.mark.parametrize("form", SYSTEMS)
def test_a_noisy_step_test_gives_back_form_and_coefficients(form):
    plant = ddr.TransferModel({("y", "u"): (SYSTEMS[form], 6.4)}, {"y": 50, "u": 3})
    true = plant.simulate(pd.DataFrame({"u": [3.0] * 20 + [4.0] * 180}))
    model = ddr.identify(ddr.add_noise(true, {"y": 0.004}, 0), ["u"], ["y"])
    system, delay = model.channels["y", "u"]
    np.testing.assert_allclose(system.num[0][0], SYSTEMS[form].num[0][0], rtol=0.03)
    np.testing.assert_allclose(system.den[0][0], SYSTEMS[form].den[0][0], rtol=0.03)
    assert delay == pytest.approx(6.4, abs=0.2)
    assert model.operating_point == pytest.approx({"y": 50, "u": 3}, abs=0.01)


def test_two_inputs_with_gaps_jitter_and_a_start_in_motion():
    plant = ddr.TransferModel(
        {("y", "a"): (SYSTEMS["first_order"], 3.3), ("y", "b"): (SYSTEMS["second_order"], 11.0)}
    )
    record = ddr.add_noise(plant.simulate(random_steps(2, "ab", 600)), {"y": 0.02}, 3).iloc[115:]
    record.iloc[40:70, 0] = np.nan
    model = ddr.identify(record, ["a", "b"], ["y"])
    fresh = random_steps(4, "ab")
    error = (model.simulate(fresh) - plant.simulate(fresh))["y"].iloc[150:]
    assert rms(error) < 0.02


def test_inputs_that_never_move():
    step = pd.DataFrame({"u": [1.0] * 60, "idle": 0.0})
    data = step.assign(
        y=ddr.TransferModel({("y", "u"): SYSTEMS["first_order"]}).simulate(step)["y"]
    )
    with pytest.warns(UserWarning, match="step from zero"), pytest.warns(match="'idle' never"):
        model = ddr.identify(data, ["u", "idle"], ["y"])
    assert model.inputs == ("u",)
    assert model.channels["y", "u"][0].dcgain() == pytest.approx(2, rel=1e-3)
    with pytest.raises(ValueError, match="no input moves"):
        ddr.identify(data, ["idle"], ["y"])
    with pytest.raises(ValueError, match="Did you mean 'first_order'"):
        ddr.identify(data, ["u"], ["y"], form="first order")


def step_test(seed=0, sigma=0.05):
    inputs = {"u": np.repeat([0, 1, 0, 2, 1, 0.0], 60)}
    return noisy(LAG, inputs, np.random.default_rng(seed), sigma)


def fitted(data, inputs="u", **options):
    return ddr.identify(data, list(inputs), ["y"], **options)


def assert_is_the_lag(model):
    system, delay = model.channels["y", "u"]
    assert system.num[0][0] == pytest.approx([2], rel=0.03)
    assert system.den[0][0] == pytest.approx([20, 1], rel=0.06)
    assert delay == pytest.approx(5, abs=0.8)


@pytest.mark.parametrize("zeta", [0.02, 0.999, 1.0, 3.0])
def test_the_responses_of_the_search_are_those_of_the_model_it_returns(zeta):
    inputs = random_steps(0, "u")
    t, weights = inputs.index.to_numpy(), np.array([0.3, 0.01, -1.0, 2.0, 0.7])
    sections = ("direct",), ("integrator",), ("first_order", 40.0), ("second_order", 6.0, zeta)
    shape = Shape(3.7, tuple(Section(*section) for section in sections))
    delayed = Delayed(Input(t, inputs["u"].to_numpy()), t - shape.delay)
    ours = weights @ [row for section in shape.sections for row in delayed.responses(section)]
    model = ddr.TransferModel({("y", "u"): (shape.system(weights), shape.delay)})
    np.testing.assert_allclose(ours, model.simulate(inputs)["y"], atol=1e-6)


def test_whitening_undoes_the_covariance_at_any_spacing():
    t = np.cumsum(np.random.default_rng(0).exponential(size=30))
    covariance = np.eye(30) + 7 * np.exp(-np.abs(t - t[:, None]) / 4)
    W = Whitener(Noise(memory=4.0, ratio=7.0), t)(np.eye(30)).T
    volume = np.linalg.det(covariance) ** (1 / 30)
    np.testing.assert_allclose(W @ covariance @ W.T, volume * np.eye(30), atol=1e-10)


@pytest.mark.parametrize(
    ("tag", "rows", "value", "note"),
    [
        ("y", [200], 0.0, "1 spike at 200"),
        ("y", [188, 189, 190], 19.0, "3 spikes between 188 and 190"),  # on a steep slope
        ("y", [359], 25.0, "1 spike at 359"),
        ("y", range(100, 140), -9999.0, "40 sentinels"),
        ("y", range(20), -9999.0, "20 sentinels"),
        ("y", [5, 6, 300], 3.4e38, "3 sentinels"),
        ("y", range(170, 215), 20.2, "45 frozen readings between 170 and 214"),
        ("y", range(100, 107), 19.5, "7 frozen readings"),
        ("y", range(290, 360), 22.0, "70 frozen readings"),
        ("u", [0, 90, 91], -9999.0, "3 false readings"),
        ("u", [200], 1e30, "1 false reading at 200"),
    ],
)
def test_false_readings_are_left_out_and_named(tag, rows, value, note):
    data = step_test()
    data.loc[list(rows), tag] = value
    with pytest.warns(UserWarning, match=note) as caught:
        assert_is_the_lag(fitted(data))
    assert len(caught) == 1


@pytest.mark.filterwarnings("ignore:left out")
@pytest.mark.parametrize("fault", ["frozen", "empty", "absent"])
def test_a_step_that_was_made_while_the_logging_was_down(fault):
    data = step_test()
    data.iloc[175:240] = data.iloc[175] if fault == "frozen" else np.nan
    assert_is_the_lag(fitted(data.dropna() if fault == "absent" else data))


@strict
def test_what_only_looks_false_is_kept():
    assert_is_the_lag(fitted(step_test(sigma=0.0)))
    assert_is_the_lag(fitted(step_test(sigma=0.01).round(1)))  # long runs of equal readings
    assert_is_the_lag(fitted(pd.concat([step_test(0), step_test(1)]).sort_index()))  # rows in pairs
    held = step_test()
    held["y"] = held["y"].where(held.index % 6 == 0).ffill()  # an analyser, slower than the log
    assert fitted(held).gains["gain"].item() == pytest.approx(2, rel=0.03)
    rng, quick = np.random.default_rng(0), ddr.TransferModel({("y", "u"): 2 / (0.4 * s + 1)})
    pulses = np.repeat([0, 1, 0, 1, 0, 30, 0.0], [40, 1, 40, 40, 40, 2, 40])
    for u in (pulses, np.repeat([0.0, 5.0], [2, 100])):
        model = fitted(noisy(quick, {"u": u}, rng, 0.01))
        assert model.gains["gain"].item() == pytest.approx(2, rel=0.01)


@pytest.mark.parametrize(
    "settings", [{}, {"reset": np.inf}, {"late": 2}, {"setpoint": 1.0}, {"dither": 0.05}]
)
def test_feedback_is_found(settings):
    with pytest.warns(UserWarning) as caught:
        model = fitted(controlled(np.random.default_rng(0), **settings))
    assert any("'y' seems to be under feedback through 'u'" in str(w.message) for w in caught)
    assert model.gains["sd"].item() == np.inf


@pytest.mark.parametrize(
    ("third", "names"),
    [
        (lambda u, v, noise: u, "'u' and 'w'"),
        (lambda u, v, noise: 7 - 300 * (v + 0.03 * noise), "'v' and 'w'"),
        (lambda u, v, noise: np.r_[np.zeros(12), u[:-12]], "'u' and 'w'"),
        (lambda u, v, noise: u - v, "'u' and 'v' and 'w'"),
    ],
)
def test_inputs_that_move_together_are_named(third, names):
    rng = np.random.default_rng(0)
    u, v = steps(rng, 300, 20), steps(rng, 300, 20)
    data = noisy(LAG, {"u": u}, rng).assign(v=v, w=third(u, v, rng.normal(size=300)))
    with pytest.warns(UserWarning, match=f"the inputs {names} move together"):
        model = fitted(data, "uvw", form="first_order")
    assert np.isinf(model.gains["sd"]).tolist() == [f"'{name}'" in names for name in "uvw"]


@strict
def test_one_step_of_each_input_in_turn_and_an_input_without_effect():
    plant = ddr.TransferModel({**LAG.channels, ("y", "v"): (-1 / (8 * s + 1), 2.0)})
    t, rng = np.arange(400), np.random.default_rng(0)
    data = noisy(plant, {"u": 1.0 * (t > 20), "v": 1.0 * (t > 330)}, rng)
    model = fitted(data.assign(w=steps(rng, 400)), "uvw")
    assert model.gains["form"].tolist() == ["first_order", "first_order", "no_effect"]
    assert (abs(model.gains["gain"] - [2, -1, 0]) < 3 * model.gains["sd"]).all()
    assert model.fits.loc["y", "unseen_to"] < 330  # the only step of v has to be fitted


def test_a_poor_fit_is_reported():
    rng = np.random.default_rng(0)
    data = noisy(LAG, {"u": np.tile(np.repeat([0.0, 1.0, -1.0], 50), 4)}, rng)
    changed = 20 + (data["y"] - 20) * np.where(data.index < 450, 1, 2)
    with pytest.warns(UserWarning, match="poor fit for 'y': fitted without .* 420 to 599"):
        fitted(data.assign(y=changed))
    for unrelated in (rng.normal(size=600), np.cumsum(rng.normal(size=600)), 3.0):
        with pytest.warns(UserWarning, match="poor fit for 'y': no input shows any effect"):
            fitted(data.assign(y=unrelated))


def test_a_step_test_that_ends_too_soon_says_that_the_gain_is_unknown():
    slow = ddr.TransferModel({("y", "u"): 2 / (5000 * s + 1)})
    data = noisy(slow, {"u": np.repeat([0.0, 1.0], [20, 100])}, np.random.default_rng(0), 0.003)
    with pytest.warns(UserWarning, match="hardly determines the gain from 'u' to 'y'"):
        fitted(data, form="first_order")


@strict
@pytest.mark.parametrize(("form", "phi"), [("auto", 0.0), ("auto", 0.8), ("first_order", 0.8)])
def test_healthy_records_raise_no_warning_and_their_gains_scatter_as_stated(form, phi):
    gains = pd.concat(
        fitted(noisy(LAG, {"u": steps(rng, 300)}, rng, 0.1, phi), form=form).gains
        for rng in ddr.generators(0, 12)
    )
    # The 99.8 % range of the RMS of 12 standard normal numbers.
    assert 0.43 < rms((gains["gain"] - 2) / gains["sd"]) < 1.66
    assert (gains["form"] == "first_order").sum() >= 11


@strict
@pytest.mark.parametrize("name", HIGH_ORDER)
def test_a_higher_order_is_taken_where_the_plant_has_one(name, tmp_path):
    plant, rng = ddr.TransferModel({("y", "u"): HIGH_ORDER[name]}), np.random.default_rng(0)
    model = fitted(noisy(plant, {"u": steps(rng, 900, 20)}, rng, 0.02))
    assert model.gains["form"].item() == "higher_order"
    ddr.ModelFile(model, {"y": 0.02}).save(tmp_path / "model.toml")
    fresh = pd.DataFrame({"u": steps(rng, 300, 20)})
    response = ddr.load_model(tmp_path / "model.toml").model.simulate(fresh)
    assert rms((response - plant.simulate(fresh))["y"]) < 0.01


TWO_LAGS = ddr.TransferModel({("y", "u"): (1 / (8 * s + 1) + 1 / (80 * s + 1), 2.0)})


def still_rising(rng, sigma):
    """Return a step test whose logging began just after an earlier step."""
    return noisy(TWO_LAGS, {"u": np.repeat([0, 1, -0.5], [1, 200, 200])}, rng, sigma).iloc[1:]


@strict
def test_a_start_in_motion_that_has_not_quite_died_out_by_the_step():
    data = still_rising(np.random.default_rng(0), 0.01).iloc[2:]  # once the dead time is over
    model = fitted(data, form="second_order")
    system, _ = model.channels["y", "u"]
    assert sorted(-1 / system.poles().real) == pytest.approx([8, 80], rel=0.03)
    assert system.dcgain() == pytest.approx(2, rel=0.01)
    assert model.operating_point["y"] == pytest.approx(2, abs=0.02)


@strict
@pytest.mark.parametrize("power", [1, 2])
def test_a_drift_is_not_taken_for_the_start_of_a_very_slow_lag(power):
    for rng in ddr.generators(0, 2):
        data = still_rising(rng, 0.004)
        model = fitted(data.assign(y=data["y"] + 0.1 * np.linspace(0, 1, 400) ** power))
        # Neither may be further off than twice what the whole drift accounts for.
        assert model.operating_point["y"] == pytest.approx(2, abs=0.2)
        assert model.gains["gain"].item() == pytest.approx(2, abs=0.2 / 1.5)


@strict
def test_a_long_dead_time_behind_a_restless_input():
    plant, rng = ddr.TransferModel({("y", "u"): (2 / (3 * s + 1), 137.5)}), np.random.default_rng(0)
    model = fitted(noisy(plant, {"u": np.r_[0, coloured(rng, 2999, 0.5)]}, rng))
    assert model.channels["y", "u"][1] == pytest.approx(137.5, abs=0.1)


# The window is one rule for both plants, a tenth of the record, and not tuned to either.
@pytest.mark.parametrize("seed", range(3))
def test_tclab_identified_on_one_test_reconciles_the_other(real_data, seed):
    first, second = (
        pd.read_csv(real_data / f"series/tclab-step-{n}.csv", index_col="Time") for n in (1, 2)
    )
    sigma = {"T1": 1.0, "T2": 1.0}
    rngs = ddr.generators(seed, 2)
    model = ddr.identify(
        ddr.add_noise(first, sigma, rngs[0]), ["Q1"], list(sigma), operating_point={"Q1": 0}
    )
    noisy = ddr.add_noise(second, sigma, rngs[1])
    estimate = ddr.NDDR(model, sigma, len(noisy) // 10).run(noisy).estimate
    for name in sigma:
        ours, ewma = rms(estimate[name] - second[name]), best_ewma_error(noisy[name], second[name])
        print(f"{name}: NDDR {ours:.3f}, best EWMA {ewma:.3f}")
        assert ours < ewma


@pytest.mark.parametrize("seed", range(3))
def test_refinery_column_identified_and_reconciled(real_data, seed):
    original = pd.read_csv(real_data / "series/refinery-step.csv", index_col="Time")
    noisy = ddr.add_noise(original, {"Tray47": 0.3}, seed)
    model = ddr.identify(noisy, ["Reflux"], ["Tray47"])
    estimate = ddr.NDDR(model, {"Tray47": 0.3}, len(noisy) // 10).run(noisy).estimate
    ours = rms((estimate - original)["Tray47"])
    ewma = best_ewma_error(noisy["Tray47"], original["Tray47"])
    print(f"NDDR {ours / 0.3:.3f}, best EWMA {ewma / 0.3:.3f}")
    assert ours < ewma
