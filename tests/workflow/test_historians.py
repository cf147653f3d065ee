"""Values logged on change and interpolated exports, on synthetic records with a known truth."""

import numpy as np
import pandas as pd
import pytest

import ddrlib as ddr
from ddrlib.workflow.noise import settle_meters
from ddrlib.workflow.prepare import prepare
from tests.workflow.historians import (
    TAGS,
    coverage,
    flows,
    interpolated,
    model,
    noisy,
    on_change,
    swinging_door,
)

ROW = np.arange(720)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def true(rng):
    return flows(rng)


@pytest.fixture
def raw(true, rng):
    return noisy(true, rng)


def fits(result):
    return not (result.flags == "outlier").any(axis=None) and not result.misfit.contradicted.any()


def is_quiet(result):
    return fits(result) and result.events.empty


def deadbands(data, **options):
    return prepare(data, model(**options), None).deadbands


def as_long_file(logged, path):
    """Write a row for each logged value, with each tag stamped 9 s after the one before."""
    rows = logged.melt(ignore_index=False, var_name="tag").dropna().reset_index()
    rows["time"] += pd.to_timedelta(9 * rows["tag"].map(TAGS.index), "s")
    rows.to_csv(path, index=False)
    return ddr.read_table(path)


@pytest.mark.parametrize("repeats", [False, True])
@pytest.mark.parametrize(("heartbeat", "by_clock"), [(np.inf, False), (20, False), (20, True)])
def test_values_logged_on_change_are_held(true, raw, heartbeat, by_clock, repeats):
    bands = [3, 2, 0.5, 3, 1, 4]
    logged = on_change(raw, bands, heartbeat, by_clock)
    data = logged.ffill() if repeats else logged
    assert list(deadbands(data).values()) == pytest.approx(bands, rel=0.1)
    result = ddr.reconcile(data, model())
    assert (result.flags == "held").equals(logged.isna())
    assert is_quiet(result)
    assert 0.93 < coverage(result, true) < 0.995
    assert "logged only on change" in result.summary()


@pytest.mark.parametrize("sigma", [1.0, "auto", "1%"])
@pytest.mark.parametrize(
    "options", [{}, {"method": "kalman"}, {"smooth": True}, {"method": "integral"}]
)
def test_no_method_averages_a_held_error_away(rng, options, sigma):
    true = flows(rng, moves="walk")
    result = ddr.reconcile(on_change(noisy(true, rng), 4), model(sigma), **options)
    assert is_quiet(result)
    assert coverage(result, true) > 0.9


def test_averages_of_held_values_count_each_once(true, raw):
    result = ddr.reconcile(on_change(raw, 4), model(), method="averaging", window=60)
    assert is_quiet(result)
    assert coverage(result, true.rolling(60).mean().loc[result.estimate.index]) > 0.9


def test_held_values_that_contradict_the_balances_still_fail_the_test(raw):
    logged = on_change(raw + np.random.default_rng(1).normal(0, 4, raw.shape), 3)
    assert ddr.reconcile(logged, model()).misfit.contradicted.any()


def test_a_long_table_loses_no_value_and_follows_a_step(true, rng, tmp_path):
    true.iloc[300:] *= 0.5
    logged = on_change(noisy(true, rng), 3)
    data = as_long_file(logged, tmp_path / "long.csv")
    for tag in TAGS:
        assert data[tag].dropna().tolist() == logged[tag].dropna().tolist()
        stamped = logged[tag].dropna().index + pd.Timedelta(seconds=9 * TAGS.index(tag))
        assert abs(data[tag].dropna().index - stamped).max() <= pd.Timedelta(seconds=30)
    result = ddr.reconcile(data, model())
    assert result.estimate.notna().all(axis=None)
    assert is_quiet(result)
    assert coverage(result, true.reindex(data.index, method="ffill")) > 0.9


@pytest.mark.parametrize("heartbeat", [np.inf, 15])
def test_a_tag_that_never_changes_is_held_too(true, rng, heartbeat):
    true[["F1", "F6"]] = true[["F2", "F2"]].to_numpy() + 36
    true[["F3", "F5"]] = 36.0
    logged = on_change(noisy(true, rng, 0.5), 3, heartbeat)
    assert list(deadbands(logged)) == TAGS
    assert ddr.reconcile(logged, model(0.5)).raw.notna().all(axis=None)


@pytest.mark.parametrize("shape", ["long", "wide"])
def test_no_value_is_held_past_a_bad_reading(raw, tmp_path, shape):
    logged = on_change(raw, 3)
    rows = np.flatnonzero(logged["F2"].notna())
    bad, recovered = rows[np.diff(rows).argmax()] + 2, rows[np.diff(rows).argmax() + 1]
    cells = logged.astype(object)
    cells.iloc[bad, 1] = "Bad Input"
    cells.to_csv(tmp_path / "wide.csv")
    long = as_long_file(cells, tmp_path / "long.csv")
    data = long if shape == "long" else ddr.read_table(tmp_path / "wide.csv")
    missing = ddr.reconcile(data, model()).flags["F2"].eq("missing")
    minutes = missing.index[missing].floor("min")
    assert minutes[0] == raw.index[bad]
    assert minutes[-1] <= raw.index[recovered]


def test_no_value_is_held_long_past_its_heartbeat(raw):
    logged = on_change(raw, 3, heartbeat=10)
    logged.iloc[300:400, 1] = np.nan
    flags = ddr.reconcile(logged, model()).flags["F2"]
    assert (flags.iloc[316:400] == "missing").all()


