"""Endpoints, the choice of rows, and the layouts of registries. All rows are invented."""

import bz2
import gzip
import io
import json
import lzma
import zipfile
import zlib
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import oslrjax as oj
import oslrjax._io.limits as limits
from oslrjax._io.reading import read_arms

HERE = Path(__file__).parent
PLAIN = "time,status,age,sex\n10,1,60,f\n20,0,,m\n14,1,71,\n9,1,65,m\n"


def two_endpoints(header):
    return f"{header}\n4,1,30,0\n20,0,20,0\n5,1,19,1\n"


@pytest.mark.parametrize(
    ("header", "event", "time"),
    [
        ("time_to_progression,progression,os_months,death", "progression", "time_to_progression"),
        ("RECTIME,CENSREC,SURVTIME,CENSDEAD", "CENSREC", "RECTIME"),
        ("relapse_days,relapse,time,status", "relapse", "relapse_days"),
        ("gvhd_time,gvhd,time,dead", "gvhd", "gvhd_time"),
    ],
)
def test_an_event_is_never_paired_unasked_with_another_endpoints_time(header, event, time, saved):
    path, other, coding = saved(two_endpoints(header)), header.split(",")[2], {"event_value": 1}
    with pytest.raises(oj.InputError, match=f"'{time}' looks like the partner"):
        oj.read_cohort(path, event=event, **coding)
    with pytest.warns(oj.OslrWarning, match="different endpoints"):
        oj.read_cohort(path, event=event, time=other, **coding)
    assert oj.read_cohort(path, event=event, time=time, **coding).time.tolist() == [4, 20, 5]


@pytest.mark.parametrize(
    ("header", "time", "event"),
    [
        ("PFI.time,PFI,OS.time,OS", "OS.time", "OS"),
        ("rtime,recur,dtime,death", "dtime", "death"),
        ("time_to_progression,pfs_event,os_months,death", "time_to_progression", "pfs_event"),
        ("dose,pos,time,status", None, None),
        ("year_of_death,smoker,time,death", None, None),
    ],
)
def test_right_pairs_pass_quietly(header, time, event, saved):
    assert len(oj.read_cohort(saved(two_endpoints(header)), time=time, event=event).time) == 3


@pytest.mark.parametrize(
    ("column", "values"),
    [
        ("PARAM", ("Overall Survival", "Time to rash")),
        ("endpoint", "AB"),
        ("etype", "12"),
        ("what", ("OS", "PFS")),
        ("PARAMN", "12"),
    ],
)
def test_several_endpoints_under_any_usual_column(column, values, saved):
    rows = [f"{k // 2},{values[k % 2]},{k + 1},1" for k in range(6)]
    path = saved("\n".join([f"id,{column},time,event", *rows]))
    with pytest.raises(oj.InputError, match="several endpoints"):
        oj.read_cohort(path)
    assert oj.read_cohort(path, paramcd=values[1]).time.tolist() == [2, 4, 6]
    assert oj.read_cohort(path, where={column: values[0]}).time.tolist() == [1, 3, 5]


def test_a_cause_of_the_event_is_no_list_of_endpoints(saved):
    text = "id,event_type,time,event\n1,death,1,1\n2,relapse,2,1\n3,,3,0\n"
    for name in ("event_type", "endpoint"):
        assert len(oj.read_cohort(saved(text.replace("event_type", name))).time) == 3


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("time,event\n9999,1\n12,1\n40,0\n", "line 2. It has '9999'"),
        ("time,event\n999,1\n998,1\n40,0\n", "lines 2, 3. It has '999', '998'"),
        ("start,end,event\n2020-01-01,9999-12-31,0\n2020-01-01,2021-01-01,1\n", "9999-12-31"),
        ("_t0,_t,_d,time,died\n1,5,1,9,1\n0,6,0,9,0\n", "'_t0' was not used"),
        ("start,time,event\n1,5,1\n0,6,0\n", "'start' was not used"),
        ("age_at_entry,time_age,event\n60,65,1\n", None),
        ("time,event\n999,1\n1200,1\n40,0\n", None),
        ("_t0,_t,_d\n0,5,1\n0,6,0\n", None),
    ],
)
def test_codes_and_unused_entry_are_refused(text, said, saved):
    if "time_age" in text:
        with pytest.raises(oj.InputError, match="'age_at_entry' was not used"):
            oj.read_cohort(saved(text), time="time_age")
    elif said:
        with pytest.raises(oj.InputError, match=said):
            oj.read_cohort(saved(text))
    else:
        assert oj.read_cohort(saved(text)).notes == ()


