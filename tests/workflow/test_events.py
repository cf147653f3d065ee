"""Faults in time, on synthetic records whose faults are known."""

import numpy as np
import pandas as pd
import pytest

import ddrlib as ddr
from tests.workflow import faulty
from tests.workflow.test_reconcile import simulated

PLANTS = pytest.mark.parametrize("plant", [faulty.bypass, faulty.tanks])


def record(plant, rows=600, seed=0, correlation=0.0):
    rng = np.random.default_rng(seed)
    file, true = plant(rng, rows)
    return file, true, faulty.readings(file, true, rng, correlation)


def spans(result):
    return list(result.events[["tag", "kind", "start", "end"]].itertuples(index=False, name=None))


def assert_spans(result, expected, within=0):
    found = spans(result)
    assert [span[:2] for span in found] == [span[:2] for span in expected], result.events
    np.testing.assert_allclose([s[2:] for s in found], [s[2:] for s in expected], atol=within)


def coverage(result, true, rows=slice(None)):
    return ((result.estimate - true).abs() <= 1.96 * result.sd).iloc[rows].mean().mean()


# Dead and frozen meters


@pytest.mark.parametrize("plant", [faulty.bypass, faulty.tanks, faulty.splitter])
@pytest.mark.parametrize("code", [0.0, -9999.0])
@pytest.mark.parametrize(("first", "last"), [(200, 200), (200, 207), (0, 99), (50, 599), (0, 599)])
def test_a_dropout_of_any_length_is_left_out_and_blames_no_good_meter(plant, code, first, last):
    file, true, raw = record(plant)
    raw.loc[first:last, "F2"] = code
    result = ddr.reconcile(raw, file)
    assert_spans(result, [("F2", "dead", first, last)])
    assert result.events["size"][0] == pytest.approx(
        code - true["F2"][first : last + 1].mean(), abs=3
    )
    assert list(np.flatnonzero((result.flags != "").any(axis=1))) == list(range(first, last + 1))
    assert (result.flags.drop(columns="F2") == "").all(axis=None)
    assert ((result.estimate - true).abs() < 5 * result.sd).all(axis=None)
    pd.testing.assert_frame_equal(result.raw[raw.columns], raw)


@pytest.mark.parametrize("code", [-999.25, 9999.9, 32767, -3.4028235e38, 1e30])
def test_other_sentinels_are_known_even_where_no_balance_checks_the_meter(code):
    file, _, raw = record(faulty.splitter)
    raw.loc[100:119, "F2"] = code
    result = ddr.reconcile(raw, ddr.ModelFile(file.model, {"F1": "auto", "F2": "auto"}))
    assert_spans(result, [("F2", "dead", 100, 119)])
    assert result.estimate["F2"][100:120].isna().all()


def test_a_flow_that_passes_through_999_is_no_sentinel():
    file, _, raw = record(faulty.bypass)
    raw[["F1", "F2", "F4", "F6"]] += 999 - raw["F1"].max()
    assert ddr.reconcile(raw.round(6), file).events.empty


def test_a_dead_meter_may_still_scatter_around_zero():
    file, true, raw = record(faulty.bypass)
    raw.loc[300:399, "F3"] -= true["F3"]
    assert_spans(ddr.reconcile(raw, file), [("F3", "dead", 300, 399)])


@pytest.mark.parametrize("pair", [("F2", "F4"), ("F1", "F2"), ("F1", "F6"), ("F2", "F3")])
def test_two_meters_die_together(pair):
    file, true, raw = record(faulty.bypass)
    raw.loc[100:149, list(pair)] = 0.0
    result = ddr.reconcile(raw, file)
    assert_spans(result, [(tag, "dead", 100, 149) for tag in pair])
    assert coverage(result, true) > 0.92


