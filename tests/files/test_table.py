"""Each form that users bring, against its clean twin."""

import numpy as np
import pandas as pd
import pytest
from scipy import io

import ddrlib as ddr
from ddrlib.files import columns, rows

TIMES = pd.date_range("2024-03-13 23:58", periods=6, freq="min", unit="us")
CLEAN = pd.DataFrame({"Feed": 1200.25 + np.arange(6), "Füll": -0.5 * np.arange(1, 7)}, TIMES)
GAPPY = CLEAN.mask(np.eye(6, 2, -1, dtype=bool))


def lines(stamp="%Y-%m-%d %H:%M:%S", sep=",", number=str, table=CLEAN, gap=""):
    rows = [
        [t.strftime(stamp), *(gap if np.isnan(x) else number(x) for x in row)]
        for t, *row in table.itertuples()
    ]
    return [sep.join(row) for row in [["Time", *table.columns], *rows]]


def long(header, row, bad):
    cells = [
        row.format(t=t, tag=tag, x=0 if np.isnan(x) else x, q=bad[int(np.isnan(x))])
        for tag in GAPPY
        for t, x in GAPPY[tag].items()
    ]
    return [header, *cells]


def comma(x):
    return f"{x:,}".translate(str.maketrans(",.", ".,"))


def assert_same(table, expected):
    pd.testing.assert_frame_equal(table, expected, check_names=False, check_freq=False)


HEAD, *BODY = lines()
FORMS = {
    "plain": lines(),
    "tabs": lines(sep="\t"),
    "bars": lines(sep="|"),
    "padded": lines(sep="   "),
    "declared separator": ["sep=;", *lines(sep=";")],
    "decimal commas and thousands": lines("%d.%m.%Y %H:%M", ";", comma),
    "quoted thousands": lines(number=lambda x: f'"{x:,}"'),
    "minus signs": lines(number=lambda x: str(x).replace("-", "\u2212")),
    "units in cells": lines(number=lambda x: f"{x} kg/h"),
    "day first": lines("%d/%m/%Y %H:%M"),
    "month first, 12 hours": lines("%m/%d/%y %I:%M:%S %p"),
    "month in capitals": [HEAD, *(line.upper() for line in lines("%d-%b-%y %H:%M:%S")[1:])],
    "German month": lines("%d. März %Y %H:%M", ";"),
    "month spelt first": lines('"%A, %B %d, %Y %H:%M"'),
    "compact": lines("%Y%m%dT%H%M%S"),
    "date and time apart": ["Date," + HEAD, *lines("%d.%m.%Y,%H:%M:%S")[1:]],
    "Unix time": [HEAD, *(f"{t.timestamp()},{a},{b}" for t, a, b in CLEAN.itertuples())],
    "title, units and footer": ["Plant 3", "Site:,North", "", HEAD, ",kg/h,m", *BODY, "Total,1,2"],
    "averages above": [",1202.75,-1.75", HEAD, *BODY, "End of report"],
    "comments and empty rows": ['# a "note', HEAD, BODY[0], ",,", "# more", "", *BODY[1:]],
    "header as a comment": ["# " + HEAD, *BODY],
    "trailing separators": [line + "," for line in lines()],
    "unsorted and repeated": [HEAD, *BODY[::-1], BODY[2]],
    "header again": [HEAD, *BODY[:5], HEAD, BODY[5]],
    "jitter between tags": [
        "Feed Time,Feed Value,Füll Time,Füll Value",
        *(f"{t},{a},{t}.040,{b}" for t, a, b in CLEAN.itertuples()),
    ],
}


@pytest.mark.parametrize("form", FORMS)
def test_a_form_reads_like_its_clean_twin(read, form, monkeypatch):
    monkeypatch.setattr(rows, "CELLS_A_BATCH", 9)  # so that batches meet
    assert_same(read(FORMS[form]), CLEAN)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
@pytest.mark.parametrize("end", ["\r\n", "\r", "\r\r\n"])
def test_encodings_and_line_ends(read, encoding, end):
    assert_same(read(lines(), encoding, end), CLEAN)


@pytest.mark.parametrize(
    "status",
    [
        "I/O Timeout",
        "Bad Input",
        "Scan Off",
        "[-11059] No Good Data For Calculation",
        "#N/A",
        "#VALUE!",
        "inf",
    ],
)
def test_status_text_is_missing_and_counted(read, status):
    table = read(lines(table=GAPPY, gap=status))
    assert_same(table, GAPPY)
    assert f"Feed: 1 cells of text count as missing (1 {status!r})" in table.attrs["notes"]