@pytest.mark.parametrize(
    ("where", "times"),
    [
        ("age>=65", [14, 9]),
        (["age > 60", "age<71"], [9]),
        ("age=", [20]),
        ({"sex": None}, [14]),
        ("sex!=", [10, 20, 9]),
        ("sex!=F", [20, 9]),
        (["sex==f", "sex="], [10, 14]),
    ],
)
def test_conditions(where, times, saved):
    cohort = oj.read_cohort(saved(PLAIN), where=where)
    assert cohort.time.tolist() == times and "Left out" in cohort.notes[0]


def test_conditions_on_dates_and_on_names_with_signs(saved):
    path = saved("time,event,day,age>65\n1,1,31.12.2019,Y\n2,1,15.01.2020,N\n")
    assert oj.read_cohort(path, where="day>=2020-01-01").time.tolist() == [2]
    assert oj.read_cohort(path, where="age>65=Y").time.tolist() == [1]
    for where in ("time>9", "time>old", "time", "age>65!=maybe", "time="):
        with pytest.raises(oj.InputError, match="where="):
            oj.read_cohort(path, where=where)


def test_missing_values_and_zero_times_need_an_option_and_are_counted(saved):
    path = saved(
        "OS_MONTHS\tOS_STATUS\n0\t1:DECEASED\n[Not Available]\t0:LIVING\n4\t\n6\t0:LIVING\n"
    )
    with pytest.raises(oj.InputError, match=r"line 3.*missing="):
        oj.read_cohort(path)
    cohort = oj.read_cohort(path, missing="drop")
    assert "Left out 2 of 4 patients" in cohort.notes[0]
    with pytest.raises(oj.InputError, match=r"in line 2 of .*cohort\.csv.*zero_time"):
        oj.fit(oj.families.exponential, cohort.time, cohort.event)
    with pytest.raises(oj.InputError, match="in row 1"):
        oj.fit(oj.families.exponential, cohort.time.copy(), cohort.event)
    cohort = oj.read_cohort(path, missing="drop", zero_time=0.5)
    assert cohort.time.tolist() == [0.5, 6] and "1 patient (line 2)" in cohort.notes[1]


def test_an_error_about_a_covariate_has_its_file_and_line(saved):
    control = oj.read_cohort(saved(PLAIN, "c.csv"), where="age!=")
    trial = oj.read_cohort(saved(PLAIN, "t.csv"), where="status=1")
    given = oj.families.exponential, control.time, control.event
    with pytest.raises(oj.InputError, match=r"line 4 of .*c\.csv"):
        oj.fit(*given, covariates={"ph": "sex"}, data=control.data)
    fit = oj.fit(*given, covariates={"ph": "log(age)"}, data=control.data)
    with pytest.raises(oj.InputError, match=r"line 5 \(-inf\) of .*t\.csv"):
        oj.oslr_test(fit, trial.time, trial.event, data={"age": [1, 2, 0]})
    with pytest.raises(oj.InputError, match=r"line 2 .* of .*t\.csv"):
        oj.balance("log(age - 60)", trial=trial.data, controls=control.data)


def test_units(saved):
    path = saved("entry,days,event\n365.25,730.5,1\n")
    cohort = oj.read_cohort(path, entry="entry", to_unit="Month")
    assert [*cohort.entry, *cohort.time] == pytest.approx([12, 24]) and "converted" in cohort.notes[
        0
    ]
    with pytest.raises(oj.InputError, match="unit="):
        oj.read_cohort(saved(PLAIN), to_unit="days")
    assert oj.read_cohort(saved(PLAIN), unit="weeks", to_unit="days").time[0] == 70


def test_a_date_of_death_with_a_date_of_last_contact(saved):
    text = "start,death,seen,status\n2020-01-01,2020-01-11,2020-01-05,dead\n"
    text += "2020-01-01,,2020-02-01,alive\n"
    dates = {"start": "start", "end": "death", "event": "status"}
    for content, more in (
        (text, {}),
        (text.replace("status", "x").replace("death", "dod"), {"end": "dod", "event": None}),
    ):
        cohort = oj.read_cohort(saved(content), last_contact="seen", **dates | more)
        assert (cohort.time.tolist(), cohort.event.tolist()) == ([10, 31], [True, False])
        with pytest.raises(oj.InputError, match="last_contact="):
            oj.read_cohort(saved(content), missing="drop", **dates | more)
    with pytest.raises(oj.InputError, match="disagrees in line 3"):
        oj.read_cohort(saved(text.replace("alive", "dead")), last_contact="seen", **dates)