@pytest.mark.parametrize(
    ("plant", "tag"),
    [(faulty.bypass, "F6"), (faulty.splitter, "F3"), (faulty.tanks, "F3"), (faulty.tanks, "L1")],
)
@pytest.mark.parametrize("decimals", [2, 6])
def test_a_frozen_meter_is_left_out_from_its_first_repeat(plant, tag, decimals):
    file, true, raw = record(plant)
    raw = raw.round(decimals)
    raw.loc[100:219, tag] = raw[tag][99]
    result = ddr.reconcile(raw, file)
    assert_spans(result, [(tag, "frozen", 100, 219)], within=decimals == 2)
    assert coverage(result, true, slice(100, 220)) > 0.88


def test_a_meter_that_never_moved_is_frozen_if_its_flow_did():
    file, _, raw = record(faulty.bypass)
    assert_spans(ddr.reconcile(raw.assign(F4=60.0), file), [("F4", "frozen", 0, 599)])


def test_a_meter_that_stays_at_zero_after_a_shutdown_is_dead_from_the_restart():
    file, true, _ = record(faulty.bypass)
    true.loc[200:299] = 0.0
    raw = faulty.readings(file, true, np.random.default_rng(1)).where(true > 0, 0.0)
    raw.loc[300:, "F2"] = 0.0
    assert_spans(ddr.reconcile(raw, file), [("F2", "dead", 300, 599)])


@pytest.mark.parametrize("code", [0.0, -9999.0])
def test_a_level_dies(code):
    file, true, raw = record(faulty.tanks)
    raw.loc[300:339, "L1"] = code
    result = ddr.reconcile(raw, file)
    assert_spans(result, [("L1", "dead", 300, 339)])
    assert (result.estimate - true)["L1"].abs().max() < 0.2


@pytest.mark.parametrize(("tag", "kind"), [("T", "dead"), ("T", "frozen"), ("Q", "dead")])
def test_transfer_functions_lose_their_stuck_readings_too(tag, kind):
    file, true, raw = simulated("heater", 0)
    rows = raw.index[420:450]
    raw.loc[rows, tag] = {"T": 0.0, "Q": -9999}[tag] if kind == "dead" else raw[tag].iloc[419]
    result = ddr.reconcile(raw, file)
    assert_spans(result, [(tag, kind, rows[0], rows[-1])])
    assert (result.estimate - true)["T"].abs().max() < 2


def test_a_record_of_nothing_but_sentinels_is_refused():
    file, _, raw = record(faulty.splitter, 20)
    with pytest.raises(ValueError, match="every reading is a code"):
        ddr.reconcile(raw * 0 - 9999, file)


# Biases, drifts and leaks


@PLANTS
@pytest.mark.parametrize(("first", "last"), [(560, 599), (0, 119), (200, 299), (0, 599)])
def test_a_bias_is_named_timed_and_sized(plant, first, last):
    file, true, raw = record(plant)
    raw.loc[first:last, "F3"] -= 5
    kept, dropped = (ddr.reconcile(raw, file, drop_suspects=drop) for drop in (False, True))
    assert_spans(kept, [("F3", "bias", first, last)], within=3)
    _, _, start, end = spans(kept)[0]
    assert kept.events["size"][0] == pytest.approx(-5, abs=0.8) and kept.suspects == [("F3",)]
    assert list(np.flatnonzero(kept.flags["F3"] == "bias")) == list(range(start, end + 1))
    assert [r.events["left_out"][0] for r in (kept, dropped)] == [False, True]
    assert coverage(dropped, true, slice(first, last + 1)) > max(
        0.85, coverage(kept, true, slice(first, last + 1))
    )


def test_a_size_is_the_least_squares_one_of_gross_errors():
    file, _, raw = record(faulty.bypass)
    raw.loc[200:299, "F2"] += 8
    means = ddr.gross_errors(ddr.SteadyState(file.model, file.sigma), raw.loc[200:299].mean())
    found = ddr.reconcile(raw, file).events["size"][0]
    assert found == pytest.approx(means.glr.loc[("bias", "F2"), "size"], rel=1e-9)


