"""What the report says, read without a browser. All records are synthetic."""

import datetime
import itertools
import json
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import ddrlib as ddr
from ddrlib.workflow.events import Event, Explanation
from ddrlib.workflow.page import curves
from ddrlib.workflow.page.clock import Clock
from ddrlib.workflow.page.flowsheet import flowsheet
from ddrlib.workflow.page.thinning import Buckets
from tests.workflow.pages import (
    NASTY,
    Page,
    heater,
    minutes,
    splitter,
    value,
    with_nasty_names,
    written,
)

ROOT = Path(__file__).parents[2]


def test_it_opens_with_the_verdict_and_the_events(tmp_path):
    leak = Explanation("splitter", "leak", 2.0)
    events = [
        Event("feed", "drift", 2.0, 60, 90, (leak,)),
        Event("top", "dead", -6.0, 25, 33, left_out=True),
    ]
    page = Page(written(tmp_path, *splitter(minutes(101)), events=events, units={"top": "t/h"}))
    sections = [attributes["id"] for tag, attributes in page.elements if tag == "section"]
    assert sections[:5] == ["verdict", "events", "flowsheet", "values", "totals"]
    assert "a fault remains 2 events: 1 left out of the estimates, 1 kept." in page.text
    assert page.table("event-table").iloc[:, :7].to_numpy().tolist() == [
        ["dead", "−6.00 t/h", "2025-05-14 00:25", "2025-05-14 00:32", "8 min", "left out", ""],
        ["drift", "+2.00", "2025-05-14 01:00", "2025-05-14 01:29", "30 min", "kept", leak.words()],
    ]
    bars = [(a["class"], a["style"]) for tag, a in page.elements if tag == "a"]
    assert bars == [
        ("bar left-out", "left: 25.0%; width: 7.0%"),
        ("bar kept", "left: 60.0%; width: 29.0%"),
    ]
    assert list(page.table("value-table").index) == ["feed drift?", "top dead", "bottom"]
    assert list(page.table("closure-table").index) == ["splitter leak?"]


@pytest.mark.parametrize(
    ("sigma", "method", "verdict"),
    [
        (0.1, None, "The global test passes No event"),
        (0.05, None, "The global test fails"),
        (0.1, "ewma", "No global test was possible"),
    ],
)
def test_the_verdict_is_that_of_the_test(tmp_path, sigma, method, verdict):
    file, data = splitter(minutes(300))
    file = ddr.ModelFile(file.model, dict.fromkeys(file.sigma, sigma))
    assert verdict in Page(written(tmp_path, file, data, method=method)).text


def test_one_row_has_the_textbooks_answer_and_says_why_it_has_no_totals(tmp_path):
    file, _ = splitter([0])
    page = Page(written(tmp_path, file, pd.DataFrame({"feed": [10.3], "top": 6.0, "bottom": 4.0})))
    table = page.table("value-table")[["Measured", "Reconciled", "Adjustment"]].map(value)
    assert table.to_numpy().tolist() == [[10.3, 10.2, -0.1], [6, 6.1, 0.1], [4, 4.1, 0.1]]
    assert "10.30 → 10.20" in page.texts and "two times or more" in page.text


def test_means_are_compared_over_the_same_rows(tmp_path):
    file, _ = splitter([0])
    flow = np.repeat([1.0, 3.0], 50)
    data = pd.DataFrame({"feed": 10 * flow, "top": 6 * flow, "bottom": 4 * flow})
    data.loc[50:, "top"] = np.nan
    page = Page(written(tmp_path, file, data, events=[]))
    top = page.table("value-table").loc["top"]
    assert [value(top[name]) for name in ("Measured", "Reconciled", "Adjustment")] == [6, 6, 0]
    assert (top["Rows compared"], value(top["Reconciled, all rows"])) == ("50 %", 12)
    assert "top 12.00 50 % measured" in page.text


