"""Ordinary exports that would give a wrong cohort unless something is noticed."""

import warnings

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import fisher_exact

import oslrjax as oj
from oslrjax._formula import CovariateDesign
from oslrjax._io.curves import read_points
from oslrjax._io.reading import read_patients
from oslrjax._util.codes import find_unknown_codes


def registry(dropped, kept):
    """With so many (dead, alive) without a time, and with one."""
    lines = [",Dead", ",Alive", "5,Dead", "7,Alive"]
    return "\n".join(["days,status", *np.repeat(lines, [*dropped, *kept])])


@pytest.mark.parametrize("how", [{"missing": "drop"}, {"where": "days!="}, {"where": "days>=0"}])
def test_dropping_says_who_was_dropped(saved, how):
    notes = oj.read_cohort(saved(registry((2, 3), (40, 50))), **how).notes
    assert "had 2 events and 3 censored, and those kept 40 and 50" in " ".join(notes)
    for counts in [((0, 3), (4, 0)), ((30, 5), (40, 50))]:
        with pytest.warns(oj.OslrWarning, match="biases the result"):
            oj.read_cohort(saved(registry(*counts)), **how)


@given(st.lists(st.integers(1, 40), min_size=4, max_size=4))
def test_the_warning_is_fishers_test(tmp_path_factory, counts):
    (path := tmp_path_factory.mktemp("drop") / "a.csv").write_text(registry(counts[:2], counts[2:]))
    with warnings.catch_warnings(record=True, action="always") as caught:
        oj.read_cohort(path, missing="drop")
    assert bool(caught) == (fisher_exact([counts[:2], counts[2:]]).pvalue <= 0.005)


@pytest.mark.parametrize(
    ("values", "codes"),
    [
        ([*range(40, 80), -9], [-9]),
        ([*range(40, 80), -1, 999], [999, -1]),
        ([*range(12), -9, -8], [-8]),
        ([*range(-20, 20), -999], [-999]),
        ([1, 2] * 10 + [9, 9], [9]),
        ([0, 1] * 10 + [-99], [-99]),
        (range(-9, 20), []),
        ([-1, 1] * 10, []),
        ([-1, 0, 1] * 10, []),
        ([*np.linspace(0, 5, 200), -1], []),
        ([*range(10)] * 2, []),
        (range(40, 100), []),
    ],
)
def test_codes_for_unknown(values, codes):
    assert find_unknown_codes(np.array(values, float)) == codes


def test_a_code_that_is_labelled_as_unknown(tmp_path):
    frame = pd.DataFrame({"time": 1, "event": 1, "AGE": [*range(40, 60), 62]})
    pyreadstat.write_sav(frame, tmp_path / "a", variable_value_labels={"AGE": {62: "Not known"}})
    with pytest.raises(oj.InputError, match=r"62: Not known.*impute"):
        read_patients(tmp_path / "a", needed=["age"])


@pytest.mark.parametrize(
    "name", ["case_id", "cases.submitter_id", "bcr_patient_barcode", "Record ID", "PATNO", "MRN"]
)
def test_any_identifier_that_repeats(saved, name):
    with pytest.raises(oj.InputError, match="repeats for 1 patient"):
        oj.read_cohort(saved(f"id,{name},time,event\n1,A,5,1\n2,A,5,1\n3,B,6,0\n"))


@pytest.mark.parametrize(
    "units", [",dd.mm.yyyy,TT.MM.JJJJ,,mg/dl", "text,DDMONYYYY,date,dead or alive,", ",,,,kg/m2"]
)
def test_rows_of_units(saved, units):
    text = f"id,start,end,status,x\n{units}\nA,2020-01-01,2020-01-11,dead,3\n"
    assert oj.read_cohort(saved(text)).time.tolist() == [10]


@pytest.mark.parametrize("row", ["A,-,dead", "A,n/a,", "A,,days"])
def test_a_patient_without_figures_is_no_row_of_units(saved, row):
    with pytest.raises(oj.InputError, match="line 2"):
        oj.read_cohort(saved(f"id,time,status\n{row}\nB,3,dead\n"))


@pytest.mark.parametrize("name", ["Treatment", "Group", "Arm"])
def test_prisms_groups_may_have_any_name(saved, name):
    path = saved(f"Days,Control,{name}\n4,1,\n6,0,\n9,,1\n")
    assert oj.read_cohort(path, arm_value=name).time.tolist() == [9]


@pytest.mark.parametrize("header", ['"A, 1 mg",,B,', "A, 1 mg,,B,", "A,1 mg,,B"])
def test_commas_in_a_digitisers_names(saved, header):
    path = saved(f"{header}\nX,Y,X,Y\n0,1,0,1\n5,0.8,6,0.4\n")
    for curve, last in (("A, 1 mg", 0.8), ("b", 0.4)):
        assert read_points(path, {"time": None, "survival": None}, curve)[0][1][-1] == last


def test_only_a_cohort_is_advised_a_cohorts_options(saved):
    with pytest.raises(oj.InputError, match=r"line 3 \(''\). Fill in the values, or remove those"):
        read_points(saved("x,y\n0,1\n1,\n"), {"time": None, "survival": None})


def test_dates_follow_one_rule_in_conditions_and_covariates(saved):
    path = saved(
        "time,event,seen\n1,1,01/03/2020 09:00\n2,1,02/09/2020 17:30\n3,0,05/12/2020 08:00\n"
    )

    def read(where, order="dmy"):
        return oj.read_cohort(path, where=where, date_order=order).time.tolist()

    assert (
        read("seen<=2020-09-02") == read("seen<=02/09/2020") == read("seen!=2020-12-05") == [1, 2]
    )
    assert read("seen<2020-09-02T12:00") == read({"seen": "2020-03-01"}) == [1]
    assert read("seen>2020-03-01", "mdy") == [3]
    with pytest.raises(oj.InputError, match="needs a whole date"):
        read("seen>2019")
    data = oj.read_cohort(path, date_order="dmy").data
    assert CovariateDesign.learn("I(seen > '2020-06-01')", data).matrix(data).ravel().tolist() == [
        0,
        1,
        1,
    ]


def test_serial_days_need_their_origin(saved):
    with pytest.raises(oj.InputError, match="43831 in a spreadsheet, 21915 in SAS or Stata, 18262"):
        oj.read_cohort(saved("start,end,event\n43830,43840,1\n"), where="start>=2020-01-01")


def test_entry_in_another_unit(saved):
    path = saved("time_days,event,entry_weeks\n30,1,2\n")
    assert oj.read_cohort(path, entry="entry_weeks").entry.tolist() == [14]
