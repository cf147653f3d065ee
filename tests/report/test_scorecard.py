import numpy as np
import pandas as pd
import pytest

from ddrlib.report import Scorecard, _published, _scorecard, diagram, plot_series
from ddrlib.report._verdict import Row, csv_text, drifts, read_rows, verdict


@pytest.mark.parametrize(
    ("numbers", "expected"),
    [
        (("0.20", "0.2049"), "matches"),
        (("0.200", "0.2049"), "close"),
        (("-3.8e-4", "-0.000384"), "matches"),
        (("100", "110"), "close"),
        (("100", "110.1"), "differs"),
        (("100", "150", "99", "200"), "matches"),
        (("100", "150", "101", "200"), "differs"),
    ],
)
def test_the_verdict_rule(numbers, expected):
    assert verdict(*numbers) == expected


def row(ours, outcome):
    return Row("s", "Table 1", "q", "100", ours, "", "", outcome, "")


def test_drift_ignores_the_ten_percent_edge_but_not_a_real_move_or_a_flip():
    assert not list(drifts([row("109.99", "close")], [row("110.01", "differs")]))
    assert list(drifts([row("100", "matches")], [row("107", "close")]))
    assert list(drifts([row("", "holds")], [row("", "fails")]))


@pytest.fixture
def card(tmp_path, monkeypatch):
    source = tmp_path / "published" / "demo"
    source.mkdir(parents=True)
    (source / "text.csv").write_text("# A citation\nitem,quantity,paper\nEq. 1,gain,2.0\n")
    (source / "table01.csv").write_text("case,cost,unit\nA,10.0±0.3,m\nB,5.0,m\n", "utf-8")
    monkeypatch.setattr(_published, "PUBLISHED", source.parent)
    monkeypatch.setattr(_scorecard, "COMMITTED", tmp_path)
    monkeypatch.setenv("DDR_OUT", str(tmp_path / "out"))
    return Scorecard("demo")


def test_a_mean_gets_two_combined_standard_errors(card, tmp_path):
    runs = [pd.DataFrame({"cost": [a, 9.0]}, ["A", "B"]) for a in (10.4, 11.2)]
    card.table(1, runs, "Costs.", printed_as="mean", why={"*": "Because."})
    card.numbers("Eq. 1", {"gain": 2.0}, fitted={"gain": "Calibrated."})
    card.finish()
    a, b, gain = read_rows(tmp_path / "out/demo/scorecard.csv")
    assert a[3:] == ("10.0", "10.80", "9.80", "11.80", "matches", "")
    assert b[4:] == ("9.00", "", "", "differs", "Because.")
    assert gain.verdict == "fitted"


def test_one_printed_run_gets_the_central_95_percent(card):
    assert "| 50.00 | 2.50 to 97.50 | differs |" in card.numbers("Eq. 1", {"gain": np.arange(101)})


def test_no_printed_number_may_go_unscored_or_be_scored_as_nan(card):
    with pytest.raises(ValueError, match="B: cost: our value is missing"):
        card.table(1, pd.DataFrame({"cost": [1.0]}, ["A"]), "Costs.")
    with pytest.raises(AssertionError, match=r"no row.*gain"):
        card.finish()
    with pytest.raises(ValueError, match="fits none"):
        card.numbers("Eq. 1", {"gain": 2}, why={"gian": "A typo."})


def test_finish_fails_on_drift(card, tmp_path):
    committed = [("demo", "Eq. 1", "gain", "2.0", "2.00", "", "", "matches", "")]
    (tmp_path / "scorecard.csv").write_text(csv_text(Row._fields, committed))
    card.given(1, "Inputs.")
    card.numbers("Eq. 1", {"gain": 3.0})
    with pytest.raises(AssertionError, match=r"was 2\.00, now 3\.00"):
        card.finish()


def test_plots_are_labelled_and_unknown_names_refused():
    table = pd.DataFrame({"a": [1.0, 2.0]}, pd.Index([0, 1], name="time, s"))
    figure = plot_series({"a": "level, m"}, raw=table, reconciled=table)
    assert (figure.axes[0].get_xlabel(), figure.axes[0].get_ylabel()) == ("time, s", "level, m")
    assert [text.get_text() for text in figure.legends[0].texts] == ["raw", "reconciled"]
    with pytest.raises(ValueError, match="Did you mean 'cstr'"):
        diagram("CSTR")
