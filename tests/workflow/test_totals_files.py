"""``--totals`` and ``--events``, read back by other libraries than wrote them."""

import csv
from pathlib import Path

import openpyxl
import pandas as pd
import pytest
from python_calamine import CalamineWorkbook

import ddrlib as ddr
from ddrlib.cli import main
from ddrlib.files import results

RUN = "reconcile data.csv --model model.toml --out out.csv"
NAMES = ["=1+1", "007", "#N/A", "bell\x07", "a\rb", 'say "x", y', "_x0041_", "Durchfluß"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("data.csv").write_text("t,a (t/h),b (t/h)\n0,10,11\n30,12,11\n60,20,20\n90,20,22\n")
    Path("model.toml").write_text('[sigma]\na = 1\nb = 1\n[nodes.n]\nin = ["a"]\nout = ["b"]\n')
    Path("transfer.toml").write_text(
        '[sigma]\nb = 1\n[[transfer]]\ninput = "a"\noutput = "b"\nnum = [1]\nden = [1, 1]'
    )
    return tmp_path


def read(name):
    if name.endswith("xlsx"):
        return CalamineWorkbook.from_path(name).get_sheet_by_index(0).to_python()
    with open(name, encoding="utf-8-sig", newline="") as file:
        return list(csv.reader(file))


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
def test_the_command_writes_totals_and_events(suffix):
    line = f"{RUN} --totals t.{suffix} --events e.{suffix} --period 1h --data-time-unit min"
    assert main(line.split()) == 0
    header, *rows = read(f"t.{suffix}")
    table = pd.DataFrame(rows, columns=header)
    assert table.tag.tolist() == ["a", "b", "n"] * 2 and set(table.unit) == {"t"}
    assert table.measured.astype(float).tolist() == [11, 11, 0, 20, 21, -1]
    assert table.reconciled.astype(float).tolist() == [11, 11, 0, 20.5, 20.5, 0]
    (header,) = read(f"e.{suffix}")
    assert header[:5] == ["tag", "kind", "start", "end", "size"]


def test_text_stays_text():
    table = pd.DataFrame({"tag": NAMES, "size": float("nan")})
    for name in ("t.csv", "t.xlsx"):
        results.write_table(Path(name), table, "totals")
    assert [row[0] for row in read("t.xlsx")[1:]] == NAMES
    assert {cell.data_type for cell in openpyxl.load_workbook("t.xlsx").active["A"]} == {"s"}
    assert read("t.csv")[1:] == [[name, ""] for name in ["'=1+1", "'007", *NAMES[2:]]]


@pytest.mark.parametrize("zone", [None, "Europe/Berlin"])
def test_a_workbook_has_real_times_unless_they_have_a_zone(zone):
    clock = pd.date_range("2024-10-27 01:00", periods=4, freq="h", tz=zone)
    ddr.reconcile(pd.DataFrame(1.0, clock, ["a", "b"]), "model.toml").write_totals("t.xlsx", "hour")
    starts = [row[0] for row in read("t.xlsx")[1::3]]
    assert starts == [str(time) if zone else time for time in clock]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("reconcile none.csv --model model.toml --out o.csv --totals t.xls", "name it .csv or"),
        ("reconcile none.csv --model model.toml --out o.csv --events e", "name it .csv or"),
        ("reconcile none.csv --model model.toml --out o.csv --totals t.csv --period x", "period"),
        ("reconcile none.csv --model transfer.toml --out o.csv --totals t.csv", "need a model of"),
        ("reconcile none.csv --inputs a --outputs b --out o.csv --totals t.csv", "need a model of"),
        (f"{RUN} --period day", "give --totals or --report"),
        (f"{RUN} --totals data.csv", "would overwrite data.csv"),
        (f"{RUN} --events out.csv", "would overwrite"),
        (f"{RUN} --totals t.csv --events t.csv", "would overwrite"),
        (f"{RUN} --totals t.csv --events e.csv --period day", "needs the unit of the time column"),
        (f"{RUN} --report r.html --period day", "needs the unit of the time column"),
        (f"{RUN} --totals t.csv --data-time-unit fortnight", "unit of time"),
        (f"{RUN} --totals t.xlsx --period 30", "too many for a sheet"),
    ],
)
def test_bad_input_gets_one_line_and_writes_nothing(folder, capsys, monkeypatch, line, message):
    monkeypatch.setattr(results, "SHEET_ROWS", 10)
    before = {path: path.read_bytes() for path in folder.iterdir()}
    assert main(line.split()) == 2
    (error,) = capsys.readouterr().err.splitlines()
    assert message in error
    assert {path: path.read_bytes() for path in folder.iterdir()} == before