def test_the_summary_names_just_the_streams_that_a_kept_fault_spoils():
    file, true, raw = record(faulty.tanks)
    raw.loc[200:399, "F1"] += 6
    result = ddr.reconcile(raw, file)
    covered = ((result.estimate - true).abs() <= 1.96 * result.sd)[200:400].mean()
    named = result.summary().split("spoils the bands of ")[1].split(";")[0].split(", ")
    assert set(covered.index[covered < 0.75]) - {"F1"} <= set(named)
    assert "F2" in named and "F6" not in named


def test_a_bias_that_changes_sign_is_two_events():
    file, _, raw = record(faulty.bypass)
    raw["F4"] += np.where(raw.index < 300, 3, -3)
    result = ddr.reconcile(raw, file)
    assert_spans(result, [("F4", "bias", 0, 299), ("F4", "bias", 300, 599)], within=1)
    np.testing.assert_allclose(result.events["size"], [3, -3], atol=0.3)


def test_a_bias_that_grows_in_a_step_is_two_events_that_do_not_overlap():
    file, _, raw = record(faulty.bypass)
    raw["F4"] += 4.0 + 4.0 * raw.index.isin(range(400, 460))
    result = ddr.reconcile(raw, file)
    expected = [("F4", "bias", *rows) for rows in [(0, 399), (400, 459), (460, 599)]]
    assert_spans(result, expected, within=1)
    np.testing.assert_allclose(result.events["size"], [4, 8, 4], atol=0.5)


@PLANTS
def test_a_drift_has_its_size_at_the_end(plant):
    file, _, raw = record(plant)
    raw["F3"] += np.clip(raw.index - 300, 0, None) * 8 / 299
    result = ddr.reconcile(raw, file)
    assert_spans(result, [("F3", "drift", 300, 599)], within=25)
    assert result.events["size"][0] == pytest.approx(8, abs=0.6)
    assert result.flags["F3"].iloc[-1] == "drift"


def test_a_drift_that_began_before_the_record_is_one_event():
    file, _, raw = record(faulty.bypass)
    raw["F3"] += np.linspace(4, 10, 600)
    result = ddr.reconcile(raw, file)
    assert_spans(result, [("F3", "drift", 0, 599)], within=40)
    assert result.events["size"][0] == pytest.approx(10, abs=0.5)


def test_a_wrong_gain_is_one_bias_however_the_flow_swings():
    file, true, _ = record(faulty.bypass)
    true = true.mul(np.repeat([1, 0.2, 2, 0, 1, 3], 100), axis=0)
    raw = faulty.readings(file, true, np.random.default_rng(1))
    raw["F2"] += 0.1 * true["F2"]
    result = ddr.reconcile(raw, file)
    assert_spans(result, [("F2", "bias", 0, 599)])
    assert result.events["size"][0] == pytest.approx(0.1 * true["F2"].mean(), rel=0.05)


def test_a_leak_between_good_meters_is_no_meters_fault():
    file, _, raw = record(faulty.bypass)
    raw.loc[250:449, ["F4", "F6"]] -= 5
    result = ddr.reconcile(raw, file, drop_suspects=True)
    assert_spans(result, [("exchanger", "leak", 250, 449)], within=1)
    assert result.events["size"][0] == pytest.approx(5, abs=0.4)
    assert not result.suspects and (result.flags == "").all(axis=None)
    assert (
        "exchanger loses" in result.summary() and "spoils the bands of F1, F2" in result.summary()
    )


def test_a_leak_beside_a_feed_is_told_from_its_meter_by_which_readings_step():
    file, _, raw = record(faulty.bypass)
    biased, leaky = raw.copy(), raw.copy()
    biased.loc[250:449, "F1"] += 8
    leaky.loc[250:449, ["F2", "F4", "F6"]] -= 8
    (meter,), (leak,) = (ddr.reconcile(data, file).events.itertuples() for data in (biased, leaky))
    assert (meter.tag, meter.kind) == ("F1", "bias") and "splitter loses" in meter.alternatives
    assert (leak.tag, leak.kind) == ("splitter", "leak") and "F1 reads" in leak.alternatives