def test_plus_marks_a_censored_time_and_prism_has_a_column_for_each_group(saved):
    control, trial = read_arms(saved("arm;time\nA;6,5\nB;6,5+\nB;9 +\nB;1\n"), control="A")
    assert (control.event.tolist(), trial.event.tolist()) == ([True], [False, False, True])
    assert trial.time.tolist() == [6.5, 9, 1]
    control, trial = read_arms(
        saved("Days,Control,Treated\n40,1,\n61,0,\n12,,1\n"), trial="Treated"
    )
    assert (control.event.tolist(), trial.time.tolist()) == ([True, False], [12])


@given(
    st.lists(
        st.text(st.sampled_from(list('ab1,;\t" <{#')), max_size=12) | st.just("time,status,x"),
        max_size=4,
    )
)
def test_comments_above_the_header_may_say_anything(tmp_path_factory, comments):
    path = tmp_path_factory.mktemp("comments") / "cohort.csv"
    path.write_text("".join(f"#{text}\n" for text in comments) + PLAIN)
    cohort = oj.read_cohort(path)
    assert (
        cohort.time.tolist() == [10, 20, 14, 9] and cohort._file_rows.lines[0] == len(comments) + 2
    )


def test_a_header_may_be_a_comment(saved):
    assert oj.read_cohort(saved("# made by savetxt\n# time event\n5 1\n6 0\n")).time.tolist() == [
        5,
        6,
    ]


def zipped(content, names=("a.csv",)):
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name in names:
            archive.writestr(name, content)
    return file.getvalue()


@pytest.mark.parametrize(
    "pack", [gzip.compress, bz2.compress, lzma.compress, zlib.compress, zipped]
)
def test_compressed_files_within_the_limit(pack, saved, monkeypatch):
    packed = pack(PLAIN.encode())
    assert oj.read_cohort(saved(packed)).time.tolist() == [10, 20, 14, 9]
    with pytest.raises(oj.InputError, match="damaged"):
        oj.read_cohort(saved(packed[:-12]))
    monkeypatch.setattr(limits, "UNPACKED_BYTES", 30)
    with pytest.raises(oj.InputError, match="when unpacked"):
        oj.read_cohort(saved(packed))


def test_an_archive_of_several_files_names_them(saved):
    with pytest.raises(oj.InputError, match=r"'a\.csv', 'b\.csv'"):
        oj.read_cohort(saved(zipped(PLAIN, ("a.csv", "b.csv"))))


@pytest.mark.parametrize("name", ["simulated.rds", "simulated.RData"])
def test_files_that_r_saved(name, saved):
    cohort = oj.read_cohort(HERE / name, missing="drop")
    assert (cohort.time.tolist(), cohort.event.tolist()) == ([5, 8.5, 3], [True, False, True])
    assert "in months" in cohort.description
    assert cohort.data["site"][0] == "Köln" and cohort.data["id"].tolist() == [1, 2, 4]
    dated = oj.read_cohort(HERE / name, start="start", end="end", event="code")
    assert (dated.time.tolist(), dated.event.sum()) == ([31, 10, 60, 2], 2)
    with pytest.raises(oj.InputError, match="limit"):
        oj.read_cohort(HERE / "long_sequence.rds")


def test_dataset_json(saved):
    columns = [{"name": "AVAL", "label": "Days"}, {"name": "CNSR"}]
    rows, head = [[10, 0], ["20.5", 1]], {"datasetJSONVersion": "1.1.0", "records": 2}
    old = {"clinicalData": {"itemGroupData": {"IG": {"items": columns, "itemData": rows}}}}
    lines = "\n".join(map(json.dumps, [head | {"columns": columns}, *rows]))
    for text in (json.dumps(head | {"columns": columns, "rows": rows}), json.dumps(old), lines):
        cohort = oj.read_cohort(saved(text, "adtte.json"))
        np.testing.assert_array_equal([cohort.time, cohort.event], [[10, 20.5], [1, 0]])
    with pytest.raises(oj.InputError, match="count of records"):
        oj.read_cohort(saved(lines.rpartition("\n")[0]))
