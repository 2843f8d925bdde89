import re

import numpy as np
import pytest

from oslrjax._io.reading import read_arms, read_cohort
from oslrjax._util.errors import InputError, OslrWarning


def coded(name, values):
    return f"time,{name}\n" + "".join(f"5,{value}\n" for value in values.split())


def test_result(saved):
    cohort = read_cohort(saved("futime,Status,age,sex\n0,Dead,61.5,f\n7,alive,NA, m \n"))
    assert cohort.description == (
        "Read 2 patients with 1 event from cohort.csv: time from 'futime', "
        "event from 'Status' ('Dead' = event; 'alive' = censored)."
    )
    assert "2 patients" in repr(cohort)
    assert (cohort.time.dtype, cohort.event.dtype, cohort.entry) == (np.float64, bool, None)
    with pytest.raises(ValueError, match="read-only"):
        cohort.time[0] = 1
    changed = cohort.data
    changed.loc[0, "age"] = 0
    np.testing.assert_array_equal(cohort.data["age"], [61.5, np.nan])
    assert cohort.data["sex"].tolist() == ["f", "m"]


@pytest.mark.parametrize(
    ("name", "values", "options"),
    [
        ("status", "1 0 0", {}),
        ("died", "Y n N", {}),
        ("censored", "event censored censored", {}),
        ("OS_STATUS", "1:DECEASED 0:LIVING 0:LIVING", {}),
        ("CNSR", "0 1 2", {}),
        ("CNSR", "0 1 2", {"event_value": 0}),
        ("cens (1=event)", "1 0 0", {}),
        ("status", "2 1 1", {"event_value": 2}),
        ("status", "1 2 2", {"event_value": "1"}),
        ("censored", "0 1 1", {"event_value": 0}),
        ("censored", "false TRUE true", {"censored_value": True}),
        ("status", "2 1 0", {"event_value": 2, "censored_value": [0, 1]}),
        ("x", "Tod lebt lebt", {"event": "X", "event_value": "tod"}),
        ("relapse", "1 0 0", {"event": "relapse"}),
    ],
)
def test_event_codings(name, values, options, saved):
    assert read_cohort(saved(coded(name, values)), **options).event.tolist() == [True, False, False]


@pytest.mark.parametrize(
    ("name", "values", "options"),
    [
        *((name, "1 0", {}) for name in ("censored", "cens", "alive", "vital_status", "outcome")),
        ("censor", "yes no", {"event": "censor"}),
        ("event_free", "1 0", {"event": "event_free"}),
        ("status (1=alive)", "1 0", {}),
        ("status (dead=0)", "1 0", {}),
        ("CNSR", "Y N", {}),
        ("status", "1 2", {}),
        ("status", "0 1 2", {}),
        ("status", "0 1 2", {"event_value": 2}),
        ("status", "0 1", {"event_value": 2}),
        ("status", "1 1", {"event_value": 2}),
        ("status", "dead deaad alive", {"event_value": "dead"}),
        ("status", "dead alive", {"event_value": "died"}),
        ("status", "0 1", {"event_value": 1, "censored_value": 1}),
    ],
)
def test_unclear_codings_are_refused(name, values, options, saved):
    with pytest.raises(InputError, match=re.escape("event_value=")):
        read_cohort(saved(coded(name, values)), **options)


@pytest.mark.parametrize(("name", "value"), [("event", 0), ("CNSR", 1)])
def test_reversing_a_usual_coding_warns(name, value, saved):
    with pytest.warns(OslrWarning, match="other way round"):
        cohort = read_cohort(saved(coded(name, "0 1")), event_value=value)
    assert cohort.event.tolist() == [value == 0, value == 1]
    assert "other way round" in cohort.notes[-1]


def test_cohorts_with_one_value(saved):
    assert not read_cohort(saved(coded("status", "alive alive")), event_value="dead").event.any()
    assert "no patient is censored" in read_cohort(saved(coded("status", "1 1"))).notes[0]


@pytest.mark.parametrize(
    ("header", "options", "flag"),
    [
        ("os_time,pfs_time,event", {}, "time="),
        ("time,time,event", {}, "time="),
        ("time,event,status", {}, "event="),
        ("pfs_months,age,death", {}, "event="),
        ("rtime,dtime,death", {"time": "rtime"}, "event="),
        ("time,age,event", {"time": "days"}, "time="),
        ("time,age,event", {"start": "age", "time": "time"}, "start="),
    ],
)
def test_unclear_columns_are_refused(header, options, flag, saved):
    with pytest.raises(InputError, match=flag):
        read_cohort(saved(f"{header}\n5,1,1\n"), **options)


ARMS = "time,status,Arm\n1,2,A\n2,1,a \n3,1,B\n4,1,B\n5,9,\n"


def test_arms(saved):
    control, trial = read_arms(saved(ARMS), trial="b", event_value=2, decimal=".")
    assert (control.time.tolist(), trial.time.tolist()) == ([1, 2], [3, 4])
    assert (control.event.tolist(), trial.event.tolist()) == ([True, False], [False, False])
    assert trial.notes[-1] == "Left out line 6, where 'Arm' is empty."
    assert trial.data["time"].tolist() == [3, 4]


