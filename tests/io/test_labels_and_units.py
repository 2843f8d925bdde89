"""Columns in memory: their pandas labels pair them, and times keep their unit and endpoint."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import oslrjax as oj
from oslrjax._data.units import read_time_metadata
from oslrjax._fitting.data import prepare_controls
from oslrjax._util.rows import describe_rows, describe_rows_anonymously, match_rows

EXPONENTIAL = oj.families.exponential
ROWS = pd.DataFrame(
    {
        "time": [8.0, 3, 5, 9, 2, 7, 4, 6],
        "event": [1, 0, 1, 1, 1, 0, 0, 1],
        "entry": [7.0, 0, 1, 8, 1, 2, 3, 0],
        "weight": [1, 2, 3, 1, 2, 3, 1, 4],
        "x": [0.5, 1, 3, 2, 2, 0, 1, 4],
        "site": list("abbabaab"),
    },
    index=[f"P{k}" for k in range(8)],
)


def prepared(time, event, data=None, **columns):
    covariates = None if data is None else {"ph": "x"}
    with match_rows(time):
        return prepare_controls(time, event, covariates=covariates, data=data, **columns)


@given(st.lists(st.permutations(range(8)), min_size=5, max_size=5))
def test_every_column_is_paired_by_its_labels(orders):
    event, entry, weight, data, site = (ROWS.iloc[order] for order in orders)
    controls = prepared(
        ROWS.time, event.event, data, entry=entry.entry, weights=weight.weight, study=site.site
    )
    study = controls.columns["study"]
    np.testing.assert_array_equal(
        [controls.event, controls.entry, controls.weight, controls.covariates[:, 0], study],
        [ROWS.event, ROWS.entry, ROWS.weight, ROWS.x, ROWS.site == "b"],
    )


def test_a_test_pairs_its_columns_by_label():
    fit = oj.fit(EXPONENTIAL, ROWS.time, ROWS.event, covariates={"ph": "x"}, data=ROWS)
    options = {"method": "asymptotic", "t_max": 6}
    trial = pd.concat([ROWS] * 3, keys=list("abc"))
    by_place = oj.oslr_test(fit, trial.time, trial.event, data=trial, **options)
    by_label = oj.oslr_test(
        fit, trial.time, trial.event[::-1], data=trial.sort_values("x"), **options
    )
    assert (by_label.observed, by_label.expected) == (9, by_place.expected)


def test_labels_that_only_count_are_aligned_too_and_that_is_said():
    rows = ROWS.reset_index()
    with pytest.warns(oj.OslrWarning, match="paired with them by label"):
        events = prepared(rows.sort_values("time").time, rows.event).event
    assert events.tolist() == [1, 0, 0, 1, 1, 0, 1, 1]


def test_renumbered_rows_keep_their_places():
    rows = ROWS.reset_index()
    for part in (rows[rows.x > 0.7], rows[1:]):
        events = prepared(part.time, part.event.reset_index(drop=True)).event
        assert events.tolist() == part.event.tolist()
    # The table's own column of times shows that it has their order.
    for part in (rows.sort_values("time"), rows[4:], pd.concat([rows, rows])):
        covariates = prepared(part.time, part.event, part.reset_index(drop=True)).covariates
        assert covariates[:, 0].tolist() == part.x.tolist()


def test_labels_that_cannot_be_matched_are_refused():
    rows, twice = ROWS.reset_index(), pd.concat([ROWS, ROWS])
    balance = oj.balance("x", trial=ROWS, controls=ROWS, weights="propensity")
    for time, event, others in [
        (ROWS.time[:4], ROWS.event[4:], {}),
        (rows.time[:4], rows.event[4:], {}),
        (rows.time[4:], rows.event[:4], {}),
        (twice.time, twice.event[::-1], {}),
        (ROWS.time[::-1], ROWS.event[::-1], {"sampling_weights": balance}),
        (ROWS.time[::-1], ROWS.event, {"entry": np.zeros(8)}),
        (ROWS.time.to_numpy(), ROWS.event, {"data": ROWS[::-1]}),
    ]:
        with pytest.raises(oj.InputError, match=r"row labels.*to_numpy"):
            prepared(time, event, **others)
    with pytest.raises(oj.InputError, match="row labels"):
        oj.impute("x", controls=ROWS, trial={**ROWS[::-1], "x": ROWS.x}, m=2, seed=1)


def test_a_note_names_rows_without_their_labels():
    with match_rows(ROWS.time):
        prepare_controls(ROWS.time, ROWS.event)
        assert (
            "P3" in describe_rows(ROWS.time == 9)
            and describe_rows_anonymously(ROWS.time == 9) == "row 4"
        )


@pytest.fixture
def cohort(saved):
    return oj.read_cohort(saved("os_weeks,os_status,x\n30,1,3\n10,0,1\n20,1,4\n80,1,2\n"))


def test_a_cohorts_sorted_data_are_paired_with_its_times(cohort):
    ordered = cohort.data.sort_values("x")
    assert prepared(cohort.time, cohort.event, ordered).covariates[:, 0].tolist() == [
        3,
        1,
        4,
        2,
    ]
    order = np.argsort(cohort.data.x.to_numpy())
    rows = prepared(cohort.time[order], cohort.event[order], ordered)
    assert rows.covariates[:, 0].tolist() == [1, 2, 3, 4]
    by_id = cohort.data.set_index(pd.Index([2, 0, 3, 1], name="id"))
    assert prepared(cohort.time, cohort.event, by_id).covariates[:, 0].tolist() == [3, 1, 4, 2]
    with pytest.raises(oj.InputError, match="another order"):
        prepared(cohort.time, cohort.event, ordered.reset_index(drop=True))
    keep = cohort.time > 10
    with pytest.raises(oj.InputError, match="another order"):
        prepared(cohort.time[keep], cohort.event[keep], cohort.data[keep].sort_values("x"))


def test_times_keep_their_unit_and_endpoint(cohort):
    time, data, capped = cohort.time, cohort.data, cohort.time.copy()
    capped[capped > 24] = 24
    for chosen in (
        *(time[time > 10], time[1:], time[[2, 0]], time.take([1]), np.sort(time), np.copy(time)),
        *(copy.deepcopy(time), pickle.loads(pickle.dumps(time[1:])), pd.Series(time)[1:]),
        *(np.minimum(time, 24), time.clip(max=24), np.where(time > 24, 24, time), capped),
        *(np.concatenate([time, time]), time - 3, time.round(1)),
        *(data.os_weeks, data[data.x > 1].os_weeks, data.os_weeks.clip(upper=24)),
        data.sort_values("x").reset_index(drop=True).os_weeks,
        pickle.loads(pickle.dumps(data)).os_weeks,
        pickle.loads(pickle.dumps(cohort)).time,
    ):
        assert read_time_metadata(chosen) == ("weeks", "overall survival")


def test_scaled_times_state_nothing(cohort, saved):
    time, data, in_place, assigned = (
        cohort.time,
        cohort.data,
        cohort.time.copy(),
        cohort.time.copy(),
    )
    in_place *= 7
    assigned[:] = time * 7
    for scaled in (time * 7, time / 4.35, np.log(time), in_place, assigned, np.ones_like(time)):
        assert read_time_metadata(scaled) == (None, None)
    for column in (data.os_weeks * 7, data.assign(os_weeks=data.os_weeks / 4).os_weeks, data.x):
        assert read_time_metadata(column) == (None, None)
    assert read_time_metadata(pd.Series(time) * 7) == (None, None)
    in_days = oj.read_cohort(cohort.path, to_unit="days")
    assert (
        read_time_metadata(in_days.time).unit,
        read_time_metadata(in_days.data.os_weeks).unit,
    ) == (
        "days",
        "weeks",
    )
    assert read_time_metadata(np.concatenate([time, in_days.time])).unit is None


def test_a_subgroup_is_converted_like_its_cohort(cohort):
    curve, keep = EXPONENTIAL.at(rate=0.01, unit="days"), cohort.time < 50
    with pytest.warns(oj.OslrWarning):
        result = oj.oslr_test(curve, cohort.time[keep], cohort.event[keep], method="asymptotic")
    assert result.expected == pytest.approx(0.01 * 7 * 60)


def test_a_cohorts_data_can_be_saved_and_stacked(cohort, tmp_path):
    pd.concat([cohort.data, cohort.data]).to_parquet(tmp_path / "a.parquet")
    assert pd.read_parquet(tmp_path / "a.parquet").x.tolist() == [3, 1, 4, 2] * 2