def test_a_tank_leaks():
    file, _, raw = record(faulty.tanks)
    raw.loc[300:, ["F3", "F4", "F5"]] -= 4
    assert_spans(ddr.reconcile(raw, file), [("first", "leak", 300, 599)], within=5)


def test_a_level_steps():
    file, _, raw = record(faulty.tanks)
    raw.loc[300:379, "L2"] += 0.5
    result = ddr.reconcile(raw, file)
    assert_spans(result, [("L2", "bias", 300, 379)])
    assert result.events["size"][0] == pytest.approx(0.5, abs=0.08)


def test_twins_are_named_together_and_kept_unless_one_of_them_steps():
    file, true, raw = record(faulty.splitter)
    lasting = ddr.reconcile(raw.assign(F2=raw["F2"] + 5), file, drop_suspects=True)
    assert lasting.suspects == [("F1", "F2", "F3")] and not lasting.events["left_out"][0]
    assert "F2 reads 5" in lasting.events["alternatives"][0].replace("4.9", "5")
    raw.loc[200:299, "F2"] += 8
    stepped = ddr.reconcile(raw, file, drop_suspects=True)
    assert stepped.suspects == [("F2",)] and "F1 reads" in stepped.events["alternatives"][0]
    assert coverage(stepped, true) > 0.92


@pytest.mark.parametrize("plant", [faulty.bypass, faulty.splitter])
def test_a_brief_great_bias_is_left_out_like_outliers_but_of_the_right_meter(plant):
    file, true, raw = record(plant)
    raw.loc[200:207, "F2"] += 25
    result = ddr.reconcile(raw, file)
    assert_spans(result, [("F2", "bias", 200, 207)])
    assert (result.flags != "").sum().sum() == 8
    assert (result.estimate - true).abs().max().max() < 5


@pytest.mark.parametrize(
    ("plant", "tags"),
    [
        (faulty.bypass, ("F2", "F3")),
        (faulty.bypass, ("F2", "F4")),
        (faulty.bypass, ("F1", "F5")),
        (faulty.tanks, ("F2", "F4")),
        (faulty.tanks, ("F2", "F3")),
    ],
)
@pytest.mark.parametrize("second", [(200, 349), (280, 449)])
def test_two_faults_at_once(plant, tags, second):
    file, true, raw = record(plant)
    raw.loc[200:349, tags[0]] += 7
    raw.loc[second[0] : second[1], tags[1]] += 4
    result = ddr.reconcile(raw, file, drop_suspects=True)
    events = result.events.set_index("tag").loc[list(tags)]
    assert len(result.events) == 2
    np.testing.assert_allclose(events[["start", "end"]], [(200, 349), second], atol=5)
    np.testing.assert_allclose(events["size"], [7, 4], atol=0.6)
    assert coverage(result, true) > 0.9


def test_a_bias_is_found_while_another_meter_is_dead_and_a_third_has_gaps():
    file, _, raw = record(faulty.bypass)
    raw.loc[100:399, "F2"] = 0.0
    raw.loc[200:299, "F5"] += 5
    raw.loc[::7, "F6"] = np.nan
    expected = [("F2", "dead", 100, 399), ("F5", "bias", 200, 299)]
    assert_spans(ddr.reconcile(raw, file), expected, within=1)


def test_meters_on_their_own_clocks_check_each_other():
    file, _, raw = record(faulty.bypass, 1800)
    raw.loc[900:, "F3"] += 8
    raw = raw.where(raw.index.to_numpy()[:, None] % 3 == np.arange(6) % 3)
    assert_spans(ddr.reconcile(raw, file, method="kalman"), [("F3", "bias", 900, 1799)], within=6)


@PLANTS
def test_a_long_record_is_searched_in_blocks_but_timed_to_the_row(plant):
    file, _, raw = record(plant, 40_000)
    raw.loc[12_345:12_744, "F3"] += 10
    raw.loc[30_001:30_005, "F2"] = 0.0
    expected = [("F3", "bias", 12_345, 12_744), ("F2", "dead", 30_001, 30_005)]
    assert_spans(ddr.reconcile(raw, file), expected, within=1)