def test_an_arm_of_ones_in_a_one_two_coding_is_not_all_events(saved):
    with pytest.raises(InputError, match="1 or 2"):
        read_cohort(saved(ARMS), arm_value="B")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "'A', 'B'. Choose with control="),
        ({"control": "C"}, "No row has 'c'.*control="),
        ({"control": "A", "trial": "a"}, "different arms"),
    ],
)
def test_unclear_arms(options, message, saved):
    with pytest.raises(InputError, match=message):
        read_arms(saved(ARMS), **options)


def test_numbered_arms_pooled_or_chosen(saved):
    path = saved("time,event,trt\n1,1,0\n2,0,1.0\n3,1,2\n")
    with pytest.raises(InputError, match=r"read together.*arm_value="):
        read_cohort(path)
    assert read_cohort(path, arm_value=[1, "2"]).time.tolist() == [2, 3]
    assert [c.time.tolist() for c in read_arms(path, control=0, trial=2)] == [[1], [3]]
    with pytest.raises(InputError, match="trial="):
        read_arms(path, control=0)


ADTTE = """USUBJID,PARAMCD,PARQUAL,AVAL,CNSR,ITTFL,STATUS
1,OS,,10,0,Y,x
2,OS,,20,1,N,x
1,PFS,Local,5,0,Y,x
1,PFS,Central,6,0,Y,x
2,PFS,Central,7,2,N,x
"""


def test_adtte(saved):
    path = saved(ADTTE)
    with pytest.raises(InputError, match=r"'OS', 'PFS'.*paramcd="):
        read_cohort(path)
    overall = read_cohort(path, paramcd="OS")
    assert overall.event.tolist() == [True, False]
    assert "ITTFL=Y" in overall.notes[-1]
    with pytest.raises(InputError, match=r"lines 4.*differ in 'PARQUAL', 'AVAL'.*where="):
        read_cohort(path, paramcd="PFS")
    assert read_cohort(path, paramcd="PFS", where="parqual=central").time.tolist() == [6, 7]
    assert read_cohort(path, paramcd="OS", where={"ITTFL": "Y"}).time.tolist() == [10]


def test_mixed_units_and_repeated_identifiers(saved):
    with pytest.raises(InputError, match="several units"):
        read_cohort(saved("AVAL,AVALU,CNSR\n1,DAYS,0\n2,MONTHS,1\n"))
    with pytest.raises(InputError, match="'id' repeats"):
        read_cohort(saved("id,time,event\n1,5,1\n1,6,0\n"))


def test_entry(saved):
    path = saved("entry,time,event\n1,5,1\n0,6,0\n")
    assert read_cohort(path, entry="entry").entry.tolist() == [1, 0]
    with pytest.raises(InputError, match="entry="):
        read_cohort(path)
    assert read_cohort(path, confirm="unused_entry").entry is None
    with pytest.raises(InputError, match="line 2"):
        read_cohort(saved("entry,time,event\n7,5,1\n"), entry="entry")
    dated = saved("a,b,c,event\n2020-01-01,2020-01-11,2020-01-31,1\n")
    assert read_cohort(dated, start="a", entry="b", end="c").entry.tolist() == [10]


def dated(start, end):
    return f"start;end;event\n{start};{end};1\n"


# R: as.Date("2024-03-02") - as.Date("2024-01-31") is 31 days.
@pytest.mark.parametrize(
    ("start", "end"),
    [
        ("2024-01-31", "2024-03-02"),
        ("2024-01-31T01:00:00+01:00", "2024-03-02T00:00:00Z"),
        ("20240131", "20240302"),
        ("2024/1/31", "2024/3/2"),
        ("31.01.2024", "02.03.2024"),
        ("1/31/2024 1:00 PM", "3/2/2024 13:00"),
        ("31JAN2024", "02MAR2024:00:00:00"),
        ("31-Jan-24", "2-Mar-24"),
        ("January 31, 2024", "Mar 2, 2024"),
        ("45322", "45353"),
    ],
)
def test_dates(start, end, saved):
    assert read_cohort(saved(dated(start, end))).time.tolist() == [31]


def test_day_or_month_first(saved):
    path = saved(dated("01/02/2023", "01/03/2023"))
    with pytest.raises(InputError, match=r"day first or month first.*date_order="):
        read_cohort(path)
    assert read_cohort(path, date_order="dmy").time.tolist() == [28]
    assert read_cohort(path, date_order="mdy").time.tolist() == [1]


@pytest.mark.parametrize(
    ("start", "end", "message"),
    [
        ("2024-03-02", "2024-01-31", "before 'start' in line 2"),
        ("2024-01", "2024-03-02", "valid date in line 2"),
        ("2023-02-29", "2024-03-02", "valid date"),
        ("31/01/2024", "03/31/2024", "valid date"),
        ("0", "12", "entry="),
        ("2024-01-31", "", "no value"),
        ("2024-01-31", "2024-04-03;1\n2024-01-31;25/04/2024", "swapped day and month"),
    ],
)
def test_bad_dates(start, end, message, saved):
    with pytest.raises(InputError, match=message):
        read_cohort(saved(dated(start, end)))
