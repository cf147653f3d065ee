"""Totals, against sums by hand, dense least squares, and simulated truth."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg

import ddrlib as ddr
from ddrlib.workflow import ledger, stocks
from ddrlib.workflow.events import Event, Explanation
from tests.workflow.totals_cases import BAND, SIGMA, Case, errors

SPLITTER = ddr.Network({"splitter": {"in": ["F"], "out": ["a", "b"]}})
METER = ddr.Network({"pipe": {"in": ["F"], "out": ["rest"]}})


def splitter(data, sigma=None, **options):
    model = ddr.ModelFile(SPLITTER, sigma or {"F": 1, "a": 1, "b": 1})
    return ddr.reconcile(data, model, **options)


def steady(rows):
    return pd.DataFrame({"F": 10.0, "a": 6.0, "b": 4.0}, np.arange(float(rows)))


def with_events(case, events, spoil):
    """Totals by shift under events that are given, so that no detector has a say."""
    data, amounts = case.simulate(0)
    result = ddr.reconcile(data, case.model())
    spoil(result._summary.readings)
    result._summary.events = events
    return result.totals("shift"), amounts


def test_rows_are_held_to_the_next_and_shared_at_an_edge():
    data = pd.DataFrame({"F": [103.0, 203, 303, 403], "a": [60, 120, 180, 240]}, [0, 2, 5, 7])
    table = splitter(data.assign(b=[40, 80, 120, 160])).totals(4).set_index(["tag", "start"])
    assert table.end["F"].tolist() == [4, 8, 9]  # the last row lasts as long as is usual
    assert table.measured["F"].tolist() == [2 * 103 + 2 * 203, 203 + 2 * 303 + 403, 403]
    assert table.adjustment["F"].tolist() == pytest.approx([-4, -4, -1])
    assert table.measured["splitter"].tolist() == pytest.approx([12, 12, 3])
    assert table.reconciled["splitter"].tolist() == [0, 0, 0]


def test_white_noise_gives_the_textbooks_uncertainty():
    table = splitter(steady(400)).totals().set_index("tag")
    assert table[BAND]["F"] == pytest.approx(1.96 * np.sqrt(400 * 2 / 3))
    assert table[BAND]["splitter"] == pytest.approx(1.96 * np.sqrt(400 * 3))


@pytest.mark.parametrize("batch", [50, 2_000_000])
def test_two_tanks_agree_with_dense_least_squares(monkeypatch, batch):
    for module in (ledger, stocks):
        monkeypatch.setattr(module, "CELLS_A_BATCH", batch)
    nodes = {
        "first": {"in": ["F"], "out": ["a", "b"], "holdup": "u", "area": 2},
        "second": {"in": ["a"], "out": ["c"], "holdup": "v", "area": 5},
    }
    sigma, n = {"F": 1.0, "a": 0.5, "c": 0.7, "u": 0.4, "v": 0.3}, 30
    rng = np.random.default_rng(0)
    t = np.r_[0, np.cumsum(rng.choice([1.0, 2.0], n - 1))]
    data = pd.DataFrame({"F": 10.0, "a": 6.0, "c": 6.0, "u": 3.0, "v": 3.0}, t)
    data += rng.standard_normal(data.shape) * list(sigma.values())
    result = ddr.reconcile(data, ddr.ModelFile(ddr.Network(nodes), sigma), method="averaging")
    table = result.totals(f"{t[20] - t[8]}@{t[8]}").set_index(["start", "tag"]).loc[t[8]]

    # The unknowns are F, a, c, u and v in each row; the first tank only gives the unmeasured b.
    unit, dt = np.eye(5 * n).reshape(5, n, -1), np.diff(t)[:, None]
    F, a, c, u, v = unit[0, :-1] * dt, unit[1, :-1] * dt, unit[2, :-1] * dt, unit[3], unit[4]
    u, v = 2 * np.diff(u, axis=0), 5 * np.diff(v, axis=0)
    free = linalg.null_space(a - c - v)
    weights = np.repeat(list(sigma.values()), n) ** -2.0
    covariance = free @ np.linalg.inv(free.T * weights @ free) @ free.T
    x = covariance @ (weights * data.to_numpy().T.ravel())
    for tag, rows in {"F": F, "a": a, "b": F - a - u, "c": c, "u": u, "v": v}.items():
        total = rows[8:20].sum(axis=0)
        assert table.reconciled[tag] == pytest.approx(total @ x, abs=1e-5)
        assert table[BAND][tag] == pytest.approx(1.96 * np.sqrt(total @ covariance @ total), 1e-5)


@pytest.mark.parametrize("area", [None, 5.0])
def test_periods_add_up_and_every_node_closes(area):
    case = Case(area, phi=0.5, percent=True, missing=0.05, dropouts=True, blackouts=True)
    result = ddr.reconcile(case.simulate(0)[0], case.model(), method="averaging")
    record = result.totals().set_index("tag")
    for period in ("shift@06:10", "500.25min"):
        table = result.totals(period)
        sums = table.groupby("tag", sort=False)[["measured", "reconciled"]].sum()
        pd.testing.assert_frame_equal(sums, record[list(sums)], rtol=1e-9, atol=1e-8)
        x = table.pivot(index="start", columns="tag", values="reconciled")
        assert np.allclose(x.F2 - x.F3, x.get("L", 0), atol=1e-8)
        assert np.allclose(x.F3, x.F4 + x.F5, rtol=1e-10)
        assert (table.reconciled[table.kind == "node"] == 0).all()


def test_without_tanks_the_totals_are_the_sums_of_the_rows():
    result = ddr.reconcile(Case().simulate(0)[0], Case().model())
    table = result.totals().set_index("tag").loc[list(SIGMA)]
    assert table.reconciled.tolist() == pytest.approx((result.estimate.sum() / 60).tolist(), 1e-7)


def test_the_filter_and_the_smoother_give_the_same_totals():
    case = Case(5.0, rows=300)
    data, _ = case.simulate(0)
    filtered, smoothed = (ddr.reconcile(data, case.model(), smooth=s) for s in (False, True))
    pd.testing.assert_frame_equal(filtered.totals("hour"), smoothed.totals("hour"))


@pytest.mark.parametrize(
    "case",
    [
        Case(phi=0.8),
        Case(phi=0.8, auto=True),
        Case(20.0, phi=0.8),
        Case(100.0, clocks=True),
        Case(5.0, percent=True, missing=0.1, dropouts=True, blackouts=True),
    ],
)
def test_the_bands_hold_the_truth(case):
    tables = []
    for seed in range(20):
        data, amounts = case.simulate(seed)
        result = ddr.reconcile(data, case.model(), method="averaging")
        tables.append(errors(result.totals("2h"), amounts).dropna(subset="error"))
    table = pd.concat(tables)
    assert 0.92 < np.mean(table.error.abs() <= table[BAND]) < 0.98


def test_held_values_do_not_count_as_fresh_readings():
    case, tables = Case(deadband=3), []
    for seed in range(5):
        data, amounts = case.simulate(seed)
        tables.append(errors(ddr.reconcile(data, case.model()).totals("2h"), amounts))
    table = pd.concat(tables)
    assert 0.6 < np.std(1.96 * table.error / table[BAND]) < 1.1
    assert table.note.str.contains("held").all() and (table["covered %"] == 100).all()


@pytest.mark.parametrize("reading", [0, -9999, 500])
@pytest.mark.parametrize("rows", [1, 6])
def test_a_short_fault_that_the_screening_finds_enters_no_total(reading, rows):
    data, amounts = Case().simulate(0)
    data.iloc[600 : 600 + rows, 1] = reading
    table = errors(ddr.reconcile(data, Case().model()).totals("hour"), amounts)
    assert table.before.abs().max() < 1 and table.error.abs().max() < 0.5


def test_percent_sigmas_leave_no_bias_in_a_long_total():
    true = steady(200_000)
    data = true * (1 + 0.05 * np.random.default_rng(0).standard_normal(true.shape))
    result = splitter(data, dict.fromkeys(true, "5%"))
    row = result.totals().iloc[0]
    assert abs(row.reconciled - true.F.sum()) < 1.5 * row[BAND]
    assert true.F.sum() - result.estimate.F.sum() > 5 * row[BAND]  # as the rows' own sum has


@pytest.mark.parametrize("method", ["steady-state", "averaging"])
def test_a_spike_enters_no_total(method):
    data = steady(100)
    data.loc[50, "a"] = -9999
    row = splitter(data, method=method).totals().iloc[1]
    assert (row.measured, row.reconciled) == pytest.approx((600, 600))
    assert row["covered %"] == 99 and "gaps bridged" in row.note


def test_the_balances_fill_a_long_gap_in_which_the_flow_changed():
    data = steady(100)
    data.loc[70:, ["F", "a"]] = 30, np.nan
    row = splitter(data).totals().iloc[1]
    assert (row.measured, row["covered %"], row["guessed %"]) == (600, 70, 0)
    assert row.reconciled == pytest.approx(70 * 6 + 30 * 26, abs=0.05)


@pytest.mark.parametrize("how", ["no rows", "empty rows"])
def test_a_gap_in_every_meter_is_guessed_and_said_to_be(how):
    data = steady(400)
    data.loc[80:219] = np.nan
    table = splitter(data.dropna() if how == "no rows" else data).totals(100)
    table = table[table.tag == "F"]
    assert table["covered %"].tolist() == [80, 0, 80, 100]
    assert table["guessed %"].tolist() == [20, 100, 20, 0]
    for column in ("measured", "reconciled"):
        assert table[column].tolist() == pytest.approx([1000, np.nan, 1000, 1000], nan_ok=True)
    assert ["guessed" in note for note in table.note] == [True, False, True, False]
    assert table[BAND].iloc[0] > 2 * table[BAND].iloc[3]


def test_a_step_inside_a_gap_widens_the_band_to_hold_it():
    true = pd.DataFrame({"F": np.repeat([10.0, 30.0], [105, 295])})
    data = true.mask((true.index.to_series() // 20 == 5), axis=0)
    row = ddr.reconcile(data, ddr.ModelFile(METER, {"F": 0.1})).totals().iloc[0]
    assert 50 < abs(row.reconciled - true.F.sum()) < row[BAND]


def test_a_record_that_changes_its_pace_has_no_gaps():
    data = steady(600).set_axis(np.r_[np.arange(500), 500 + 60 * np.arange(100)])
    row = splitter(data).totals().iloc[0]
    assert (row.measured, row["covered %"]) == (65_000, 100)


def test_what_no_meter_determines_has_no_total():
    table = splitter(steady(10), {"F": 1}).totals().set_index("tag")
    assert table.reconciled.tolist() == pytest.approx([100, np.nan, np.nan, np.nan], nan_ok=True)
    assert table.note["a"] == "unmeasured; the data do not determine it"


def test_an_exact_stream_stays_and_failed_rows_are_not_covered():
    data = steady(20).assign(b=4.3)
    table = splitter(data, {"F": 0, "a": 1, "b": 1}).totals()
    assert table.adjustment[:3].tolist() == pytest.approx([0, -3, -3], abs=1e-6)
    data.loc[4:, "b"] = 4.0
    with pytest.warns(RuntimeWarning, match="failed at 4"):
        table = splitter(data, {"F": 0, "a": 0, "b": 0}).totals()
    assert table["covered %"].tolist() == [80] * 4


def test_a_tank_with_exact_flows_and_a_tank_without_a_gauge():
    tank = ddr.Network({"tank": {"in": ["F"], "out": ["a"], "holdup": "v", "area": 1000}})
    data = steady(200).assign(v=0.004 * np.arange(200) + np.tile([0.01, -0.01], 100))
    for sigma in ({"F": 0, "a": 0, "v": 0.01}, {"F": 1, "a": 1}):
        table = ddr.reconcile(data, ddr.ModelFile(tank, sigma), method="averaging").totals()
        assert table.reconciled.tolist() == pytest.approx([2000, 1200, 800, 0], abs=1e-3)


def test_dead_readings_enter_no_total():
    def spoil(readings):
        readings.iloc[600:700, 1] = -9999

    table, amounts = with_events(Case(), [Event("F2", "dead", -9999, 600, 700, (), True)], spoil)
    rows = errors(table, amounts).query("tag == 'F2'")
    assert (rows.before.abs() < 10).all() and (rows.error.abs() < 2 * rows[BAND]).all()
    assert ["dead readings left out" in note for note in rows.note] == [False, True, False]


@pytest.mark.parametrize("left_out", [False, True])
def test_a_bias_shows_in_the_measured_total_and_is_marked_if_kept(left_out):
    def spoil(readings):
        readings.iloc[600:900, 3] += 6

    others = (Explanation("splitter", "leak", -6),)
    event = Event("F4", "bias", 6, 600, 900, others, left_out, () if left_out else ("F1",))
    table, amounts = with_events(Case(), [event], spoil)
    shift = table[table.start == table.start.unique()[1]]
    row = errors(shift, amounts).set_index("tag").loc["F4"]
    assert row.before == pytest.approx(30, abs=1)
    assert (abs(row.error) < 2 * row[BAND]) == left_out
    assert row[BAND] < 1  # the event is not taken for noise that persists
    spoiled = table[table.note.str.contains("spoiled: F4 has a bias")]
    assert spoiled.tag.tolist() == ([] if left_out else ["F1", "F2", "F3", "F4", "F5"])
    assert set(spoiled.index) <= set(shift.index)
    assert "more imbalance than noise explains" in shift.note.iloc[-1]
    assert ("unless splitter leaks" in row.note) == left_out
