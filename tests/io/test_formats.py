"""The same patients, saved by other programs in every supported way, are read back unchanged."""

import hashlib
from datetime import date, datetime

import numpy as np
import pandas as pd
import polars as pl
import pyreadstat
import pytest
from support import shared_cohort, shared_path

from oslrjax._io.reading import read_arms, read_cohort
from oslrjax._util.errors import InputError

PAIRS = ["lung", "veteran", "colon", "pbc", "ovarian", "breast", "case_study"]
HARD = ["seconds", "tiny_unit", "censored_at_zero", "wide_spread", "ten_patients"]
COHORTS = [f"{pair}/{arm}" for pair in PAIRS for arm in ("control", "trial")]
COHORTS += [f"hard/{name}" for name in HARD]


def titled(frame, path):
    path.write_text(
        "Study 12, final data\n\n" + frame.rename(columns=str.upper).to_csv(index=False)
    )


WRITERS = {
    "pandas.csv": lambda frame, path: frame.to_csv(path),
    "titled.csv": titled,
    "german.csv": lambda frame, path: frame.to_csv(path, sep=";", decimal=",", encoding="cp1252"),
    "quoted_commas.csv": lambda frame, path: frame.to_csv(path, decimal=",", index=False),
    "unicode.txt": lambda frame, path: frame.to_csv(path, sep="\t", encoding="utf-16"),
    "write_table.txt": lambda frame, path: frame.to_csv(path, sep=" ", index_label=False),
    "book.xlsx": lambda frame, path: frame.to_excel(path, startrow=2, startcol=1, index=False),
    "pandas.parquet": lambda frame, path: frame.to_parquet(path),
    "polars.parquet": lambda frame, path: pl.from_pandas(frame).write_parquet(path),
    "v5.xpt": lambda frame, path: pyreadstat.write_xport(frame, path, file_format_version=5),
    "v8.xpt": pyreadstat.write_xport,
    "sas.sas7bdat": pyreadstat.write_sas7bdat,
    "old.dta": lambda frame, path: frame.to_stata(path, version=114),
    "new.dta": lambda frame, path: frame.to_stata(path, version=118),
    "spss.sav": pyreadstat.write_sav,
    "spss.zsav": lambda frame, path: pyreadstat.write_sav(frame, path, compress=True),
}


@pytest.mark.parametrize("kind", WRITERS)
def test_cohorts_saved_again(kind, tmp_path):
    for name in COHORTS:
        time, event = shared_cohort(name)
        path = tmp_path / kind
        WRITERS[kind](pd.DataFrame({"time": time, "event": event}), path)
        cohort = read_cohort(path)
        # openpyxl writes 16 significant digits, one fewer than a double may need.
        tolerance = 1e-15 if kind == "book.xlsx" else 0
        np.testing.assert_allclose(cohort.time, time, rtol=tolerance, atol=0, err_msg=name)
        np.testing.assert_array_equal(cohort.event, event == 1, err_msg=name)
        assert cohort.sha256 == hashlib.sha256(path.read_bytes()).hexdigest()


def test_file_written_by_r():
    cohort = read_cohort(shared_path("data/case_study/control.csv"))
    np.testing.assert_array_equal(cohort.event, shared_cohort("case_study/control")[1])
    assert cohort.time[0] == 0.216868119598787


@pytest.mark.parametrize("kind", ["pandas.csv", "book.xlsx", "v5.xpt", "sas.sas7bdat"])
def test_pair_saved_as_adtte(kind, tmp_path):
    arms = {arm: shared_cohort(f"lung/{arm}") for arm in ("control", "trial")}
    frame = pd.concat(
        pd.DataFrame(
            {
                "USUBJID": [f"{arm}-{number}" for number in range(len(time))],
                "TRT01P": arm,
                "PARAMCD": endpoint,
                "AVAL": time / divisor,
                "AVALU": "DAYS",
                "CNSR": np.where(event == 1, 0, 1 + np.arange(len(time)) % 2),
            }
        )
        for endpoint, divisor in (("PFS", 2), ("OS", 1))
        for arm, (time, event) in arms.items()
    )
    WRITERS[kind](frame, tmp_path / kind)
    cohorts = read_arms(tmp_path / kind, control="Control", paramcd="os")
    for cohort, (time, event) in zip(cohorts, arms.values(), strict=True):
        np.testing.assert_array_equal(cohort.time, time)
        np.testing.assert_array_equal(cohort.event, event)
        assert "'AVAL' in days" in cohort.description


@pytest.mark.parametrize("kind", ["book.xlsx", "pandas.parquet", "v8.xpt", "spss.sav"])
def test_stored_dates(kind, tmp_path):
    frame = pd.DataFrame({"start": [date(2020, 2, 1)] * 2, "event": [1, 0]})
    frame["end"] = [datetime(2020, 3, 1), datetime(2021, 2, 1, 12)]
    WRITERS[kind](frame, tmp_path / kind)
    assert read_cohort(tmp_path / kind).time.tolist() == [29, 366.5]


@pytest.mark.parametrize("kind", ["book.xlsx", "pandas.parquet", "v8.xpt", "new.dta", "spss.sav"])
def test_damaged_and_missing(kind, tmp_path, capfd):
    path = tmp_path / kind
    WRITERS[kind](pd.DataFrame({"time": [1.5, np.nan, 2], "event": [1, 0, 1]}), path)
    with pytest.raises(InputError, match=f"no value in row {5 if kind == 'book.xlsx' else 2} "):
        read_cohort(path)
    path.write_bytes(path.read_bytes()[:150])
    with pytest.raises(InputError, match="damaged"):
        read_cohort(path)
    assert not capfd.readouterr().err


@pytest.mark.parametrize("kind", ["v5.xpt", "sas.sas7bdat", "old.dta", "new.dta", "spss.sav"])
def test_file_cut_short(kind, tmp_path):
    path = tmp_path / kind
    WRITERS[kind](pd.DataFrame({"time": np.arange(5000.0), "event": 1, "age": 60.5}), path)
    path.write_bytes(path.read_bytes()[:40_000])
    with pytest.raises(InputError, match="incomplete"):
        read_cohort(path)


@pytest.mark.parametrize("write", [pyreadstat.write_sav, pyreadstat.write_dta])
def test_labels_decide_or_question_the_coding(write, tmp_path):
    def read(codes, labels, label="", **options):
        frame = pd.DataFrame({"time": [1.0, 2.0], "status": codes})
        labelled = {"status": labels} if labels else None
        write(frame, tmp_path / "a", variable_value_labels=labelled, column_labels=["", label])
        return read_cohort(tmp_path / "a", **options)

    assert read([0, 1], {0: "Dead", 1: "Alive"}).event.tolist() == [True, False]
    assert read([1, 2], {1: "Censored", 2: "Died"}).event.tolist() == [False, True]
    assert read([0, 1], {}, "1 = dead, 0 = censored").event.tolist() == [False, True]
    named = read([1, 2], {1: "Rezidiv", 2: "ohne"}, event_value="rezidiv")
    assert named.event.tolist() == [True, False]
    assert named.data["status"].tolist() == ["Rezidiv", "ohne"]
    for labels, label in [
        ({0: "Progressed", 1: "No progression"}, ""),
        ({0: "Yes", 1: "No"}, ""),
        ({}, "Censoring indicator"),
        ({}, "0 = relapse"),
    ]:
        with pytest.raises(InputError, match="event_value="):
            read([0, 1], labels, label)
