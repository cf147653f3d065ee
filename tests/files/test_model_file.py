import dataclasses

import control
import numpy as np
import pytest

import ddrlib as ddr
from ddrlib.workflow.prepare import prepare

# Format 1, as released. It must open in every later version.
BALANCES = """\
format = 1
time_unit = "h"
[sigma]
F1 = 0.5
F2 = "2%"
PT4.Level = "auto"
[nodes.tank1]
in = ["F1"]
out = ["F2", "F3"]
holdup = "PT4.Level"
area = 1017.9
"""
# Format 2, likewise.
DESCRIBED = """\
format = 2
[tags]
F1 = { column = "FI-101.PV", unit = "t/h" }
PT4.Level = { unit = "m", deadband = 0.05 }
[sigma]
F1 = 0.5
F2 = { percent = 2, floor = 0.1 }
PT4.Level = { percent = 1 }
[bounds]
F1 = [0, inf]
PT4.Level = [-inf, 4.5]
[nodes.tank1]
in = ["F1"]
out = ["F2", "F3"]
holdup = "PT4.Level"
"""
TRANSFER = """\
[sigma]
T1 = 0.1
[operating_point]
T1 = 21.0
[[transfer]]
input = "Q1"
output = "T1"
num = [0.7]
den = [150.0, 1.0]
delay = 15.0
"""


@pytest.fixture
def load(tmp_path):
    def load(text, encoding="utf-8"):
        (tmp_path / "model.toml").write_text(text, encoding)
        return ddr.load_model(tmp_path / "model.toml")

    return load


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_balances_of_format_1_load_and_survive_saving(load, tmp_path, encoding):
    load(BALANCES, encoding).save(tmp_path / "again.toml")
    file = ddr.load_model(tmp_path / "again.toml")
    assert (file.sigma, file.time_unit) == ({"F1": 0.5, "F2": "2%", "PT4.Level": "auto"}, "h")
    np.testing.assert_array_equal(file.model.matrix.toarray(), [[1, -1, -1]])
    assert file.model.accumulation.toarray() == 1017.9


def test_transfer_functions_of_format_1_load_and_survive_saving(load, tmp_path):
    load(TRANSFER).save(tmp_path / "again.toml")
    model = ddr.load_model(tmp_path / "again.toml").model
    system, delay = model.channels["T1", "Q1"]
    assert (system.dcgain(), system.poles()[0], delay) == pytest.approx((0.7, -1 / 150, 15))
    assert model.operating_point == {"T1": 21.0, "Q1": 0.0}


def test_format_2_loads_and_survives_saving(load, tmp_path):
    load(DESCRIBED).save(tmp_path / "again.toml")
    file = ddr.load_model(tmp_path / "again.toml")
    assert file.sigma == {"F1": 0.5, "F2": {"percent": 2, "floor": 0.1}, "PT4.Level": "1%"}
    assert file.bounds == {"F1": (0, np.inf), "PT4.Level": (-np.inf, 4.5)}
    assert (file.columns, file.deadbands) == ({"F1": "FI-101.PV"}, {"PT4.Level": 0.05})
    assert file.units == {"F1": "t/h", "PT4.Level": "m"}


@pytest.mark.parametrize(
    ("content", "version"),
    [
        ({}, 1),
        ({"sigma": {"F1": {"percent": 2}}}, 1),
        ({"sigma": {"F1": {"percent": 2, "floor": 1}}}, 2),
        ({"bounds": {"F1": (0, None)}}, 2),
        ({"units": {"F1": "t/h"}}, 2),
    ],
)
def test_a_file_is_saved_in_the_lowest_format_that_holds_it(load, tmp_path, content, version):
    dataclasses.replace(load(BALANCES), **content).save(tmp_path / "again.toml")
    assert (tmp_path / "again.toml").read_text().startswith(f"format = {version}\n")


@pytest.mark.parametrize("other", ["b", "V1"])
def test_an_unquoted_tag_may_end_like_a_key(load, other):
    nodes = f'[nodes.n]\nin = ["V1.percent"]\nout = ["V1.floor", "{other}"]'
    file = load(f"[sigma]\nV1.percent = 2\nV1.floor = 0.1\n{nodes}")
    assert file.sigma == {"V1.percent": 2, "V1.floor": 0.1}


