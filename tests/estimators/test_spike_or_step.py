"""`ExtendedKalman` with both `gate` and `jump`, on a synthetic tank whose level answers quickly."""

import numpy as np
import pandas as pd
import pytest

import ddrlib as ddr
from tests.helpers import assert_step_equals_run, rms

SD = 0.05
SIGMA = {"H": SD, "F": SD, "G": SD}
TIMES = np.arange(50.0)
BOTH = {"gate": 4, "jump": 4}
STEADY, STEP = np.ones(50), 1.0 + (TIMES >= 30)


def filling(x, u, p):  # curved in F, so a repair by the slopes alone would miss
    return 0.5 * u[0] ** 2 + u[1] - 0.5 * np.sqrt(x[0])


TANK = ddr.OdeModel(filling, ["H"], ["F", "G"])


def ekf(model=TANK, sigma=SIGMA, **options):
    return ddr.ExtendedKalman(model, sigma, {"F": 0.005, "G": 0.005}, **options)


def record(F, G=0.5, /, **errors):
    """Return the truth and its readings, with further errors by meter and time."""
    true = TANK.simulate(pd.DataFrame({"F": F, "G": G}, TIMES), {"H": 4.0})
    raw = ddr.add_noise(true, SIGMA, 0)
    for name, by_time in errors.items():
        raw.loc[list(by_time), name] += list(by_time.values())
    return true, raw


def outliers(result, name):
    return list(result.flags.index[result.flags[name] == "outlier"])


def assert_covered(result, true):
    assert ((result.estimate - true).abs() / result.sd < 4).all(axis=None)


def assert_near(result, true, start, names=("H", "F", "G")):
    assert ((result.estimate - true).loc[start:, list(names)].abs() < 3 * SD).all(axis=None)


@pytest.mark.parametrize("size", [1.0, -0.5, 9999.0])
def test_a_spike_counts_as_missing_but_for_its_own_band(size):
    result = ekf(**BOTH).run(record(STEADY, F={30: size})[1])
    gap = ekf().run(record(STEADY, F={30: np.nan})[1])
    pd.testing.assert_frame_equal(result.estimate, gap.estimate)
    pd.testing.assert_frame_equal(result.sd.drop(30), gap.sd.drop(30))
    assert result.sd.loc[30, "F"] == pytest.approx(abs(size) / 2**0.5, abs=3 * SD)
    assert outliers(result, "F") == [30]


@pytest.mark.parametrize("G", [0.5, STEP - 0.5], ids=["one input", "two at once"])
def test_after_its_first_sample_a_step_is_as_if_followed_at_once(G):
    true, raw = record(STEP, G)
    result, at_once = ekf(**BOTH).run(raw), ekf(jump=4).run(raw)
    np.testing.assert_allclose(result.estimate.drop(30), at_once.estimate.drop(30), atol=SD / 100)
    np.testing.assert_allclose(result.sd.drop(30), at_once.sd.drop(30), rtol=0.01)
    assert outliers(result, "F") == [30] and outliers(result, "H") == []
    assert_covered(result, true)
    assert not result.misfit["contradicted"].any()


TROUBLES = {
    "opposite spikes": (STEADY, {"F": {30: 1, 31: -1}}),
    "a great spike, then a small one": (STEADY, {"F": {30: 2, 31: 0.5}}),
    "a spike, then a gap": (STEADY, {"F": {30: 1, 31: np.nan, 32: np.nan}}),
    "a spike, then a step the other way": (STEP, {"F": {29: -0.5}}),
    "a step, then a gap": (STEP, {"F": {31: np.nan, 32: np.nan}}),
    "a step, then a spike up": (STEP, {"F": {31: 1}}),
    "a step, then a spike half way back": (STEP, {"F": {31: -0.5}}),
    "a step, then a spike far down": (STEP, {"F": {31: -2}}),
    "a spike at a step's third sample": (STEP, {"F": {32: -0.5}}),
    "the old level at a step's third sample": (STEP, {"F": {32: -1}}),
    "a step, and a spike on the other input": (STEP, {"G": {30: 1}}),
    "a step, then a spike on the other input": (STEP, {"G": {31: 1}}),
    "a step, and a spike on the level": (STEP, {"H": {30: 1}}),
    "a step, then a spike on the level": (STEP, {"H": {31: 1}}),
}


@pytest.mark.parametrize("name", TROUBLES)
def test_a_second_trouble_leaves_the_bands_honest_and_is_soon_over(name):
    F, errors = TROUBLES[name]
    true, raw = record(F, **errors)
    result = ekf(**BOTH).run(raw)
    assert_covered(result, true)
    assert_near(result, true, start=33)
    assert outliers(result, "H") == list(errors.get("H", []))
    assert_step_equals_run(ekf(**BOTH), raw)


@pytest.mark.parametrize("size", [0.5, 100.0])
def test_two_like_spikes_mislead_for_one_sample_and_the_levels_meter_widens_its_band(size):
    true, raw = record(STEADY, F={30: size, 31: size})
    result = ekf(**BOTH).run(raw)
    assert result.estimate.loc[31, "F"] == pytest.approx(1 + size, abs=3 * SD)
    assert_covered(result, true)
    assert_near(result, true, start=32)
    assert outliers(result, "F") == [30] and outliers(result, "H") == [31]


