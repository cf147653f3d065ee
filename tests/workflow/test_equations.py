"""`reconcile` under steady nonlinear equations: estimates, events, totals and the page."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ddrlib as ddr
from tests.workflow import circuits
from tests.workflow.circuits import FILE, MODEL, SIGMA, total_errors

FLOWS = ["feed", "return", "tail", "conc"]


def errors(result, true):
    return ((result.estimate - true) / result.sd).abs()


def spans(result):
    row = result.estimate.index.get_loc
    return [(e.tag, e.kind, row(e.start), row(e.end) + 1) for e in result.events.itertuples()]


@pytest.fixture(scope="module")
def healthy():
    true, data = circuits.record(144, seed=0)
    return true, ddr.reconcile(data, FILE)


def test_a_healthy_day_has_honest_bands_and_no_event(healthy):
    true, result = healthy
    assert 0.92 < (errors(result, true) < 1.96).mean(axis=None) < 0.98
    assert result.events.empty and not result.misfit["contradicted"].any()
    assert total_errors(result, true).abs().max() < 3.5


def test_totals_close_every_component_and_add_up(healthy):
    day, shifts = healthy[1].totals(), healthy[1].totals("shift")
    assert (shifts.loc[shifts["kind"] == "node", "reconciled"] == 0).all()
    amounts = shifts[shifts["kind"].isin(["stream", "component"])]
    added = amounts.groupby(["kind", "tag"])["reconciled"].sum()
    assert_allclose(added, day.set_index(["kind", "tag"]).loc[added.index, "reconciled"])
    assert set(amounts["unit"]) == {"t"} and len(added) == 15


def test_sigmas_that_follow_the_readings_leave_no_bias_in_totals():
    true = circuits.truth(100, swing=0)
    noise = np.random.default_rng(0).normal(size=(50, len(SIGMA)))
    noise = np.random.default_rng(1).permutation(np.r_[noise, -noise])  # so that its mean is zero
    file = replace(FILE, sigma=dict.fromkeys(SIGMA.index, "10%"))
    result = ddr.reconcile(true[SIGMA.index] * (1 + 0.1 * noise), file)
    assert result.estimate["feed"].mean() < 99.5  # the rows favour low readings
    assert total_errors(result, true).abs().max() < 0.7


def test_the_page_shows_the_equations_and_the_totals(healthy, tmp_path):
    healthy[1].to_html(tmp_path / "page.html", "shift")
    page = (tmp_path / "page.html").read_text()
    for words in (circuits.RECOVERY["recovery"], "conc_Cu (amount)", "rougher (Zn)", "Flowsheet"):
        assert words in page


@pytest.mark.parametrize("tag", ["tail", "conc_Cu", "feed_Cu", "froth_Zn"])
@pytest.mark.parametrize("factor", [0.3, 3.0])
def test_a_wrong_span_is_named_and_left_out(tag, factor):
    true, data = circuits.record(50, seed=3)
    data.iloc[20:40, data.columns.get_loc(tag)] *= factor
    result = ddr.reconcile(data, FILE, drop_suspects=True)
    assert spans(result) == [(tag, "bias", 20, 40)]
    assert errors(result, true).max(axis=None) < 4.5


def test_a_bias_that_is_kept_marks_what_it_spoils():
    true, data = circuits.record(60, seed=1)
    data.iloc[30:, data.columns.get_loc("conc_Cu")] += 3
    result = ddr.reconcile(data, FILE)
    assert spans(result) == [("conc_Cu", "bias", 30, 60)]
    assert result.events["size"][0] == pytest.approx(3, abs=0.4)
    notes = result.totals().set_index(["kind", "tag"])["note"]
    is_off = total_errors(result, true).abs() > 4
    assert is_off.sum() > 3 and notes[is_off.index[is_off]].str.contains("spoiled").all()


def test_a_leak_takes_its_components_along():
    pipe = ddr.Network({"a": {"in": ["F"], "out": ["G"]}, "b": {"in": ["G"], "out": ["H"]}})
    model = ddr.Equations({"twin": "H = H2", "too": "F = F2"}, network=pipe, components=["Cu"])
    sigma = dict.fromkeys(["F", "F2", "H", "H2"], 1.0) | dict.fromkeys(["F_Cu", "H_Cu"], 0.02)
    true = pd.DataFrame(100.0, range(60), list(sigma)).assign(F_Cu=2.0, H_Cu=2.0)
    true.loc[25:, ["H", "H2"]] -= 12
    result = ddr.reconcile(ddr.add_noise(true, sigma, seed=0), ddr.ModelFile(model, sigma))
    assert spans(result) in ([("a", "leak", 25, 60)], [("b", "leak", 25, 60)])
    assert result.events["size"][0] == pytest.approx(12, abs=0.6)


def test_wild_spikes_blame_their_own_meter():
    true, data = circuits.record(80, seed=2)
    for j in range(len(SIGMA)):
        data.iloc[5 + 5 * j, j] *= 10
    result = ddr.reconcile(data, FILE)
    rows, columns = np.nonzero(result.flags[SIGMA.index].to_numpy() == "outlier")
    assert list(zip(rows, columns, strict=True)) == [(5 + 5 * j, j) for j in range(len(SIGMA))]
    assert errors(result, true).max(axis=None) < 4.5


@pytest.mark.parametrize(
    ("tag", "value", "kind"),
    [("conc", 0.0, "dead"), ("feed_Zn", 0.0, "dead"), ("tail_Cu", -9999, "dead")],
)
def test_dead_meters_are_left_out(tag, value, kind):
    true, data = circuits.record(50, seed=4)
    data.iloc[20:30, data.columns.get_loc(tag)] = value
    result = ddr.reconcile(data, FILE)
    assert spans(result) == [(tag, kind, 20, 30)] and errors(result, true).max(axis=None) < 4.5


@pytest.mark.parametrize("bounds", [{}, dict.fromkeys(MODEL.variables, (0, None))])
@pytest.mark.parametrize("stopped", ["flows", "flows with noise", "all"])
def test_a_shutdown_is_no_fault_and_adds_nothing_to_the_totals(stopped, bounds):
    true, data = circuits.record(50, seed=5)
    rows = true.index[20:30]
    data.loc[rows, FLOWS] -= true.loc[rows, FLOWS]
    if stopped != "flows with noise":
        data.loc[rows, FLOWS if stopped == "flows" else slice(None)] = 0.0
    true.loc[rows, list(MODEL.streams)] = 0.0
    result = ddr.reconcile(data, replace(FILE, bounds=bounds))
    assert result.events.empty and not result.misfit["contradicted"].any()
    assert (result.estimate.loc[rows, "feed"].abs() < 6).all()
    assert not (result.sd.loc[rows, "recovery"] > 100).any()
    assert total_errors(result, true)[["stream", "component"]].abs().max() < 4


def test_a_heat_loss_is_a_leak_of_its_equation_and_a_power_has_a_total(tmp_path):
    model = ddr.Equations(
        {"heat": "duty = F * cp * (T2 - T1)", "steam": "duty = 2100 * S", "line": "F = F2"},
        constants={"cp": 4.19},
    )
    k = np.arange(120)
    true = pd.DataFrame({"F": 10 + 3 * np.sin(k / 9), "T1": 20.0, "T2": 60 + 9 * np.cos(k / 5)})
    true["duty"] = true["F"] * 4.19 * (true["T2"] - true["T1"])
    true = true.assign(S=true["duty"] / 2100, F2=true["F"])
    true.index = pd.date_range("2024-05-13", periods=120, freq="min")
    sigma = {"F": 0.1, "F2": 0.1, "T1": 0.2, "T2": 0.2, "S": 0.005}
    file = ddr.ModelFile(model, sigma, units={"duty": "kW", "S": "kg/s", "T1": "°C"})
    data = ddr.add_noise(true[list(sigma)], sigma, seed=0)
    result = ddr.reconcile(data, file)
    totals = result.totals().set_index("tag")
    assert totals.loc[["duty", "S", "T1"], "unit"].tolist() == ["kWh", "kg", "°C"]
    expected = [true["duty"].sum() / 60, true["S"].sum() * 60, 20]
    assert_allclose(totals.loc[["duty", "S", "T1"], "reconciled"], expected, rtol=3e-3)
    result.to_html(tmp_path / "page.html")
    assert "Equations" in (tmp_path / "page.html").read_text()

    data.iloc[70:, data.columns.get_loc("S")] += 200 / 2100
    event = ddr.reconcile(data, file).events.iloc[0]
    assert (event.tag, event.start) == ("S", true.index[70])
    assert "heat loses 20" in event.alternatives or "heat loses 19" in event.alternatives


def test_vdi_2048_from_a_model_file(real_data, tmp_path):
    given = json.loads((real_data / "steady-state" / "vdi2048-steam-cycle.json").read_text())
    names, lines = given["names"], ["format = 2", "[sigma]"]
    lines += [f"{tag} = {sd}" for tag, sd in zip(names, given["sigma"], strict=True)]
    lines.append("[equations]")
    for i, row in enumerate(given["A"]):
        terms = [f"{a} * {tag}" for a, tag in zip(row, names, strict=True) if a]
        lines.append(f'e{i} = "{" + ".join(terms)} = 0"')
    for i, j in zip(*np.nonzero(np.triu(given["correlation"], 1)), strict=True):
        rho = given["correlation"][i][j]
        lines += ["[[correlation]]", f'between = ["{names[i]}", "{names[j]}"]', f"rho = {rho}"]
    (tmp_path / "vdi.toml").write_text("\n".join(lines))
    result = ddr.reconcile(pd.DataFrame([given["measured"]], columns=names), tmp_path / "vdi.toml")
    published = given["published_openmodelica"]
    assert_allclose(result.estimate[names].iloc[0], published["reconciled"], rtol=3e-6)
    assert_allclose(1.96 * result.sd[names].iloc[0], published["half_width"], rtol=1e-5)
    assert result.events.empty and not result.misfit["contradicted"].any()


def test_correlated_errors_raise_no_event_and_gaps_among_them_are_filled():
    line = ddr.Network({"a": {"in": ["F1"], "out": ["F2"]}, "b": {"in": ["F2"], "out": ["F3"]}})
    R = np.array([[1, -0.9, 0], [-0.9, 1, 0], [0, 0, 1]])
    y = 50 + np.random.default_rng(0).multivariate_normal(np.zeros(3), R, 60)
    data = pd.DataFrame(y, columns=["F1", "F2", "F3"])
    data.loc[10, "F2"] = np.nan
    file = ddr.ModelFile(line, dict.fromkeys(data, 1.0), correlations={("F1", "F2"): -0.9})
    result, weights = ddr.reconcile(data, file), np.linalg.solve(R, np.ones(3))
    expected = y @ weights / weights.sum()
    expected[10] = y[10, [0, 2]].mean()
    assert_allclose(result.estimate["F1"], expected)
    assert result.events.empty and not result.misfit["contradicted"].any()


@pytest.mark.parametrize("weighed", [FLOWS, ["feed"]])
@pytest.mark.parametrize(("first", "last", "rate"), [(31, 38, 0.0), (31, 38, 0.5), (21, 46, 0.0)])
def test_metal_follows_the_flows_between_a_laboratorys_assays(weighed, first, last, rate):
    true = circuits.truth(81, swing=0)
    true.iloc[first:last, :5] *= rate
    sigma = SIGMA.drop([tag for tag in FLOWS if tag not in weighed])
    data = ddr.add_noise(true[sigma.index], sigma, seed=0)
    is_sampled = (np.arange(len(true)) % 10 == 0) & (true["feed"] > 0)
    data.loc[~is_sampled, list(MODEL.assays)] = np.nan
    result = ddr.reconcile(data, replace(FILE, sigma=dict(sigma)))
    assert result.events.empty and total_errors(result, true).abs().max() < 3.5
    totals = result.totals().set_index(["kind", "tag"])
    assert totals.loc[("component", "feed_Cu"), "uncertainty (95 %)"] < 0.03 * 25
    assert (totals.loc["node", "reconciled"].abs() < 0.01).all()


def test_a_slip_in_one_of_a_laboratorys_assays_is_an_outlier():
    _, data = circuits.record(120, seed=0, swing=0.05)
    data.loc[np.arange(len(data)) % 10 != 0, list(MODEL.assays)] = np.nan
    data.iloc[50, data.columns.get_loc("conc_Cu")] /= 10
    result = ddr.reconcile(data, FILE)
    assert result.events.empty and result.flags["conc_Cu"].iloc[50] == "outlier"


@pytest.mark.parametrize("has_stopped", [False, True])
def test_an_unchecked_zero_is_believed_only_if_the_plant_has_stopped(has_stopped):
    model = ddr.Equations({"flue": "fuel + air = flue"}, derived={"emitted": "flue * NOx"})
    true = pd.DataFrame({"fuel": 10.0, "air": 100.0, "flue": 110.0, "NOx": 50.0}, range(60))
    sigma = (true.iloc[0] / 100).to_dict()
    data = ddr.add_noise(true, sigma, seed=0)
    data.loc[20:29, slice(None) if has_stopped else "NOx"] = 0.0
    result = ddr.reconcile(data, ddr.ModelFile(model, sigma))
    assert spans(result) == ([] if has_stopped else [("NOx", "dead", 20, 30)])


def test_rows_without_a_solution_put_the_verdict_in_doubt(tmp_path):
    file = ddr.ModelFile(ddr.Equations({"e": "z**2 = a", "f": "b = z"}), {"a": 0.0, "b": 0.1})
    with pytest.warns(RuntimeWarning, match="failed at 1 of 3"):
        result = ddr.reconcile(pd.DataFrame({"a": [4.0, -1.0, 9.0], "b": [2.1, 1.0, 2.9]}), file)
    result.to_html(tmp_path / "page.html")
    assert "No solution was found in 1 of 3 rows" in result.summary()
    assert "is in doubt" in (tmp_path / "page.html").read_text()
