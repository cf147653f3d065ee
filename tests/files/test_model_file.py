import control
import numpy as np
import pytest

import ddrlib as ddr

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


def test_awkward_names_survive_saving(tmp_path):
    name = 'T "hot" \\ °C [a.b]'
    ddr.ModelFile(ddr.TransferModel({(name, "u"): control.tf(1, [1, 1])}), {name: 1}).save(
        tmp_path / "m.toml"
    )
    assert ddr.load_model(tmp_path / "m.toml").sigma == {name: 1}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (BALANCES.replace("format = 1", "format = 2\nnew = 1"), "has format 2"),
        (BALANCES.replace("holdup", "holdpu"), r"\[nodes.tank1\].*Did you mean 'holdup'"),
        (BALANCES.replace("F1 = ", "F11 = "), r"\[sigma\].*Did you mean 'F1'"),
        (BALANCES.replace("0.5", "-0.5"), r"\[sigma\] F1 must be"),
        (BALANCES.replace('"2%"', "2%"), r"line 5.*needs quotes"),
        (BALANCES.replace('"h"', '"fortnights"'), "unknown time_unit"),
        (BALANCES.replace('["F1"]', "[true]"), "in must hold a tag's name"),
        (BALANCES + TRANSFER[TRANSFER.index("[[") :], "not both"),
        (TRANSFER.replace("num = [0.7]\n", ""), "number 1 lacks the key 'num'"),
        (TRANSFER.replace("150.0, 1.0", "0.0"), "den that is not zero"),
        (TRANSFER.replace("15.0", "nan"), "delay must be a number"),
        (TRANSFER + TRANSFER[TRANSFER.index("[[") :], "number 2 repeats Q1 to T1"),
    ],
)
def test_a_bad_model_gets_its_place_and_a_suggestion(load, text, message):
    with pytest.raises(ValueError, match=message):
        load(text)