def test_a_burst_that_is_lost_in_its_block_is_found_by_its_outliers():
    file, _, raw = record(faulty.bypass, 300_000)
    raw.loc[123_456:123_460, "F3"] += 10
    assert_spans(ddr.reconcile(raw, file), [("F3", "bias", 123_456, 123_460)])


@PLANTS
@pytest.mark.parametrize(("unit", "tick"), [(1e-9, 1.0), (1e9, 1.0), (1.0, 1e6)])
def test_units_change_no_event(plant, unit, tick):
    file, _, raw = record(plant)
    raw.loc[200:299, "F3"] += 5
    raw.loc[400:409, "F2"] = 0.0
    expected = ddr.reconcile(raw, file).events
    scale = pd.Series({tag: unit * (tick if tag[0] == "L" else 1) for tag in raw})
    scaled = ddr.ModelFile(file.model, dict(pd.Series(file.sigma) * scale))
    found = ddr.reconcile((raw * scale).set_axis(raw.index * tick), scaled).events
    np.testing.assert_allclose(found[["start", "end"]] / tick, expected[["start", "end"]])
    np.testing.assert_allclose(found["size"] / unit, expected["size"], rtol=1e-3)


def test_a_single_row_gets_the_suspect_of_gross_errors():
    row = pd.DataFrame({"F1": [100.0], "F2": 72.0, "F3": 36.0, "F4": 64.0, "F5": 36.0, "F6": 100.0})
    file = ddr.ModelFile(faulty.BYPASS, dict.fromkeys(row, 1.0))
    assert ddr.reconcile(row, file).suspects == [("F2",)]


# What is no fault


@PLANTS
@pytest.mark.parametrize("correlation", [0.0, 0.5, 0.9])
def test_healthy_records_seldom_raise_an_event(plant, correlation):
    records = [record(plant, seed=seed, correlation=correlation) for seed in range(20)]
    alarms = [
        len(ddr.reconcile(raw, file, method="ewma", window=5).events) for file, _, raw in records
    ]
    assert np.count_nonzero(alarms) <= 3  # at the aim of 5 %, more come once in sixty runs


@pytest.mark.parametrize("exact_zeros", [False, True])
@pytest.mark.parametrize("happening", ["step", "shutdown", "closed valve", "steady valve"])
def test_what_the_plant_really_does_is_no_fault(happening, exact_zeros):
    file, true, _ = record(faulty.bypass)
    side = {"step": 60.0, "shutdown": 0.0, "closed valve": 0.0, "steady valve": 36.0}[happening]
    true.loc[slice(None) if happening == "steady valve" else slice(200, 299), ["F3", "F5"]] = side
    if happening == "shutdown":
        true.loc[200:299] = 0.0
    true["F1"] = true["F6"] = true["F2"] + true["F3"]
    raw = faulty.readings(file, true, np.random.default_rng(1))
    if exact_zeros:
        raw = raw.where(~true.isin([0.0, 36.0]), true)
    result = ddr.reconcile(raw, file)
    assert result.events.empty and (result.flags == "").all(axis=None)


def test_a_closed_valve_is_not_blamed_for_its_neighbours_bias():
    file, true, _ = record(faulty.splitter)
    true.loc[200:299, "F3"] = 0.0
    true["F1"] = true["F2"] + true["F3"]
    raw = faulty.readings(file, true, np.random.default_rng(1)).where(true > 0, 0.0)
    assert "dead" not in set(ddr.reconcile(raw.assign(F1=raw["F1"] + 12), file).events["kind"])


