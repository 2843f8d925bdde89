"""Slips that are refused, the sound files that resemble them, and legends of codes."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

import oslrjax as oj
from oslrjax._io.file_cohort import refuse_shared_patients
from oslrjax._io.legends import parse_legend
from oslrjax._io.reading import read_arms, read_patients
from oslrjax._util.codes import flag_coded_times


def patients(n=60, seed=1):
    random = np.random.default_rng(seed)
    death = random.exponential(20, n).round(3)
    columns = {"time": death.clip(max=30), "event": 1 * (death < 30)}
    return pd.DataFrame(columns | {"sex": random.integers(0, 2, n)})


ROWS, NUMBERS = patients(), np.arange(60)


@pytest.fixture
def written(saved):
    return lambda rows, name="cohort.csv": saved(rows.to_csv(index=False), name)


def stacked(column, sets=(1, 2, 3)):
    return pd.concat(ROWS.assign(**{column: k}, age=NUMBERS + k) for k in sets)


def dated(**days):
    origin = pd.Timestamp("2020-01-01")
    dates = {name: origin + pd.to_timedelta(x, "D") for name, x in days.items()}
    return pd.DataFrame({**dates, "event": [1, 0]})


SLIPS = [
    *(("time_code", ROWS.replace(30, code)) for code in (99, 999, 9998, 99999, 999.9, 5555)),
    ("time_code", ROWS.assign(time=np.where(NUMBERS < 6, 999, NUMBERS * 40))),
    ("time_code", pd.DataFrame({"start": "2020-01-01", "end": ["9999-12-31"] * 2, "event": 0})),
    *(
        ("unused_entry", ROWS.assign(**{name: ROWS.time / 2}))
        for name in ("entry", "_t0", "tstart", "Time to entry", "enrolment_time", "left_trunc")
    ),
    ("unused_entry", pd.DataFrame({"months": [5, 9], "event": 0, "entry_days": [90, 200]})),
    ("unused_entry", dated(start=[0, 5], entry_date=[20, 9], end=[40, 60])),
    *(
        ("repeated_id", ROWS.assign(**{name: NUMBERS // 2}))
        for name in ("id", "Patienten-Nr", "subject_key", "_mi_id", "USUBJID")
    ),
    ("repeated_id", ROWS.assign(registry_no=NUMBERS).iloc[[*NUMBERS, *range(9)]]),
    ("repeated_id", ROWS.assign(id=NUMBERS, site=1).iloc[[*NUMBERS, 3]].assign(site=range(61))),
    *(
        ("several_arms", ROWS.assign(**{name: NUMBERS % 2}))
        for name in ("arm", "trt", "Treatment group", "study_arm", "TRT01PN")
    ),
    ("several_arms", ROWS.assign(given=["Placebo", "Drug"] * 30)),
    ("several_arms", ROWS.assign(cohort=2019, arm=["A", "B"] * 30)),
    *(
        ("stacked_sets", stacked(name))
        for name in ("Imputation_", "_Imputation_", "_mi_m", ".imp", "imp", "Datensatz")
    ),
    ("stacked_sets", pd.concat([ROWS.assign(_mi_m=0), ROWS[:9].assign(_mi_m=1)])),
]


@pytest.mark.parametrize(("kind", "rows"), SLIPS)
def test_a_slip_is_refused_until_it_is_confirmed(kind, rows, written):
    path = written(rows)
    for other in (None, "something_else"):
        with pytest.raises(oj.InputError, match=f"confirm='{kind}'"):
            oj.read_cohort(path, confirm=other)
    cohort = oj.read_cohort(path, confirm=[kind, "something_else"])
    assert len(cohort.time) == len(rows) and [note.kind for note in cohort.notes] == [kind]


@pytest.mark.parametrize(
    "rows",
    [
        *(ROWS.replace(30, end) for end in (36, 100, 365, 1000, 10000)),
        ROWS.assign(time=(ROWS.time * 33.3).round()),  # censored at 999
        ROWS.assign(time=[*range(1, 55), 231, 283, 340, 467, 587, 999]),
        ROWS.assign(time=np.ceil(ROWS.time / 10)),
        ROWS.assign(entry=0),
        ROWS.assign(entry=NUMBERS / 2),  # recruitment on the study's calendar
        ROWS.assign(start="2020-01-31", ecog_entry=0.001),
        ROWS.assign(id=NUMBERS % 20, centre=NUMBERS // 20),
        ROWS.assign(id=NUMBERS, site_id=NUMBERS % 3, family_id=NUMBERS // 2),
        ROWS.assign(arm="control", treatment=["A", "B"] * 30),
        ROWS.assign(imp=NUMBERS % 2, imputation=NUMBERS % 3 == 0),
        ROWS.assign(cen=ROWS.event, dth=1 - ROWS.event),
        ROWS.assign(**dict.fromkeys(("cns", "er_status", "prior_event", "surg", "des"), ROWS.sex)),
        ROWS.assign(donor=["living", "deceased"] * 30, liv=ROWS.sex),
        ROWS.assign(centre=ROWS.sex, early=ROWS.time > 20, state=["NY", "NJ"] * 30),
    ],
)
def test_sound_files_pass(rows, written):
    cohort = oj.read_cohort(written(rows))
    assert cohort.event.tolist() == rows.event.tolist() and cohort.notes == ()


def test_whole_days_are_seldom_taken_for_codes():
    random = np.random.default_rng(3)
    refused = 0
    for _ in range(2000):
        death = np.ceil(random.weibull(random.uniform(0.6, 2), 60) * random.uniform(10, 400))
        refused += flag_coded_times(death, death > 0).any()
    assert refused <= 2


def test_the_settings_that_a_refusal_names_give_the_right_cohort(written):
    path = written(stacked("Imputation_", (0, 1, 2)))
    for number in (0, 2):
        assert oj.read_cohort(path, where=f"Imputation_={number}").time.tolist() == [*ROWS.time]
    path = written(ROWS.assign(given=["Placebo", "Drug"] * 30))
    assert oj.read_cohort(path, arm="given", arm_value="drug").time.tolist() == [*ROWS.time[1::2]]
    assert len(oj.read_cohort(path, arm="given", arm_value=["drug", "placebo"]).time) == 60
    assert len(read_patients(path, needed=["given"]).time) == 60


def test_patients_in_both_cohorts(written):
    whole = ROWS.assign(id=NUMBERS)
    for controls, trial in ((whole, whole), (whole[:40], whole[25:]), (ROWS, ROWS[:30])):
        cohorts = oj.read_cohort(written(controls, "a")), oj.read_cohort(written(trial, "b"))
        with pytest.raises(oj.InputError, match="confirm='shared_rows'"):
            refuse_shared_patients(*cohorts)
        assert refuse_shared_patients(*cohorts, "shared_rows")[0].kind == "shared_rows"


@pytest.mark.parametrize("step", [0.001, 1, 10])
def test_two_cohorts_may_both_count_from_one(step, written):
    both = pd.concat(patients(seed=k).assign(id=NUMBERS + 1, arm=k) for k in (1, 2))
    both["time"] = np.ceil(both.time / step)
    apart = [oj.read_cohort(written(rows, str(k))) for k, rows in both.groupby("arm")]
    assert (
        refuse_shared_patients(*apart)
        == refuse_shared_patients(*read_arms(written(both), control=1))
        == []
    )


@pytest.mark.parametrize("name", ["cen", "dth", "evt_flag", "Stat", "censura", "zensiert", "mort"])
def test_a_second_column_of_status_is_asked_about(name, written):
    path = written(ROWS.rename(columns={"sex": name}))
    with pytest.raises(oj.InputError, match=f"could be the event: 'event', '{name}'"):
        oj.read_cohort(path)
    assert oj.read_cohort(path, event="event").event.tolist() == ROWS.event.tolist()


def test_a_column_of_any_name_may_show_by_its_values_that_it_is_the_event(written):
    for rows in (
        ROWS.assign(zustand=np.where(ROWS.sex, "Dead", "Alive")),
        ROWS.assign(tod=ROWS.event, event=NUMBERS % 2),
    ):
        with pytest.raises(oj.InputError, match="could be the event"):
            oj.read_cohort(written(rows))


def test_a_group_with_longer_follow_up_is_not_taken_for_the_event(written):
    rows = ROWS.assign(event=NUMBERS % 2, arm=ROWS.event, era=np.where(ROWS.event, "new", "old"))
    assert oj.read_cohort(written(rows), arm_value=[0, 1]).event.sum() == 30


def labelled(path, name, label=None, codes=(0, 1), value_labels=None):
    rows = pd.DataFrame({"time": [1.0, 2], name: codes})
    values = value_labels and {name: value_labels}
    pyreadstat.write_sav(rows, path, column_labels={name: label}, variable_value_labels=values)
    return oj.read_cohort(path).event.tolist()


@given(
    st.sampled_from(
        ["=", " = ", " - ", "-", ": ", " ", " – ", ") ", ". ", " if ", "->", "_", ".."]
    ),
    st.sampled_from([", ", "; ", " ", " / ", " | ", "\n", " and ", "_"]),
    st.sampled_from(["{}", "Status ({})", "Vital status: {}", "Status [{}] at 5 years"]),
    st.permutations([("0", "dead"), ("1", "living")]),
)
@example(") ", ", ", "Status ({})", [("0", "dead"), ("1", "living")])
def test_a_legend_may_have_any_punctuation(within, between, around, pairs):
    legend = between.join(code + within + word for code, word in pairs)
    assert parse_legend(around.format(legend), {"0", "1"}) == dict(pairs)


@pytest.mark.parametrize(
    ("name", "label", "event"),
    [
        ("status", "0 - Dead, 1 - Living", 0),
        ("status", "0 - event, 1 - no event", 0),
        ("status", "dead=0; alive=1", 0),
        ("status", "Dead (0) or alive (1)", 0),
        ("died", "0 - Alive, 1 - Dead", 1),
        ("censor", "1: relapse or death, 0: otherwise", 1),
        ("status", "0 = censored, 1 = not censored", 1),
        ("death", "Death (1 yes / 0 no)", 1),
        ("death", "Death (0/1)", 1),
        ("death", "Death within 1 year", 1),
        ("death", "Death by visit 1", 1),
        ("CNSR", "Censored: 1=yes, 0=no", 0),
        ("status", "0 - died, 1 - survived", None),
        ("status", "0 = tot, 1 = lebt", None),
        ("status", "1: en vie", None),
        ("status", "0 - yes, 1 - no", None),
        ("status", "Death (0/1 = yes/no)", None),
        ("status", "died/survived (0/1)", None),
        ("status", "Survived", None),
        ("status", "Status alive=1 dead=0 at follow-up", None),
        ("status", "dead 0 alive 1 at last visit", 0),
        ("status", "yes=0 no=1 by death", None),
        ("status", "0, Dead | 1, Alive", 0),
        ("status", "0, Tot | 1, Lebt", None),
        ("status", "0, tot; 1, lebt", None),
        ("status", "0.0 = dead, 1.0 = alive", 0),
        ("status", "Death is coded as 0", None),
        ("status", "1 = has not died", None),
        ("status", "0 = no (alive), 1 = yes (dead)", 1),
        ("status", "0 = alive without relapse, 1 = relapse or death", 1),
        ("status", "Death 0 alive 1 dead 9 unknown", 1),
        ("status", "1-year mortality (0 or 1)", 1),
        ("status", "Grade 3 event after COVID-19", 1),
        ("status", "1 = not dead", None),
        ("censor", "1 = yes, 0 = no", None),
    ],
)
def test_legends_in_labels(name, label, event, tmp_path):
    if event is None:
        with pytest.raises(oj.InputError, match="event_value="):
            labelled(tmp_path / "a", name, label)
    else:
        assert labelled(tmp_path / "a", name, label) == [event == 0, event == 1]


def test_legends_elsewhere(tmp_path, saved):
    assert labelled(tmp_path / "a", "status", "1 dead 2 alive", codes=(1, 2)) == [True, False]
    assert labelled(tmp_path / "a", "status", "Y=alive N=dead", codes=("Y", "N")) == [False, True]
    for label, value_labels in (("", {0: "tot", 1: "lebt"}), ("1=alive", {0: "alive", 1: "dead"})):
        with pytest.raises(oj.InputError, match="event_value="):
            labelled(tmp_path / "a", "status", label, value_labels=value_labels)
    for name in ("status..0.dead..1.alive.", "status_0dead_1alive"):
        assert oj.read_cohort(saved(f"time,{name}\n1,0\n2,1\n"), event=name).event.tolist() == [
            1,
            0,
        ]


def test_units_that_disagree(tmp_path, saved):
    rows = pd.DataFrame({"os_months": pd.to_timedelta([3, 5], "D"), "event": 1})
    rows.to_parquet(path := tmp_path / "a.parquet")
    with pytest.raises(oj.InputError, match=r"several units.*unit="):
        oj.read_cohort(path)
    assert oj.read_cohort(path, unit="months").unit == "months"
    with pytest.raises(oj.InputError, match=r"to_unit=.*confirm='other_unit'"):
        oj.read_cohort(path := saved("days,event\n7,1\n"), unit="weeks")
    assert oj.read_cohort(path, unit="weeks", confirm="other_unit").unit == "weeks"


@pytest.mark.parametrize(
    "where", ["id!=MARK7", "name!=MARK7", "site!=MARK7", "site=A", ["id=MARK7", "id=MARK8"]]
)
def test_nothing_that_is_kept_names_a_patient_or_a_folder(where, tmp_path):
    marks = [f"MARK{k}" for k in NUMBERS]
    rows = ROWS.assign(id=marks, name=marks, site=np.where(NUMBERS == 7, "MARK7", "A"))
    rows.loc[3, "id"], rows.loc[8, "time"], rows.loc[9, "time"] = "MARK2", 98765.4, 9999999
    rows.loc[7:8, "event"] = 0, 1
    (folder := tmp_path / "MARK").mkdir()
    rows.to_csv(folder / "a.csv", index=False)
    confirm = ["repeated_id", "time_code"]
    with pytest.warns(oj.OslrWarning) as raised:
        cohort = oj.read_cohort(folder / "a.csv", where=where, confirm=confirm, event_value=0)
    kept = " ".join([cohort.description, *cohort.notes, *(str(x.message) for x in raised)])
    assert not any(mark in kept.upper() for mark in ("MARK", "98765", "9999999"))
