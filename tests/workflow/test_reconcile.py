import control
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize

import ddrlib as ddr
from tests.helpers import rms

SPLIT = {"split": {"in": ["F2"], "out": ["F3", "F4"]}}
PIPES = ddr.Network(
    {"pipe": {"in": ["F1"], "out": ["F2"]}, **SPLIT, "drain": {"in": ["F3"], "out": ["F5"]}}
)
TANK = ddr.Network({"tank": {"in": ["F1"], "out": ["F2"], "holdup": "L", "area": 50.0}, **SPLIT})
HEATER = ddr.TransferModel({("T", "Q"): (control.tf([2], [30, 1]), 4.5)}, {"T": 20})


def simulated(kind, seed, n=1000):
    """Return a synthetic plant's model file, true values and readings, on a jittered clock."""
    rng = np.random.default_rng(seed)
    t = np.cumsum(rng.uniform(0.9, 1.1, n))
    steps = np.repeat(rng.uniform(-3, 3, n // 100), 100)
    F3, F4 = 10 + rng.normal(0, 0.03, n).cumsum(), 20 + np.sin(t / 70)
    true = pd.DataFrame({"F1": F3 + F4, "F2": F3 + F4, "F3": F3, "F4": F4, "F5": F3}, t)
    model, sigma = PIPES, dict.fromkeys(true, 0.5)
    if kind == "tank":
        true = true.drop(columns="F5").assign(F1=true["F1"] + steps)
        true["L"] = 100 + np.r_[0, np.cumsum(steps[:-1] * np.diff(t))] / 50
        model, sigma = TANK, {"F1": 0.5, "F2": 0.5, "F3": 0.3, "F4": 0.3, "L": 0.2}
    if kind == "heater":
        true = HEATER.simulate(pd.DataFrame({"Q": steps}, t))
        true["T"] += rng.normal(0, 0.03, n).cumsum()  # a disturbance that the model lacks
        model, sigma = HEATER, {"T": 0.5}
    return ddr.ModelFile(model, sigma), true, ddr.add_noise(true, sigma, rng)


@pytest.mark.parametrize("smooth", [False, True])
@pytest.mark.parametrize("kind", ["pipes", "tank", "heater"])
def test_the_95_percent_bands_cover_the_truth(kind, smooth):
    covered = []
    for seed in range(8):
        file, true, raw = simulated(kind, seed)
        result = ddr.reconcile(raw, file, smooth=smooth)
        covered.append((result.estimate - true[result.sd.columns]).abs() <= 1.96 * result.sd)
        assert not result.suspects and (result.flags != "").mean().max() < 0.005
    print(kind, smooth, pd.concat(covered).mean().round(3).to_dict())
    assert 0.92 <= pd.concat(covered).mean().mean() <= 0.98


def test_shares_of_the_reading_weigh_each_row_differently():
    data = pd.DataFrame({"F2": [103.0, 11.0, 0.0], "F3": [60, 6, 0], "F4": [40, 4, np.nan]})
    result = ddr.reconcile(
        data, ddr.ModelFile(ddr.Network(SPLIT), {"F2": "2%", "F3": 1, "F4": "5%"})
    )
    for k in (0, 1):
        sigma = {"F2": 0.02 * data["F2"][k], "F3": 1, "F4": 0.05 * data["F4"][k]}
        expected = ddr.SteadyState(ddr.Network(SPLIT), sigma).run(data.iloc[[k]])
        np.testing.assert_allclose(result.estimate.iloc[[k]], expected.estimate, rtol=1e-5)
        np.testing.assert_allclose(result.sd.iloc[[k]], expected.sd, rtol=1e-3)
    assert result.estimate["F4"][2] == 0 and result.flags["F4"][2] == "missing"


@pytest.mark.parametrize(("kind", "tag"), [("pipes", "F4"), ("tank", "L"), ("heater", "T")])
def test_spikes_and_gaps_are_flagged_and_filled_and_sigmas_estimated(kind, tag):
    file, true, raw = simulated(kind, 0)
    raw.loc[raw.index[250], tag] += 20
    raw.loc[raw.index[390:420], tag] = np.nan
    result = ddr.reconcile(raw, ddr.ModelFile(file.model, dict.fromkeys(file.sigma, "auto")))
    assert (
        result.flags[tag].iloc[250] == "outlier"
        and (result.flags[tag].iloc[390:420] == "missing").all()
    )
    assert ((result.estimate - true)[tag].abs() < 4.5 * result.sd[tag]).all()
    np.testing.assert_allclose(
        result.meters["sigma"][list(file.sigma)], list(file.sigma.values()), rtol=0.1
    )


def test_a_wrong_model_leaves_no_offset():
    file, true, raw = simulated("tank", 1)
    leaky = raw.assign(F1=raw["F1"] + 2)
    result = ddr.reconcile(leaky, file)
    assert abs((result.estimate - true)["L"].mean()) < 0.03
    assert (
        "F1 reads 2" in result.summary().replace("1.9", "2") and "or tank loses" in result.summary()
    )

    _, true, raw = simulated("heater", 1)
    wrong = ddr.TransferModel({("T", "Q"): control.tf([3], [20, 1])})
    error = (ddr.reconcile(raw, ddr.ModelFile(wrong, {"T": 0.5})).estimate - true)["T"]
    assert abs(error.mean()) < 0.05 and rms(error) < 0.4


def test_a_biased_meter_is_named_and_left_out_only_on_request():
    file, true, raw = simulated("pipes", 2)
    raw["F2"] += 1.5
    kept, dropped = (ddr.reconcile(raw, file, drop_suspects=drop) for drop in (False, True))
    assert kept.suspects == dropped.suspects == [("F2",)]
    assert (kept.flags["F2"] == "bias").all() and (dropped.flags["F2"] == "bias").all()
    assert (
        (kept.estimate - true)["F2"].mean()
        > 0.4
        > 0.05
        > abs((dropped.estimate - true)["F2"].mean())
    )


def test_a_tank_reveals_an_unmeasured_stream_but_not_two():
    _, true, raw = simulated("tank", 3)
    result = ddr.reconcile(raw, ddr.ModelFile(TANK, {"F1": 0.5, "L": 0.2}))
    assert rms((result.estimate - true)["F2"].iloc[50:]) < 1
    assert (result.flags[["F3", "F4"]] == "unobservable").all(axis=None)
    assert "taken as unmeasured: F2, F3, F4" in result.summary()


def test_flows_per_hour_on_timestamps_and_on_numbers():
    file, _, raw = simulated("tank", 4, 300)
    expected = ddr.reconcile(raw, file).estimate
    hourly = ddr.ModelFile(TANK, file.sigma, "h")
    stamped = raw.set_axis(pd.Timestamp("2024-01-01") + pd.to_timedelta(raw.index, "h")).rename(
        columns={"L": "l [cm]"}
    )
    np.testing.assert_allclose(ddr.reconcile(stamped, hourly).estimate, expected, atol=1e-3)
    minutes = raw.set_axis(raw.index * 60)
    np.testing.assert_allclose(
        ddr.reconcile(minutes, hourly, data_time_unit="min").estimate, expected, atol=1e-3
    )
    with pytest.raises(ValueError, match="--data-time-unit"):
        ddr.reconcile(minutes, hourly)


@pytest.mark.parametrize(
    ("kind", "method"),
    [("tank", m) for m in ("integral", "ewma", "moving-average")]
    + [("pipes", "kalman"), ("heater", "nddr"), ("heater", "ewma")],
)
def test_every_other_method_removes_noise_and_reports(kind, method):
    file, true, raw = simulated(kind, 5)
    result, tag = ddr.reconcile(raw, file, method=method), "T" if kind == "heater" else "F4"
    assert rms((result.estimate - true)[tag]) < 0.75 * file.sigma[tag]
    assert f"method: {method}" in result.summary()


def test_averaging_gives_a_row_for_each_window(tmp_path):
    file, true, raw = simulated("tank", 5)
    result = ddr.reconcile(raw, file, method="averaging", window=250)
    np.testing.assert_allclose(
        result.estimate["F4"], true["F4"].to_numpy().reshape(4, -1).mean(axis=1), atol=0.06
    )
    result.to_html(tmp_path / "report.html")


@pytest.mark.parametrize(
    ("series", "inputs", "limits", "sigma"),
    [  # A reference filter's errors, in sigmas; the best EWMA's are higher.
        (
            "tclab-multistep",
            ["Heater 1 (%)", "Heater 2 (%)"],
            {"Temperature 1 (degC)": 0.25, "Temperature 2 (degC)": 0.39},
            1.0,
        ),
        ("gas-furnace", ["InputGasRate"], {"CO2": 0.48}, 1.5),
        ("refinery-step", ["Reflux"], {"Tray47": 0.29}, 0.3),
    ],
)
def test_the_default_on_measured_series_with_added_noise(real_data, series, inputs, limits, sigma):
    original, errors = ddr.read_table(real_data / "series" / f"{series}.csv"), []
    for rng in ddr.generators(0, 5):
        noisy = ddr.add_noise(original, dict.fromkeys(limits, sigma), rng)
        file = ddr.ModelFile(
            ddr.identify(noisy, inputs, list(limits)), dict.fromkeys(limits, "auto")
        )
        errors.append(
            (ddr.reconcile(noisy, file).estimate - original[list(limits)]).apply(rms) / sigma
        )
    print(series, pd.DataFrame(errors).mean().round(3).to_dict())
    assert (pd.DataFrame(errors).mean() <= 1.1 * pd.Series(limits)).all()


def test_watersafe_points_at_tank_3_and_at_a_biased_meter(real_data, tmp_path):
    nodes = {
        f"tank{i}": {
            "in": [f"FS_A{i}"],
            "out": [f"FS_C{i}", f"FS_A{i + 1}"][: 1 + (i < 4)],
            "holdup": f"LS_A{i}",
            "area": 1017.9,
        }
        for i in range(1, 5)
    }
    network = ddr.Network(nodes)
    file = ddr.ModelFile(network, dict.fromkeys([*network.streams, *network.holdups], "auto"))
    data = ddr.read_table(real_data / "series/watersafe-tanks.csv")
    result = ddr.reconcile(data, file)
    assert result.estimate.iloc[1:].notna().all(axis=None)
    assert ((result.estimate - result.raw)[list(network.holdups)].mean().abs() < 0.01).all()
    np.testing.assert_allclose(
        result.imbalance["mean"] * 10, [3.6, 4.9, 17.0, 1.4], atol=0.3
    )  # litres
    result.to_html(tmp_path / "report.html")
    assert "Largest lasting imbalance: tank3" in (tmp_path / "report.html").read_text("utf-8")
    print(result.events.to_string())
    assert ("FS_A2",) not in result.suspects and "dead" not in set(result.events["kind"])
    assert "tank3 loses 1.6" in " ".join(result.events["alternatives"]).replace("1.7", "1.6")
    assert ddr.reconcile(data.assign(FS_A2=1.15 * data["FS_A2"]), file).suspects[0] == ("FS_A2",)


def test_lotka_volterra_parameters_from_the_pelt_counts(real_data):
    def populations(x, u, p):  # in logarithms, since the counts' errors are relative
        return p[0] - p[1] * np.exp(x[1]), p[3] * np.exp(x[0]) - p[2]

    counts = np.log(ddr.read_table(real_data / "series/lynx-hare.csv"))[["Hare", "Lynx"]]
    guess = {"alpha": 0.5, "beta": 0.025, "gamma": 0.5, "delta": 0.025}
    model = ddr.OdeModel(
        populations, ["Hare", "Lynx"], parameters=guess, bounds=dict.fromkeys(guess, (1e-3, 5))
    )
    nddr = ddr.NDDR(model, {"Hare": 0.25, "Lynx": 0.25}, window=len(counts), estimate=list(guess))
    ours = nddr.run(counts).parameters.iloc[-1]

    def misses(w):
        path = integrate.odeint(
            lambda x, _: populations(x, (), w[2:]), w[:2], counts.index, rtol=1e-10
        )
        return (path - counts.to_numpy()).ravel()

    expected = optimize.least_squares(
        misses, [*counts.iloc[0], 0.6, 0.03, 0.8, 0.03], diff_step=1e-6
    ).x[2:]
    print(ours.round(4).to_dict())
    np.testing.assert_allclose(ours, expected, rtol=0.005)