def test_pumps_that_switch_between_samples_and_gaps_in_the_record_are_no_fault():
    rng = np.random.default_rng(0)
    inflow = np.repeat(np.tile([100.0, 0.0], 20), rng.integers(300, 700, 40))
    true = pd.DataFrame({"F1": inflow, "F2": 50.0, "L": np.cumsum(inflow - 50) / 5000})[::10]
    tank = ddr.Network({"tank": {"in": ["F1"], "out": ["F2"], "holdup": "L", "area": 5000.0}})
    file = ddr.ModelFile(tank, {"F1": 0.5, "F2": 0.5, "L": 0.01})
    raw = faulty.readings(file, true, rng).where(true != 0, 0.0)
    for gap in (slice(0), slice(500, 700), slice(500, 520)):
        assert ddr.reconcile(raw.drop(raw.index[gap]), file).events.empty


@pytest.mark.parametrize("step", [1.0, 3.0])
def test_coarse_rounding_is_not_frozen(step):
    file, _, raw = record(faulty.bypass, 3000)
    rounded = ddr.ModelFile(file.model, dict.fromkeys(raw, np.hypot(1, step / 12**0.5)))
    assert ddr.reconcile((raw / step).round() * step, rounded).events.empty


def test_sigmas_that_are_too_small_are_a_misfit_and_no_event():
    file, _, raw = record(faulty.bypass)
    result = ddr.reconcile(raw, ddr.ModelFile(file.model, dict.fromkeys(raw, 0.2)))
    assert result.events.empty and result.misfit["contradicted"].all()


def test_a_large_network_is_searched_like_a_small_one():
    nodes = {f"n{i}": {"in": [f"F{i}"], "out": [f"F{i + 1}", f"D{i}"]} for i in range(100)}
    true = {f"F{i}": 1005.0 - 10 * i for i in range(101)} | {f"D{i}": 10.0 for i in range(100)}
    file = ddr.ModelFile(ddr.Network(nodes), dict.fromkeys(true, 1.0))
    raw = ddr.add_noise(pd.DataFrame(true, range(100)), file.sigma, seed=0)
    raw.loc[47:, "F7"] += 10
    assert_spans(ddr.reconcile(raw, file), [("F7", "bias", 47, 99)])


def test_a_kept_bias_spoils_the_totals_beyond_a_tank_and_says_so():
    file, true, raw = record(faulty.tanks)
    raw.loc[300:, "F1"] += 6
    table = ddr.reconcile(raw, file).totals("300").query("kind == 'stream'")
    exact = [true[row.tag][int(row.start) : int(row.end)].sum() for row in table.itertuples()]
    is_off = (table["reconciled"] - exact).abs() > 2 * table["uncertainty (95 %)"]
    is_marked = table["note"].str.contains("spoiled")
    assert "F4" in set(table["tag"][is_off]) and is_marked[is_off].all()
    assert not is_marked[table["start"] == 0].any()


# Faults that look like something else


def batches(rows=1200):
    """Return two tanks that are filled and emptied in turn."""
    minute = np.arange(rows) % 240
    F2, F3 = np.where(minute < 120, 120.0, 0.0), np.where(minute >= 150, 160.0, 0.0)
    true = pd.DataFrame({"F1": F2, "F2": F2, "F3": F3, "F4": 60.0, "F5": 40.0, "F6": 20.0})
    for level, gain, area in (("L1", F2 - F3, 300), ("L2", F3 - 60, 100)):
        true[level] = 100 + (np.cumsum(gain) - gain) / area
    file = faulty.tanks(np.random.default_rng(0))[0]
    return file, true, faulty.readings(file, true, np.random.default_rng(0))


def test_healthy_batches_are_no_fault():
    file, true, raw = batches()
    assert ddr.reconcile(raw, file).events.empty
    assert ddr.reconcile(raw.where(true != 0, 0.0), file).events.empty


def test_a_valve_that_is_always_closed_is_not_dead_for_its_neighbours_bias():
    file, true, _ = record(faulty.splitter)
    raw = faulty.readings(file, true.assign(F1=true["F2"]), np.random.default_rng(1)).assign(F3=0.0)
    raw.loc[200:399, "F2"] -= 8
    assert_spans(ddr.reconcile(raw, file), [("F2", "bias", 200, 399)])