def test_totals_and_closures_by_period(tmp_path):
    file, data = splitter(minutes(12 * 60))
    data["feed"] += 0.03
    units = dict.fromkeys(data, "t/h")
    page = Page(written(tmp_path, file, data, units=units, period="shift", events=[]))
    for name, hours in [("", 12), ("-1", 8), ("-2", 4)]:
        table, node = page.table(f"total-table{name}"), page.table(f"closure-table{name}").iloc[0]
        expected = hours * np.array([10.02, 6.01, 4.01])
        np.testing.assert_allclose(table["Reconciled"].map(value), expected, atol=0.15)
        assert set(table["Unit"]) == {"t"}
        assert value(node["Before"]) == pytest.approx(0.03 * hours, abs=0.2)
        assert value(node["After"]) == pytest.approx(0, abs=1e-9)
    assert "2025-05-14 08:00 to 2025-05-14 12:00 (a part of the period)" in page.text
    added_up = (data["feed"] - data["top"] - data["bottom"]).iloc[:-1].sum() / 60
    assert page.curves()["node0_3"][-1] == pytest.approx(added_up, rel=1e-5)


def test_a_period_that_cannot_be_used_is_refused_and_nothing_is_written(tmp_path):
    with pytest.raises(ValueError, match="shorter than the time between rows"):
        written(tmp_path, *splitter(minutes(100)), period="1s")
    with pytest.raises(ValueError, match="balances"):
        written(tmp_path, *heater(), period="day")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("method", ["kalman", "nddr", "ewma", "moving-average"])
def test_transfer_functions_show_their_inputs_and_their_fit(tmp_path, method):
    file, data = heater(gain=0.6)
    page = Page(written(tmp_path, file, data, method=method))
    response, drawn = file.model.simulate(data[["Q"]])["T"], page.curves()
    np.testing.assert_allclose(drawn["model_0"], response, rtol=1e-6)
    np.testing.assert_array_equal(drawn["input_1"], data["Q"])
    miss = np.sqrt(np.mean((data["T"] - response) ** 2))
    assert value(page.table("fit-table").loc["T", "RMS miss"]) == pytest.approx(miss, rel=0.01)
    assert page.table("channel-table").loc["T"].tolist() == ["Q", "0.6", "30 s + 1", "4"]


@pytest.mark.parametrize("method", ["kalman", "integral", "averaging", "ewma", "moving-average"])
def test_every_method_plots_its_own_estimates(tmp_path, method):
    network = ddr.Network({"tank": {"in": ["feed"], "out": ["draw", "drain"], "holdup": "level"}})
    t = np.arange(90.0)
    sigma = {"feed": 0.1, "draw": 0.1, "level": 0.1}
    data = ddr.add_noise(pd.DataFrame({"feed": 5.0, "draw": 3.0, "level": t}, t), sigma, 0)
    window = 40 if method == "averaging" else None
    result = ddr.reconcile(data, ddr.ModelFile(network, sigma), method=method, window=window)
    result.to_html(tmp_path / "page.html")
    drawn = Page(tmp_path / "page.html").curves()
    estimate, sd = (
        table["feed"].reindex(t, method="bfill") for table in (result.estimate, result.sd)
    )
    np.testing.assert_allclose(drawn["measured_0"], data["feed"], rtol=1e-6)
    np.testing.assert_allclose(drawn["reconciled_0"], estimate, rtol=1e-6)
    if sd.notna().all():
        np.testing.assert_allclose(drawn["high_0"], estimate + 2 * sd, rtol=1e-6)


def test_small_changes_of_a_large_value_survive(tmp_path):
    file, data = splitter(minutes(50))
    data += [2e8, 1e8, 1e8]
    drawn = Page(written(tmp_path, file, data)).curves()
    np.testing.assert_allclose(drawn["measured_0"], data["feed"], atol=1e-3, rtol=0)