@pytest.mark.parametrize(
    "text",
    [
        long("Tag,Time,Value,Quality", "{tag},{t},{x},{q}", ["192", "24"]),
        long("TIMESTAMP;POINT;VALUE;STATUS", "{t};{tag};{x};{q}", ["Good", "Bad"]),
        long("TagName,Timestamp,Value,Confidence", "{tag},{t},{x},{q}", ["100", "-1"]),
        [
            *long(
                '"VarName";"TimeString";"VarValue";"Validity";"Time_ms"',
                '"{tag}";"{t:%d.%m.%Y %H:%M:%S}";{x};{q};45364998611,1',
                "10",
            ),
            '"$RT_OFF$";"14.03.2024 00:09:00";0;2;45365006250,0',
            '"$RT_COUNT$";13;;;',
        ],
        [
            "Time,Feed,Feed Quality,Füll,Füll Quality",
            *(
                f"{t},{np.nan_to_num(a)},{192 * (a == a)},{np.nan_to_num(b)},{192 * (b == b)}"
                for t, a, b in GAPPY.itertuples()
            ),
        ],
    ],
    ids=["OPC", "words", "PHD", "WinCC", "wide"],
)
def test_readings_of_bad_quality_are_missing(read, text):
    table = read(text, "latin-1")
    assert_same(table, GAPPY)
    assert any("bad quality" in note for note in table.attrs["notes"])


def test_workbooks_and_matlab_files(tmp_path):
    with pd.ExcelWriter(tmp_path / "data.xlsx") as book:
        pd.DataFrame({"About": ["a test"]}).to_excel(book, sheet_name="Cover")
        GAPPY.rename_axis("Time").to_excel(book, sheet_name="Data", startrow=2, na_rep="#N/A")
    assert_same(ddr.read_table(tmp_path / "data.xlsx"), GAPPY)
    with pytest.raises(ValueError, match="Did you mean 'Data'"):
        ddr.read_table(tmp_path / "data.xlsx", sheet="data")

    t, y = np.arange(6.0), GAPPY.to_numpy()
    io.savemat(tmp_path / "data.mat", {"run": {"t": t, "y": y}, "u": t[None] ** 2, "gain": 2.0})
    expected = pd.DataFrame({"y_1": y[:, 0], "y_2": y[:, 1], "u": t**2}, t)
    assert_same(ddr.read_table(tmp_path / "data.mat"), expected)


def test_no_time_column_and_a_temperature_called_t(read):
    table = read(["T,F", "20,1", "19,2", "21,3"])
    assert list(table.columns) == ["T", "F"] and list(table.index) == [0, 1, 2]


def test_times_of_day_run_on_past_midnight(read):
    assert list(read(lines("%H:%M:%S")).index) == [86_280 + 60 * k for k in range(6)]


def test_multirate_tags_leave_gaps(read):
    table = read(["tag,time,value", "a,0,1", "a,1,2", "a,2,3", "b,0,7", "b,2,8"])
    np.testing.assert_array_equal(table, [[1, 7], [2, np.nan], [3, 8]])


def test_the_hour_that_repeats_in_autumn(read):
    true = pd.date_range(
        "2023-10-29 01:00", periods=12, freq="20min", tz="Europe/Berlin", unit="us"
    )
    naive = ["time,F", *(f"{t:%Y-%m-%d %H:%M},{k}" for k, t in enumerate(true))]
    assert list(read(naive, time_zone="Europe/Berlin").index) == list(true)
    assert list(read(["time,F", *(f"{t},1" for t in true)]).index) == list(true)
    table = read(naive)
    assert list(table["F"]) == list(range(12)) and table.index.diff()[1:].nunique() == 1


