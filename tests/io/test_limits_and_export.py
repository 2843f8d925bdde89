import csv
import zipfile

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from hypothesis import given
from hypothesis import strategies as st

import oslrjax._io.limits as limits
from oslrjax._io.export import write_table
from oslrjax._io.files import read_table
from oslrjax._util.errors import InputError


def test_file_size(tmp_path):
    with (tmp_path / "a.csv").open("wb") as file:
        file.truncate(limits.FILE_BYTES + 1)
    with pytest.raises(InputError, match="limit of 250,000,000 bytes"):
        read_table(tmp_path / "a.csv")


def test_rows_and_columns_of_text(saved):
    with pytest.raises(InputError, match="limit of 2,000,000 rows"):
        read_table(saved("a,b\n" + "1,1\n" * (limits.ROWS + 1)))
    with pytest.raises(InputError, match="limit of 20,000 columns"):
        read_table(saved("1," * limits.COLUMNS + "1\n"))


@pytest.mark.parametrize(("limit", "largest"), [("ROWS", 20), ("CELLS", 42)])
@pytest.mark.parametrize(
    "write",
    [
        lambda frame, path: frame.to_csv(path, index=False),
        lambda frame, path: frame.to_excel(path, index=False),
        pd.DataFrame.to_parquet,
        pyreadstat.write_xport,
        pyreadstat.write_sav,
    ],
)
def test_every_format_is_whole_or_refused(write, limit, largest, tmp_path, monkeypatch):
    monkeypatch.setattr(limits, limit, largest)
    path = tmp_path / "a.xlsx"
    write(pd.DataFrame(np.ones((20, 2)), columns=["a", "b"]), path)
    assert len(read_table(path)) == 20
    write(pd.DataFrame(np.ones((22, 2)), columns=["a", "b"]), path)
    with pytest.raises(InputError, match=f"limit of {largest} {limit.lower()}"):
        read_table(path)


def test_unpacked_size(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "UNPACKED_BYTES", 10_000)
    with zipfile.ZipFile(tmp_path / "a.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/workbook.xml", " " * 10_001)
    with pytest.raises(InputError, match="when unpacked"):
        read_table(tmp_path / "a.xlsx")


def written(frame, path):
    write_table(frame, path, replace=True)
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.reader(file))


def test_text_stays_text(tmp_path):
    formulas = ["=1+1", "+A1", "-A1", "@SUM(A1)", "\t=1", " =1"]
    plain = ['a,"b"\nc', "Zoë"]
    rows = written(pd.DataFrame({"=name": formulas + plain, "z": -1.5}), tmp_path / "a.csv")
    assert rows[0] == ["'=name", "z"]
    assert rows[1:] == [[text, "-1.5"] for text in [f"'{text}" for text in formulas] + plain]


def test_types_missing_values_and_index(tmp_path):
    frame = pd.DataFrame(
        {"n": pd.array([2**60, None]), "ok": [True, False], "p": [np.nan, -np.inf]},
        index=pd.Index(["a", "b"], name="family"),
    )
    assert written(frame, tmp_path / "a.csv") == [
        ["family", "n", "ok", "p"],
        ["a", str(2**60), "TRUE", ""],
        ["b", "", "FALSE", "-inf"],
    ]


@given(values=st.lists(st.floats(allow_nan=False), min_size=1, max_size=8))
def test_numbers_round_trip(values, tmp_path_factory):
    rows = written(pd.DataFrame({"x": values}), tmp_path_factory.getbasetemp() / "numbers.csv")
    assert [float(cell) for (cell,) in rows[1:]] == values


def test_an_input_is_never_replaced(saved):
    path = saved("a\n1\n")
    with pytest.raises(InputError, match="one of the inputs"):
        write_table(pd.DataFrame({"x": [1]}), path, inputs=[path])
    assert path.read_text() == "a\n1\n"