def test_the_old_level_at_a_steps_second_sample_misleads_for_that_sample_only():
    true, raw = record(STEP, F={31: -1})
    result = ekf(**BOTH).run(raw)
    assert_covered(result, true)
    assert_near(result, true, start=32)


def test_like_spikes_with_a_good_reading_between_are_no_step():
    true, raw = record(STEADY, F={30: 1, 32: 1})
    assert_near(ekf(sigma={"F": SD, "G": SD}, initial={"H": 4.0}, **BOTH).run(raw), true, 0, ["F"])


def test_a_steep_ramp_is_one_sample_late_in_the_input_and_on_time_in_the_level():
    true, raw = record(1 + np.clip(0.4 * (TIMES - 29), 0, 1.6))
    result = ekf(**BOTH).run(raw)
    np.testing.assert_allclose(result.estimate.loc[30:33, "F"], true.loc[29:32, "F"], atol=3 * SD)
    np.testing.assert_allclose(result.estimate["H"], true["H"], atol=3 * SD)
    assert_covered(result, true)


@pytest.mark.parametrize(
    ("F", "errors"),
    [(1 + 0.05 * (TIMES >= 30), {}), (1 + 0.002 * TIMES, {}), (STEADY, {"H": {30: 1, 31: 1}})],
    ids=["a step below the gate", "a gentle ramp", "spikes on the level"],
)
def test_without_a_surprise_in_an_input_it_is_the_gate_alone(F, errors):
    raw = record(F, **errors)[1]
    result, gated = ekf(**BOTH).run(raw), ekf(gate=4).run(raw)
    for table in ("estimate", "sd", "flags"):
        pd.testing.assert_frame_equal(getattr(result, table), getattr(gated, table))


@pytest.mark.parametrize(
    ("options", "alone"),
    [({"gate": 4, "jump": 50}, {"gate": 4}), ({"gate": 50, "jump": 4}, {"jump": 4})],
)
def test_a_surprise_between_the_two_limits_meets_only_the_lower(options, alone):
    raw = record(STEP)[1]
    pd.testing.assert_frame_equal(ekf(**options).run(raw).estimate, ekf(**alone).run(raw).estimate)


def test_a_state_without_a_meter_is_repaired_too():
    true, raw = record(STEP)
    sigma, start = {"F": SD, "G": SD}, {"initial": {"H": 4.0}, "initial_sigma": {"H": SD}}
    both, at_once, gated = (
        ekf(sigma=sigma, **start, **options).run(raw).estimate["H"]
        for options in (BOTH, {"jump": 4}, {"gate": 4})
    )
    np.testing.assert_allclose(both.drop(30), at_once.drop(30), atol=SD / 100)
    assert rms(both - true["H"]) < rms(gated - true["H"]) / 5


def test_an_output_of_the_input_shares_its_wide_band():
    model = ddr.OdeModel(filling, ["H"], ["F", "G"], outputs=["total"], output=total_feed)
    true, raw = record(STEP)
    assert_covered(ekf(model, **BOTH).run(raw), true.assign(total=true["F"] + true["G"]))


def total_feed(x, u, p):
    return u[0] + u[1]


def test_a_step_past_a_bound_drives_the_model_from_the_bound():
    model = ddr.OdeModel(filling, ["H"], ["F", "G"], bounds={"G": (0, None)})
    true, raw = record(STEADY, 0.5 * (TIMES < 30), G={30: -0.2, 31: -0.2})
    result = ekf(model, **BOTH).run(raw)
    assert result.estimate.loc[31, "H"] == pytest.approx(true.loc[31, "H"], abs=2 * SD)


def test_a_spike_in_the_very_first_reading_has_left_the_input_by_the_third():
    true, raw = record(STEADY, F={0: 1})
    assert_near(ekf(**BOTH).run(raw), true, 2, ["F"])


def test_plain_and_compiled_agree_on_every_branch(monkeypatch):
    spikes = {5: 1, 10: 1, 11: 1, 15: 1, 16: -1, 20: 1, 21: np.nan, 31: 1}
    raw = record(STEP, F=spikes)[1]
    monkeypatch.setenv("DDR_COMPILE", "1")
    compiled = ekf(**BOTH).run(raw)
    assert_step_equals_run(ekf(**BOTH), raw)
    monkeypatch.delenv("DDR_COMPILE")
    monkeypatch.setenv("NUMBA_DISABLE_JIT", "1")
    plain = ekf(**BOTH).run(raw)
    np.testing.assert_allclose(plain.estimate, compiled.estimate, 1e-6)
    np.testing.assert_allclose(plain.sd, compiled.sd, 1e-6)
    pd.testing.assert_frame_equal(plain.flags, compiled.flags)


def test_a_stream_decides_a_surprise_in_the_last_row_that_it_keeps():
    times = np.arange(70.0)  # a stream forgets its rows after 64
    true = TANK.simulate(pd.DataFrame({"F": 1.0 + (times >= 63), "G": 0.5}, times), {"H": 4.0})
    assert_step_equals_run(ekf(**BOTH), ddr.add_noise(true, SIGMA, 0))