@pytest.mark.parametrize(
    ("text", "message", "option", "expected"),
    [
        (
            ["time,F", "01/02/2024,1"],
            "--day-first or --month-first",
            {"day_first": False},
            ("2024-01-02", 1),
        ),
        (
            ["time;F", "2024-01-02;1,234"],
            "line 2, column 'F'.*--decimal",
            {"decimal": ","},
            ("2024-01-02", 1.234),
        ),
        (["time;F", "2024-01-02;1.234"], "--decimal", {"decimal": ","}, ("2024-01-02", 1234)),
        (["time,F", '2024-01-02,"1,234"'], "--decimal", {"decimal": "."}, ("2024-01-02", 1234)),
        (
            ["time,F", "24-01-15,1", "24-01-16,2"],
            "--time-format",
            {"time_format": "%y-%m-%d"},
            ("2024-01-15", 1),
        ),
    ],
)
def test_an_ambiguous_file_names_the_option_that_settles_it(read, text, message, option, expected):
    with pytest.raises(ValueError, match=message):
        read(text)
    table = read(text, **option)
    assert (table.index[0], table["F"].iloc[0]) == (pd.Timestamp(expected[0]), expected[1])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ([], "is empty"),
        ([HEAD], "no rows of numbers"),
        ([HEAD, *BODY, "2024-02-30 00:00:00,1,2", BODY[0]], "line 8: cannot read the time"),
        ([HEAD, *BODY[:3], BODY[3] + ",5", *BODY[4:]], "line 5 has 4 cells"),
        ([*lines(sep=";"), "2024-03-15 00:00:00;1,5;2"], "line 8, column 'Feed'"),
        ([HEAD, *BODY, "Time,Füll,Feed", *BODY], "line 8 starts a table with other columns"),
        ([HEAD, *BODY, '"' + BODY[0], *BODY * 5], "never closed"),
    ],
)
def test_a_bad_file_is_refused_with_its_place(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


def test_twin_columns_stop_only_a_model_that_asks_for_them(read):
    table = read(["t,F,G,F,H", "0,1,5,2,5", "1,1,6,3,6"])
    assert table.to_dict("list") == {"F (#1)": [1, 1], "G": [5, 6], "F (#2)": [2, 3], "H": [5, 6]}

    def pipe(inlet):
        network = ddr.Network({"pipe": {"in": [inlet], "out": ["H"]}})
        return ddr.ModelFile(network, {inlet: 1.0, "H": 1.0})

    assert ddr.reconcile(table, pipe("G")).latest["H"] == pytest.approx(6)
    assert ddr.reconcile(table, pipe("F (#2)")).latest["H"] == pytest.approx(4.5)
    with pytest.raises(ValueError, match="2 different columns are called 'F'"):
        ddr.reconcile(table, pipe("F"))


@pytest.mark.parametrize("status", ["Unit Tripped", "Off", "404 Error", "Störung"])
@pytest.mark.parametrize("share", [0.1, 0.9, 0.999])
def test_status_text_is_missing_however_many_rows_it_fills(read, status, share):
    F = np.where(np.arange(1000) < 1000 * share, np.nan, 7.5)
    cells = [status if np.isnan(x) else x for x in F]
    wide = read(["time,F,G", *(f"{k},{cell},{k}.5" for k, cell in enumerate(cells))])
    long = read(["time,tag,value", *(f"{k},F,{cell}" for k, cell in enumerate(cells))])
    np.testing.assert_array_equal(wide["F"], F)
    np.testing.assert_array_equal(long["F"], F)


def test_units_that_differ_by_a_prefix_are_converted_and_others_refused(read):
    table = read(["t,P", "0,940 kW", "1,1.02 MW", "2,970 kW", "3,500 W"])
    assert list(table["P"]) == pytest.approx([940, 1020, 970, 0.5])
    assert "P: 1 readings in MW converted to kW" in table.attrs["notes"]
    table = read(["t,tag,value,unit", "0,P,940,kW", "1,P,1.02,MW", "2,P,970,kW", "0,F,3,t/h"])
    assert list(table["P"]) == pytest.approx([940, 1020, 970])
    for cells in (["20 °C", "21 °C", "70 °F"], ["940", "985", "1.02 K"]):
        with pytest.raises(ValueError, match="'P' has mixed units"):
            read(["t,P", *(f"{k},{cell}" for k, cell in enumerate(cells))])


def test_a_file_beyond_the_limit_is_refused(read, monkeypatch):
    monkeypatch.setattr(columns, "MAX_CELLS", 10)
    with pytest.raises(ValueError, match="the limit"):
        read(lines())


@pytest.mark.parametrize(
    ("name", "shape", "missing", "first_time", "column", "second_value"),
    [
        ("pi-bad-data", (2000, 1), 60, "2013-07-14 09:19", "column 2", 40.18999863),
        ("pi-french-months", (1998, 1), 0, "2013-06-06 00:04", "value", 29.48000145),
        ("time-column-per-tag-utf16", (9, 2), 6, "2017-10-25 07:20:51.913", "CV3", 64),
        ("long-with-quality", (23, 3), 45, "2017-10-25 22:42:39.214", "MC-VD115_InScaled", 6),
        ("riser-spreadsheet", (1440, 23), 0, "2018-12-12 00:00:03", "TE701", 405.796),
    ],
)
def test_real_exports(real_data, name, shape, missing, first_time, column, second_value):
    table = ddr.read_table(real_data / "exports" / f"{name}.csv")
    assert (table.shape, table.isna().sum().sum()) == (shape, missing)
    assert (table.index[0], table[column].iloc[1]) == (pd.Timestamp(first_time), second_value)


def test_real_series_agree_with_pandas(real_data):
    paths = sorted((real_data / "series").glob("*.csv"))
    assert len(paths) >= 7
    for path in paths:
        timed = None if path.stem == "gas-furnace" else 0
        expected = pd.read_csv(path, comment="#", skipinitialspace=True, index_col=timed).astype(
            float
        )
        assert_same(ddr.read_table(path), expected.set_axis(expected.index.astype(float)))


def test_mixed_offsets_are_read_without_a_warning_from_pandas(tmp_path, recwarn):
    path = tmp_path / "data.csv"
    path.write_text("time,F\n2024-10-27T02:30:00+02:00,1\n2024-10-27T02:30:00+01:00,2\n")
    assert list(ddr.read_table(path).index.hour) == [0, 1]
    assert not [warning for warning in recwarn if warning.category is FutureWarning]
