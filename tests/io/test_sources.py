"""Data frames, several tables in one file, further columns of times, and a reader that crashes."""

import random
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import oslrjax as oj
from oslrjax._io.file_cohort import refuse_shared_patients
from oslrjax._io.reading import read_covariate_table, read_interval_censored, read_patients

FROM_R = Path(__file__).parent / "from_r"


def test_a_frame_takes_the_options_of_a_file():
    times = {"time": ["1,5", "2.000"], "event": [1, 0]}
    assert read_patients(times, decimal="comma").time.tolist() == [1.5, 2000]
    dates = {"start": ["01/02/2020"], "end": ["03/02/2020"], "event": [1]}
    assert read_patients(dates, date_order="DMY").time.tolist() == [2]
    for options in ({"decimal": ";"}, {"date_order": "xyz"}):
        with pytest.raises(oj.InputError, match="must be") as caught:
            read_patients(dates, **options)
        assert caught.value.option in options
    with pytest.raises(oj.InputError, match="not a list"):
        read_patients([1, 2])


def test_a_frame_keeps_what_its_columns_declare():
    durations = np.empty(2, dtype=object)
    durations[:] = [np.timedelta64(days * 86_400 * 10**9, "ns") for days in (3, 5)]
    frame = pd.DataFrame({"event": [1, 0], "dose": pd.Categorical([1, 2], categories=[2, 1])})
    cohort = read_patients(frame.assign(time=pd.Series(durations, dtype=object)))
    assert (cohort.time.tolist(), cohort.unit) == ([3, 5], "days")
    assert cohort.data["dose"].cat.categories.tolist() == [2, 1]


@pytest.mark.parametrize(("file", "sheet"), [("two.RData", "d"), ("list.rds", "controls")])
def test_two_data_frames_of_one_r_file_are_different_patients(file, sheet):
    controls = oj.read_cohort(FROM_R / file, sheet=sheet, time="time", event="status")
    trial = oj.read_cohort(FROM_R / file, sheet="trial")
    assert refuse_shared_patients(controls, trial) == [] and "sheet 'trial'" in trial.description
    with pytest.raises(oj.InputError, match="2 rows are in both"):
        refuse_shared_patients(trial, trial)


def test_an_endpoint_may_have_the_number_zero():
    frame = {"paramn": [0, 1, 0, 1], "time": [5, 2, 7, 3], "event": [1, 1, 0, 1]}
    assert read_patients(frame, paramcd=0).time.tolist() == [5, 7]


def test_a_name_that_is_also_a_missing_value_matches_no_other():
    frame = {"time": [5, 2], "event": [1, 0], "NA": [3, 4]}
    with pytest.raises(oj.InputError, match="no column 'null'"):
        read_patients(frame).read_numbers("null", "weights")


def test_upper_limits_are_in_the_unit_of_the_times():
    frame = {"time (weeks)": [1, 2, 3], "until (days)": [14, None, 28]}
    cohort, upper = read_interval_censored(frame, "until (days)", to_unit="days")
    assert cohort.event.tolist() == [True, False, True] and cohort.time.tolist() == [7, 14, 21]
    np.testing.assert_allclose(upper, [14, np.inf, 28])


def test_a_table_of_covariates_needs_no_times():
    frame, (note,) = read_covariate_table({"age": [50, 70, 80]}, where="age>60")
    assert frame["age"].tolist() == [70, 80] and note.kind == "rows_left_out"


def test_errors_carry_their_option_and_kind():
    with pytest.raises(oj.InputError) as caught:
        read_patients({"time": [1], "event": [1]}, arm_value="A")
    assert (caught.value.option, caught.value.kind) == ("arm", "no_usual_column")
    with pytest.raises(oj.InputError) as caught:
        read_patients({"id": [1, 1], "time": [1, 2], "event": [1, 0]})
    assert (caught.value.option, caught.value.kind) == ("where", "repeated_id")
    with pytest.raises(oj.InputError, match="Only covariates are imputed"):
        read_patients({"time": [1, None], "event": [1, 0]}, imputing=True)


@pytest.mark.parametrize("seed", [43, 60])
def test_a_damaged_spss_file_is_an_error_and_no_crash(tmp_path, seed):
    """With these bytes changed, pyreadstat 1.3.9 has a segmentation fault."""
    path = tmp_path / "a.sav"
    frame = pd.DataFrame({"time": range(20), "status": [0, 1] * 10, "site": ["abc"] * 20})
    pyreadstat.write_sav(frame, path, variable_value_labels={"status": {0: "alive", 1: "dead"}})
    content, generator = bytearray(path.read_bytes()), random.Random(seed)
    content[generator.randrange(176, 600)] = generator.randrange(256)
    path.write_bytes(content)
    with pytest.raises(oj.InputError, match="cannot be read as SPSS data"):
        oj.read_cohort(path)


def test_a_cohort_that_was_made_in_memory():
    made = oj.make_cohort([2, 5, 9], [1, 0, 0], entry=[0, 1, 2], competing=[0, 1, 0], unit="weeks")
    read = read_patients(made)
    assert read.unit == "weeks"
    for name in ("time", "event", "entry", "competing"):
        np.testing.assert_array_equal(getattr(read, name), getattr(made, name))
    with pytest.raises(oj.InputError, match="read in weeks"):
        read_patients(made, unit="days")
    with pytest.raises(oj.InputError, match="has weights"):
        read_patients(oj.make_cohort([2, 5], [1, 0], sampling_weights=[1, 2]))