def test_names_stay_text(tmp_path):
    page = Page(with_nasty_names(tmp_path))
    tags = [tag for tag, _ in page.elements]
    assert tags.count("script") == 3 and not {"img", "b", "link"} & set(tags)
    assert set(NASTY) <= set(page.texts)
    assert page.table("value-table")["Unit"].iloc[0] == NASTY[4]


# Time

INDEXES = {
    "timedelta": (pd.to_timedelta(np.arange(30), "min"), "0 to 1740"),
    "periods": (pd.period_range("2024-01", periods=30, freq="M"), "2024-01-01 00:00 to 2026-06"),
    "dates": ([datetime.date(2024, 1, 1 + k) for k in range(30)], "to 2024-01-30 00:00"),
    "fast": (pd.date_range("2024-01-01", periods=30, freq="10ms"), "to 2024-01-01 00:00:00.29"),
    "unix": (1.7e9 + np.arange(30), "1700000000 to 1700000029"),
    "one instant": (np.zeros(30), "0 to 0"),
    "clock change": (minutes(30, "2025-03-30 01:45", "Europe/Berlin"), "2025-03-30 03:14 +0200"),
    "offsets": (
        [pd.Timestamp(t.isoformat()) for t in minutes(30, "2025-03-30 01:45", "Europe/Berlin")],
        "2025-03-30 01:45 +0100 to 2025-03-30 03:14 +0200",
    ),
}


@pytest.mark.parametrize("kind", INDEXES)
def test_every_kind_of_time(tmp_path, kind):
    index, words = INDEXES[kind]
    events = [Event("top", "bias", 1.0, 29, 30)]
    assert words in Page(written(tmp_path, *splitter(index), events=events)).text


def test_the_timelines_ticks_are_local_midnights_across_a_change_of_the_clock():
    ticks = Clock.of(minutes(5 * 1440, "2025-10-23 12:00", "Europe/Berlin")).ticks()
    times = pd.to_datetime([x for x, _ in ticks], unit="ms", utc=True).tz_convert("Europe/Berlin")
    assert list(times) == list(pd.date_range("2025-10-24", "2025-10-28", tz="Europe/Berlin"))
    assert [label for _, label in ticks] == ["24", "25", "26", "27", "28"]


# Long records


def test_thinning_keeps_every_spike_and_every_row_near_an_event():
    rng = np.random.default_rng(0)
    x, y = np.arange(1e6), rng.normal(size=10**6)
    spikes = np.arange(1234, 10**6, 20_011)
    y[spikes] = rng.choice([-1, 1], len(spikes)) * rng.uniform(8, 20, len(spikes))
    buckets = Buckets(x, 2000, [500_000])
    thinned = buckets.extremes(y)
    assert len(buckets.x) == len(thinned) <= 2000
    np.testing.assert_array_equal(thinned[np.abs(thinned) >= 8], y[spikes])
    np.testing.assert_allclose(buckets.x[np.abs(thinned) >= 8], spikes, atol=1100)
    np.testing.assert_array_equal(thinned[np.abs(buckets.x - 500_000) < 20], y[499_981:500_020])


@pytest.mark.parametrize("points", [100, 5000])
def test_no_line_crosses_a_gap_and_a_stray_time_costs_no_detail(points):
    x = np.r_[-1e9, np.arange(1000.0)]
    buckets = Buckets(x, points)
    y = buckets.extremes(x)
    assert len(y) >= min(points, len(x))
    assert np.nanmax(np.diff(y)) < 25


def test_a_gap_in_time_adds_no_imbalance(tmp_path):
    file, _ = splitter([0])
    t = np.r_[0:50, 1000:1050].astype(float)
    data = pd.DataFrame({"feed": 10.1, "top": 6.0, "bottom": 4.0}, t)
    drawn = Page(written(tmp_path, file, data, events=[])).curves()
    assert drawn["node0_3"][-1] == pytest.approx(0.1 * 98)


