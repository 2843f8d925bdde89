"""The one cohort type: what it shows, and that every step keeps the columns it does not know."""

import pickle

import jax
import numpy as np
import pytest

import oslrjax as oj
from oslrjax._data.cohort import cut_at, scale_times, start_at
from oslrjax._data.ties import tie_cohorts

TIME, EVENT, COMPETING = [2.0, 5.0, 5.0 + 1e-12, 9.0], [1, 0, 0, 1], [0, 1, 0, 0]
FURTHER = {"site": np.array([3, 1, 4, 1]), "scores": np.arange(8.0).reshape(4, 2)}


@pytest.fixture
def from_file(tmp_path):
    path = tmp_path / "rows.csv"
    path.write_text("months,cause,age\n2,1,61\n5,2,70\n0,0,55\n9,1,48\n")
    return oj.read_cohort(path, event="cause", competing_value=2)


@pytest.mark.parametrize(
    ("step", "rows"),
    [
        (lambda cohort: cut_at(cohort, 4.0), slice(None)),
        (lambda cohort: start_at(cohort, 3.0), slice(None)),
        (lambda cohort: scale_times(cohort, 7.0), slice(None)),
        (lambda cohort: tie_cohorts(oj.make_cohort([5], [1]), cohort)[1], slice(None)),
        (lambda cohort: cohort.take(np.array([3, 0])), [3, 0]),
        (lambda cohort: cohort.take(cohort.event), [0, 3]),
        (lambda cohort: cohort.take(slice(1, 3)), [1, 2]),
    ],
)
def test_further_columns_and_the_unit_pass_through(step, rows):
    cohort = oj.make_cohort(TIME, EVENT, entry=[0, 1, 0, 2], unit="weeks").replace(columns=FURTHER)
    result = step(cohort)
    assert result.columns.keys() == FURTHER.keys() and result.unit == "weeks"
    for name, column in FURTHER.items():
        np.testing.assert_array_equal(result.columns[name], column[rows])


def test_they_pass_through_a_trace_too():
    cohort = oj.make_cohort(TIME, EVENT).replace(columns=FURTHER)
    result = jax.jit(lambda cohort: tie_cohorts(start_at(cut_at(cohort, 6.0), 1.0))[0])(cohort)
    np.testing.assert_array_equal(result.columns["scores"], FURTHER["scores"])
    assert "shape" in repr(result)


def test_a_competing_event_outside_the_period_is_censoring():
    cohort = oj.make_cohort(TIME, EVENT, competing=COMPETING)
    assert cohort.cut_at(5).competing.tolist() == [False, True, False, False]
    assert not cohort.cut_at(4).competing.any()
    assert start_at(cohort, 4.0).competing.sum() == 1 and not start_at(cohort, 5.0).competing.any()
    assert cohort.competing.sum() == 1 and oj.make_cohort(TIME, EVENT).competing is None


@pytest.mark.parametrize(
    ("competing", "message"),
    [
        ([1, 0, 0, 0], "both 1 in row 1"),
        ([0, 2, 0, 0], r"neither 0 nor 1 in row 2 \(2"),
        ([0, None, 0, 0], "missing in row 2"),
        ([0, 1], "2 values for 4 times"),
    ],
)
def test_bad_competing_flags(competing, message):
    with pytest.raises(oj.InputError, match=message):
        oj.make_cohort(TIME, EVENT, competing=competing)


def test_a_file_gives_the_same_type(from_file):
    by_hand = oj.make_cohort([2, 5, 0, 9], [1, 0, 0, 1], competing=[0, 1, 0, 0])
    assert isinstance(from_file, oj.Cohort) and isinstance(from_file, oj.FileCohort)
    assert repr(from_file).startswith(repr(by_hand)) and "competing events  1" in repr(by_hand)
    for read, made in zip(jax.tree.leaves(from_file), jax.tree.leaves(by_hand), strict=True):
        np.testing.assert_array_equal(read, made)
    part = from_file.take(np.array([1, 3]))
    assert type(part) is oj.Cohort and part.unit == "months" and part.time.tolist() == [5, 9]


@pytest.mark.filterwarnings("ignore:The inplace keyword")  # pandas 3.1 deprecates it.
def test_the_lines_of_a_file_travel_with_its_values(from_file):
    def refusal(time):
        with pytest.raises(oj.InputError) as caught:
            oj.make_cohort(time, [0, 0, 7, 0])
        return str(caught.value)

    data = from_file.data
    for time in (from_file.time, pickle.loads(pickle.dumps(from_file)).time, data["months"]):
        assert "line 4 (7.0) of rows.csv" in refusal(time)
    # Other rows, or the same in another order, must not get these lines.
    renumbered = data.sort_values("age", ignore_index=True)
    data.sort_values("age", inplace=True, ignore_index=True)
    for time in (from_file.time[::-1], renumbered["months"], data["months"]):
        assert "in row 3 (7.0)." in refusal(time)


def test_cutting_checks_its_time_and_says_so_of_a_file(from_file):
    cut = from_file.cut_at(6)
    assert cut.time.tolist() == [2, 5, 0, 6] and cut.notes[-1].kind == "follow_up_cut"
    assert cut.data["age"].tolist() == [61, 70, 55, 48] and from_file.cut_at(None) is from_file
    with pytest.raises(oj.InputError, match="t_max must be"):
        from_file.cut_at(-1)
    with pytest.raises(oj.InputError, match="interval-censored"):
        from_file.replace(upper_times=from_file.times).cut_at(3)
