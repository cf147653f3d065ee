import control
import numpy as np
import pandas as pd
import pytest

import ddrlib as ddr
from tests.helpers import best_ewma_error, rms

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