def test_a_sentinel_does_not_flatten_the_plots(tmp_path):
    file, data = splitter(minutes(200))
    data.iloc[50:120, 1] = -9999.0
    data.iloc[150, 1] = 8.0
    clean = data.mask(data < 0)
    summary = ddr.reconcile(clean, file)._summary
    summary.readings = data.set_axis(summary.readings.index)
    summary.events = [Event("top", "dead", -10005.0, 50, 120, left_out=True)]
    clock = Clock.of(data.index)
    buckets = Buckets(clock.x, 1000)
    plot = curves.tag_plot(summary, "top", clock, buckets, {})
    assert 5 < plot.limits[0] < 5.9 and 8 < plot.limits[1] < 9
    np.testing.assert_array_equal(plot.marks["below"].x, clock.x[50:120])
    assert plot.notes == ["70 readings off the scale, as far as −9,999"]
    assert np.ptp(curves.imbalance_plot(summary, file.model, buckets).limits) < 60 * 10


def test_the_fit_is_that_of_the_readings_that_were_used(tmp_path):
    file, data = heater()
    data = data.copy()
    data.loc[120:160, "Q"] = data.loc[220:260, "T"] = -9999.0
    page = Page(written(tmp_path, file, data))
    assert list(page.table("event-table")["Kind"]) == ["dead", "dead"]
    assert value(page.table("fit-table")["RMS miss"].iloc[0]) == pytest.approx(0.2, rel=0.15)


def test_faults_that_were_found_reach_every_part_of_the_page(tmp_path):
    file, data = splitter(minutes(200))
    data.iloc[50:120, 1] = -9999.0
    page = Page(written(tmp_path, file, data))
    assert "The global test passes without the faulty readings" in page.text
    event = page.table("event-table").loc["top"]
    assert (event["From"], event["Lasts"]) == ("2025-05-14 00:50", "1 h 10 min")
    assert "65 % measured dead" in page.text and "70 readings off the scale" in page.text
    assert value(page.table("value-table").loc["top dead", "Measured"]) == pytest.approx(
        6, abs=0.05
    )


def test_a_sentinel_in_an_input_does_not_flatten_its_plot():
    file, data = heater()
    summary = ddr.reconcile(data, file)._summary
    summary.readings = summary.readings.assign(Q=data["Q"].mask(data.index >= 350, -9999).array)
    clock = Clock.of(data.index)
    plot = curves.tag_plot(summary, "Q", clock, Buckets(clock.x, 1000), {})
    assert plot.limits == pytest.approx((0, 50), abs=5)
    assert len(plot.marks["below"].x) == 50


def test_the_size_does_not_grow_with_the_record(tmp_path):
    """Noise cannot be compressed. These rows fill every plot's share of the points many times."""
    nodes = {f"n{i}": {"in": [f"F{i}"], "out": [f"F{i + 1}"]} for i in range(69)}
    network = ddr.Network(nodes)
    data = pd.DataFrame(
        np.random.default_rng(0).normal(0, 1, (12_000, 70)), minutes(12_000), network.streams
    )
    file = ddr.ModelFile(network, dict.fromkeys(network.streams, 1.0))
    path = written(tmp_path, file, data, events=[Event("F65", "bias", 3.0, 7000, 7005)])
    page = Page(path)
    assert path.stat().st_size < 4e6
    plotted = [a["data-tag"] for tag, a in page.elements if tag == "figure"]
    assert plotted[0] == "F65" and len(plotted) == 61 and "10 more variables" in page.text
    assert "a part of the flowsheet, around its suspects" in page.text
    assert "F65 F65" in page.text and len(page.table("node-table")) == 69


def test_of_too_many_events_the_longest_are_shown(tmp_path):
    events = [Event("top", "frozen", 0.1, k, k + 1, left_out=True) for k in range(0, 600, 2)]
    events.append(Event("feed", "bias", 1.0, 650, 700))
    page = Page(written(tmp_path, *splitter(minutes(700)), events=events))
    assert page.table("event-table").index[-1] == "feed"
    assert "the longest 200 of 301 events" in page.text


# The flowsheet