def test_two_meters_in_series_die_ahead_of_a_tank():
    file, _, raw = record(faulty.tanks)
    raw.loc[300:399, ["F1", "F2"]] = 0.0
    assert_spans(ddr.reconcile(raw, file), [(tag, "dead", 300, 399) for tag in ("F1", "F2")])


def test_a_meter_that_misses_a_whole_batch_is_dead():
    file, _, raw = batches()
    raw.loc[390:479, "F3"] = 0.0
    assert_spans(ddr.reconcile(raw, file), [("F3", "dead", 390, 479)], within=1)


def test_hourly_dips_are_enough_to_check_the_flows():
    file, _, raw = batches()
    raw.loc[600:999, "F3"] += 8
    raw.loc[raw.index % 60 > 0, ["L1", "L2"]] = np.nan
    assert_spans(ddr.reconcile(raw, file), [("F3", "bias", 600, 999)], within=30)


def test_a_level_freezes_on_a_steep_course():
    file, _, raw = batches()
    raw.loc[540:699, "L1"] = raw["L1"][539]
    assert_spans(ddr.reconcile(raw, file), [("L1", "frozen", 540, 699)])


def test_flows_that_read_zero_just_while_a_level_is_dead_are_dead_too():
    file, _, raw = record(faulty.tanks)
    raw.loc[300:329] = 0.0
    assert_spans(ddr.reconcile(raw, file), [(tag, "dead", 300, 329) for tag in sorted(raw)])


@pytest.mark.parametrize("span", [1.1, 2.0])
def test_a_wrong_span_of_a_level_does_not_pass_for_noise(span):
    file, _, raw = batches()
    result = ddr.reconcile(raw.assign(L1=span * raw["L1"]), file)
    assert result.suspects[0] == ("L1",)
    told = float(result.summary().split("L1 moves ")[1].split()[0])
    assert told == pytest.approx(100 * (span - 1), rel=0.2)


@pytest.mark.parametrize("factor", [5, 1000])
def test_a_wrong_scale_is_one_event_though_it_scales_the_noise_too(factor):
    file, true, raw = record(faulty.bypass)
    raw.loc[200:399, "F1"] *= factor
    result = ddr.reconcile(raw, file, drop_suspects=True)
    assert_spans(result, [("F1", "bias", 200, 399)], within=2)
    assert (result.estimate - true).abs().max().max() < 5


def test_a_meter_that_sticks_in_the_middle_of_its_range_does_not_pass_for_noise():
    file, true, raw = record(faulty.bypass)
    result = ddr.reconcile(raw.assign(F4=true["F4"].mean()), file)
    assert_spans(result, [("F4", "frozen", 0, 599)])


def test_a_real_step_does_not_make_its_meter_the_suspect():
    file, true, _ = record(faulty.splitter)
    true.loc[300:, ["F1", "F2"]] += 40
    raw = faulty.readings(file, true, np.random.default_rng(1))
    raw.loc[300:, "F3"] += 8
    assert ddr.reconcile(raw, file).events["tag"].tolist() == ["F3"]


@pytest.mark.parametrize("lag", [1, 3, 8])
def test_a_step_on_its_way_down_a_pipe_is_no_leak(lag):
    file, true, _ = record(faulty.bypass)
    true = (0 * true + true.mean()).mul(np.repeat([1.0, 1.5, 0.8, 1.3], 150), axis=0)
    true[["F4", "F5", "F6"]] = true[["F4", "F5", "F6"]].shift(lag).bfill()
    raw = faulty.readings(file, true, np.random.default_rng(1))
    assert ddr.reconcile(raw, file).events.empty


def test_a_steady_valve_is_not_frozen_for_its_neighbours_small_sigmas():
    rng = np.random.default_rng(0)
    raw = pd.DataFrame({"F1": rng.normal(104.3, 3, 1440), "F2": rng.normal(100, 3, 1440), "F3": 4})
    small = ddr.ModelFile(faulty.SPLITTER, {"F1": 2, "F2": 2, "F3": 0.29})
    assert ddr.reconcile(raw, small).events.empty