def test_awkward_names_survive_saving(tmp_path):
    name = 'T "hot" \\ °C [a.b]'
    ddr.ModelFile(ddr.TransferModel({(name, "u"): control.tf(1, [1, 1])}), {name: 1}).save(
        tmp_path / "m.toml"
    )
    assert ddr.load_model(tmp_path / "m.toml").sigma == {name: 1}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (BALANCES.replace("format = 1", "format = 3\nnew = 1"), "has format 3"),
        (BALANCES.replace("holdup", "holdpu"), r"\[nodes.tank1\].*Did you mean 'holdup'"),
        (BALANCES.replace("F1 = ", "F11 = "), r"\[sigma\].*Did you mean 'F1'"),
        (BALANCES.replace("0.5", "-0.5"), r"\[sigma\] F1 must be"),
        (BALANCES.replace('"2%"', "2%"), r"line 5.*needs quotes"),
        (BALANCES.replace('"h"', '"fortnights"'), "unknown time_unit"),
        (BALANCES.replace('["F1"]', "[true]"), "in must hold a tag's name"),
        (BALANCES + TRANSFER[TRANSFER.index("[[") :], "not both"),
        (DESCRIBED + "[equations]\nheat = 'Q = 1'", "cannot use 'equations'"),
        ("components = ['Cu']\n" + DESCRIBED, "cannot use 'components'"),
        (DESCRIBED.replace("floor", "flor"), r"\[sigma\] F2.*Did you mean 'floor'"),
        (DESCRIBED.replace("F2 = ", "F22 = "), r"\[sigma\].*'F22'. Did you mean 'F2'"),
        (DESCRIBED.replace("percent = 2, ", ""), "F2 lacks 'percent'"),
        (DESCRIBED.replace("0.1 }", "-0.1 }"), "F2 floor must be zero or positive"),
        (DESCRIBED.replace("[0, inf]", "[5, 0]"), "lower bound below its upper"),
        (DESCRIBED.replace("[0, inf]", "[0, nan]"), "lower bound below its upper"),
        (DESCRIBED.replace("[0, inf]", "0"), r"\[bounds\] F1 must be two numbers"),
        (DESCRIBED.replace("F1 = [", "F11 = ["), r"\[bounds\].*Did you mean 'F1'"),
        (DESCRIBED.replace("column", "colunm"), r"\[tags\] F1.*Did you mean 'column'"),
        (DESCRIBED.replace("F1 = {", "F11 = {"), r"\[tags\].*Did you mean 'F1'"),
        (DESCRIBED.replace("0.05", "'3%'"), "deadband must be a number"),
        (TRANSFER.replace("num = [0.7]\n", ""), "number 1 lacks the key 'num'"),
        (TRANSFER.replace("150.0, 1.0", "0.0"), "den that is not zero"),
        (TRANSFER.replace("15.0", "nan"), "delay must be a number"),
        (TRANSFER + TRANSFER[TRANSFER.index("[[") :], "number 2 repeats Q1 to T1"),
    ],
)
def test_a_bad_model_gets_its_place_and_a_suggestion(load, text, message):
    with pytest.raises(ValueError, match=message):
        load(text)


@pytest.mark.parametrize(
    "text",
    [
        "time,FI-101.PV,F2 (kg/s),PT4.Level\n0,5,3,1\n1,5,3,1\n",
        "time,FI-101.PV,F2,PT4.Level\ns,t/h,[kg/s],m\n0,5,3,1\n1,5,3,1\n",
        "time,FI-101.PV,F2,PT4.Level\n0,5,3 kg/s,1\n1,5,3 kg/s,1\n",
        "time,tag,value,unit\n"
        + "".join(f"{t},FI-101.PV,5,t/h\n{t},F2,3,kg/s\n{t},PT4.Level,1,m\n" for t in (0, 1)),
    ],
)
def test_tags_find_their_columns_and_units(load, tmp_path, text):
    (tmp_path / "data.csv").write_text(text)
    readings = prepare(ddr.read_table(tmp_path / "data.csv"), load(DESCRIBED), None)
    assert readings.table["F1"].tolist() == [5, 5]
    assert readings.units == {"F1": "t/h", "F2": "kg/s", "PT4.Level": "m"}


def test_a_table_that_was_read_can_be_edited(tmp_path):
    (tmp_path / "data.csv").write_text("time,F1\n0,5.5\n1,6.5\n")
    table = ddr.read_table(tmp_path / "data.csv")
    table.iloc[0] = 0.0
    assert table["F1"].tolist() == [0, 6.5]
