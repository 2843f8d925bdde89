import dataclasses
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from oslrjax._reconstruction import reconstruct
from oslrjax._util.errors import InputError, OslrWarning

TIME = np.linspace(0, 30, 121)
SURVIVAL = np.exp(-TIME / 20)
GOOD = {"time": TIME, "survival": SURVIVAL, "risk_times": [0, 10, 20], "at_risk": [200, 110, 55]}


def test_each_cleaning_is_reported():
    time = np.append(TIME, [-0.2, 0, 10.1])
    percent = 100 * np.append(SURVIVAL, [1.004, 0.99, 0.62])
    rows = reconstruct(**GOOD | {"time": time, "survival": percent})
    for words in ("percentages", "row 122", "range 0 to 1", "sorted", "Rises", "was moved"):
        assert any(words in note for note in rows.notes)
    assert rows.time.min() == 0.125
    assert reconstruct(**GOOD).notes == ()


def test_the_result_is_frozen_and_prints():
    rows = reconstruct(**GOOD)
    assert "200 patients" in repr(rows)
    assert "<td>110</td><td>110</td>" in rows._repr_html_()
    with pytest.raises(dataclasses.FrozenInstanceError):
        rows.rmse = 0
    with pytest.raises(ValueError, match="read-only"):
        rows.time[0] = 1


def test_the_errors_are_distances_from_the_points():
    with pytest.warns(OslrWarning, match="misses the curve by 0.06 at time 2"):
        rows = reconstruct([1, 2, 3], [0.72, 0.56, 0.25], n=4, events=3)
    assert rows.max_error == pytest.approx(0.06)
    assert rows.rmse == pytest.approx(np.sqrt((0.03**2 + 0.06**2) / 3))


def test_thin_information_gets_a_caveat():
    with pytest.warns(OslrWarning, match="overstate the information"):
        assert reconstruct(TIME, SURVIVAL, n=200).event.sum() == round(200 * (1 - SURVIVAL[-1]))
    with pytest.warns(OslrWarning, match="spread between the points"):
        reconstruct(**GOOD | {"time": TIME[::20], "survival": SURVIVAL[::20]})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"time": TIME[1:]}, "120 values"),
        ({"time": []}, "one column"),
        ({"time": ["a"] * 121}, "must be numbers"),
        ({"time": TIME - 5}, "well below zero in rows 1"),
        ({"time": 0 * TIME}, "No point has a positive time"),
        ({"survival": np.where(TIME == 1, np.nan, SURVIVAL)}, "missing or infinite in row 5"),
        ({"survival": 200 * SURVIVAL}, "outside 0 to 100"),
        ({"survival": 1 - SURVIVAL}, "cumulative incidence"),
        ({"survival": np.where(TIME == 1, 0.2, SURVIVAL)}, "from row 5 to"),
        ({"at_risk": None}, "together"),
        ({"at_risk": [200, 110]}, "one number at risk for each time"),
        ({"at_risk": [200, 110.5, 55]}, "whole numbers"),
        ({"at_risk": [200, 55, 110]}, "rises from 55 at time 10 to 110 at time 20"),
        ({"at_risk": [200, 150, 55]}, "150 at risk at time 10.*at most 130 of the 200"),
        ({"at_risk": [200, 80, 75]}, "75 at risk at time 20.*of the 80"),
        ({"at_risk": [200, 110, 0]}, "Nobody is at risk at time 20"),
        ({"at_risk": [0, 0, 0]}, "at time 0 must be"),
        ({"risk_times": [0, 10, 10]}, "distinct"),
        ({"risk_times": [0, 300, 600]}, "curve ends at 30.*unit of time"),
        ({"risk_times": [1, 10, 20]}, "give n"),
        ({"n": 199}, "n is 199, but 200"),
        ({"events": 201}, "from 0 to 200"),
        ({"events": True}, "whole number"),
        ({"events": 20}, "events is 20, but"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(InputError, match=message):
        reconstruct(**GOOD | change)


@given(st.permutations(range(121)), st.sampled_from([2.0**-20, 1, 2.0**25]), st.booleans())
def test_order_and_units_do_not_matter(order, unit, percent):
    expected = reconstruct(**GOOD)
    rows = reconstruct(
        TIME[order] * unit,
        SURVIVAL[order] * (100 if percent else 1),
        risk_times=np.array([20, 10]) * unit,
        at_risk=[55, 110],
        n=200,
    )
    assert_allclose(rows.time / unit, expected.time)
    assert_array_equal(rows.event, expected.event)


@given(st.integers(0, 2**32))
def test_a_shaky_hand_changes_little(seed):
    random = np.random.default_rng(seed)
    time = TIME + random.uniform(-0.2, 0.2, 121)
    survival = SURVIVAL + random.uniform(-0.01, 0.01, 121)
    rows, steady = reconstruct(**GOOD | {"time": time, "survival": survival}), reconstruct(**GOOD)
    assert_array_equal(rows.at_risk_reproduced, GOOD["at_risk"])
    assert rows.event.sum() == pytest.approx(steady.event.sum(), rel=0.04)
    assert rows.time.sum() == pytest.approx(steady.time.sum(), rel=0.02)


@pytest.mark.thorough
@settings(max_examples=300)
@given(
    st.lists(st.tuples(st.floats(-0.1, 10), st.floats(-0.01, 1.01)), min_size=1, max_size=12),
    st.dictionaries(st.floats(0.01, 1.1), st.floats(0, 1), max_size=3),
    st.integers(1, 60),
    st.none() | st.floats(0, 1),
)
def test_any_falling_points_give_a_refusal_or_rows_with_the_given_counts(points, table, n, share):
    time, survival = np.sort(points, axis=0).T
    risk_times = np.append(0, np.sort(list(table)) * time.max())
    kept = np.cumprod(list(table.values())) * np.interp(risk_times[1:], time, survival[::-1])
    at_risk = np.append(n, np.floor(n * np.clip(kept, 0, 1)))
    events = None if share is None else round(share * n * (1 - survival[0]))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", OslrWarning)
        try:
            rows = reconstruct(
                time, survival[::-1], risk_times=risk_times, at_risk=at_risk, events=events
            )
        except InputError:
            return
    assert_array_equal((rows.time[:, None] >= risk_times).sum(axis=0), at_risk)
    assert events in (None, rows.event.sum())
    assert (rows.time[rows.event == 1] > 0).all()
    assert np.isfinite(rows.time).all()
    assert 0 <= rows.rmse <= rows.max_error + 1e-15