def check_flowsheet(network):
    """Read the balances back from the drawing alone, and see that nothing overlaps."""
    tags = [*network.streams, *network.holdups]
    data = pd.DataFrame(0.0, [0.0, 1.0], tags)
    summary = ddr.reconcile(
        data, ddr.ModelFile(network, dict.fromkeys(tags, 1.0)), method="averaging"
    )
    sheet = flowsheet(summary._summary, network, {})
    for drawing in sheet.wide, sheet.narrow:
        middles = np.array([(box.x, box.y) for box in drawing.boxes])
        halves = np.array([(box.width, box.height) for box in drawing.boxes]) / 2
        assert (middles >= halves).all()
        assert (middles + halves <= (drawing.width, drawing.height)).all()
        for a, b in itertools.combinations(range(len(middles)), 2):
            assert (np.abs(middles[a] - middles[b]) > halves[a] + halves[b]).any()

        read = np.zeros(network.matrix.shape)
        for line in drawing.lines:
            numbers = line.path.translate(str.maketrans("MLC,", "    ")).split()
            points = np.array(numbers, float).reshape(-1, 2)
            depth = (halves - np.abs(points[:, None] - middles)).min(axis=2)
            assert depth.max() < 0.1  # it enters no box
            for end, sign in (0, -1), (-1, 1):
                for i in np.flatnonzero(depth[end, : len(network.nodes)] > -0.1):
                    read[i, network.streams.index(line.stream.name)] += sign
                    assert line.has_arrow == (sign > 0)
        np.testing.assert_array_equal(read, np.sign(network.matrix.toarray()))


def test_a_flowsheet_with_a_tank_parallel_streams_a_recycle_and_an_overall_balance():
    nodes = {
        "tank": {"in": ["a", "b"], "out": ["c"], "holdup": "level"},
        "mixer": {"in": ["feed", "recycle"], "out": ["a", "b"]},
        "splitter": {"in": ["c"], "out": ["recycle", "product"]},
        "overall": {"in": ["feed"], "out": ["product"]},
        "loop 1": {"in": ["cold"], "out": ["hot"]},
        "loop 2": {"in": ["hot"], "out": ["cold"]},
    }
    check_flowsheet(ddr.Network(nodes))


@pytest.mark.parametrize("seed", range(10))
def test_random_flowsheets(seed):
    matrix = np.random.default_rng(seed).choice([-1, 0, 1], (6, 14), p=[0.15, 0.7, 0.15])
    check_flowsheet(ddr.Network.from_matrix(matrix[matrix.any(axis=1)][:, matrix.any(axis=0)]))


def test_the_published_flowsheets(real_data):
    paths = sorted((real_data / "steady-state").glob("valle-*.json"))
    assert paths
    for path in paths:
        check_flowsheet(ddr.Network.from_matrix(json.loads(path.read_text("utf-8"))["A"]))


def test_a_node_with_too_many_streams_is_listed_instead(tmp_path):
    users = [f"user{k}" for k in range(50)]
    network = ddr.Network({"header": {"in": ["feed"], "out": users}})
    data = pd.DataFrame([[50.0] + [1.0] * 50], columns=network.streams)
    page = Page(written(tmp_path, ddr.ModelFile(network, dict.fromkeys(data, 1.0)), data))
    assert page.table("node-table").loc["header"].tolist() == ["feed", ", ".join(users)]


# Packaging


def test_bokeh_is_loaded_only_for_a_report():
    script = "import sys, ddrlib.workflow.commands; sys.exit('bokeh' in sys.modules)"
    subprocess.run([sys.executable, "-c", script], check=True, cwd=ROOT)


def test_the_wheel_has_the_templates(tmp_path):
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, ROOT]
    subprocess.run(build, check=True, capture_output=True)
    templates = (ROOT / "ddrlib/workflow/page/templates").iterdir()
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        assert {path.relative_to(ROOT).as_posix() for path in templates} <= set(wheel.namelist())