def test_the_model_file_may_say_how_a_tag_was_logged(raw):
    few = on_change(raw.iloc[:30], 5)
    assert "give each tag's deadband" in ddr.reconcile(few, model()).summary()
    said = ddr.reconcile(few, model(deadbands=dict.fromkeys(TAGS, 5)))
    assert said.raw.equals(few.ffill())
    assert list(deadbands(on_change(raw, 3), deadbands={"F1": 0})) == TAGS[1:]


ORDINARY = {
    "missing at random": lambda raw, true, rng: raw.mask(rng.random(raw.shape) < 0.7),
    "rounded and missing": lambda raw, true, rng: raw.round().mask(rng.random(raw.shape) < 0.5),
    "a climb with gaps": lambda raw, true, rng: (
        (raw / 20).add(ROW, axis=0).mask(rng.random(raw.shape) < 0.5)
    ),
    "an outage": lambda raw, true, rng: raw.drop(raw.index[100:600]).reindex(raw.index),
    "own clocks": lambda raw, true, rng: raw.where(ROW[:, None] % np.arange(2, 8) == 0),
    "frozen": lambda raw, true, rng: raw.iloc[:100].reindex(raw.index).ffill(),
    "coarse": lambda raw, true, rng: (raw / 3).round() * 3,
    "a converter's steps": lambda raw, true, rng: ((raw / 0.7324).round() * 0.7324).round(3),
    "smooth": lambda raw, true, rng: true,
    "smooth, 1 decimal": lambda raw, true, rng: true.round(1),
    "smooth, 3 decimals": lambda raw, true, rng: true.round(3),
    "a sawtooth": lambda raw, true, rng: (0 * raw).add(1.37 * abs(ROW % 40 - 20), axis=0),
    "clean steps": lambda raw, true, rng: (10 * raw).iloc[::15].reindex(raw.index).ffill(),
}


@pytest.mark.parametrize("kind", ORDINARY)
def test_other_records_are_not_mistaken_for_these(raw, true, rng, kind):
    data = ORDINARY[kind](raw, true, rng)
    readings = prepare(data, model(), None)
    settle_meters(readings, model(), readings.table, lambda meters: None)
    assert not readings.notes
    np.testing.assert_array_equal(readings.values, data)


@pytest.mark.parametrize("kind", ["even samples", "uneven samples", "frozen"])
def test_one_other_tag_among_held_ones_is_not_held(raw, rng, kind):
    data = on_change(raw, 3)
    if kind == "frozen":
        data = data.assign(F3=raw["F3"].iloc[:200]).ffill()
    else:
        data["F3"] = raw["F3"].where(
            ROW % 60 == 0 if kind == "even samples" else rng.random(720) < 0.03
        )
    assert set(TAGS) - set(deadbands(data)) == {"F3"}


@pytest.mark.parametrize("decimals", [2, 5])
@pytest.mark.parametrize(
    ("keep", "most"),
    [
        (lambda y: np.r_[ROW[::10], 719], 1.15),
        (lambda y: ROW[::2], 1.15),
        (lambda y: swinging_door(y, 2.0), 1.6),  # it keeps the readings that are furthest off
    ],
)
def test_an_interpolated_export_has_the_noise_of_its_stored_points(true, raw, keep, most, decimals):
    data = interpolated(raw, keep, decimals)
    result = ddr.reconcile(data, model("auto"))
    assert 0.85 < result.meters["sigma"].mean() < most
    assert "seems interpolated" in result.summary()
    assert coverage(result, true) > 0.93
    assert fits(result)
    filtered = ddr.reconcile(data, model(), smooth=True)
    assert coverage(filtered, true) > 0.9
    assert fits(filtered)


def test_points_stored_between_the_rows_are_found(raw, rng):
    times = np.arange(-3, 730, 7.3)
    columns = {tag: np.interp(ROW, times, rng.normal(size=len(times))) for tag in TAGS}
    result = ddr.reconcile(pd.DataFrame(columns, raw.index).round(3), model("auto"))
    assert result.meters["sigma"].mean() == pytest.approx(1, rel=0.15)


def test_hard_compression_raises_a_sigma_that_the_lines_cannot_keep(rng):
    true = flows(rng, moves="walk")
    data = interpolated(noisy(true, rng, 0.1), lambda y: swinging_door(y, 1.0))
    result = ddr.reconcile(data, model(0.1))
    assert is_quiet(result)
    assert coverage(result, true) > 0.9


def test_a_compressed_shutdown_is_no_misfit_under_percent_sigmas(true, rng):
    true.iloc[200:400] = 0.0
    raw = noisy(true, rng, np.maximum(0.02 * true, 0.15))
    result = ddr.reconcile(interpolated(raw, lambda y: swinging_door(y, 1.5)), model("2%"))
    assert is_quiet(result)
    assert coverage(result, true) > 0.93


@pytest.mark.parametrize("deadband", [0.5, 1, 3])
def test_auto_finds_the_noise_behind_a_deadband(raw, deadband):
    data = on_change(raw, deadband)
    auto, given = (ddr.reconcile(data, model(s)).meters["sigma"].mean() for s in ("auto", 1))
    assert auto == pytest.approx(given, rel=0.1)


def test_a_level_line_between_two_stored_points_is_no_frozen_meter(raw):
    data = interpolated(raw, lambda y: swinging_door(y, 2.0), decimals=2)
    assert is_quiet(ddr.reconcile(data, model()))
