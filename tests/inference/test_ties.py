import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import oslrjax as oj
from oslrjax._data.cohort import Cohort, Times
from oslrjax._data.ties import tie_close_times, tie_cohorts
from oslrjax._inference.survival_curves import ObservedCurve

# Follow-up in tenths, as differences of dates. The expected values are from R's survival 3.8.
INDEX = np.arange(60)
START = INDEX * 7 % 23 * 1.37
TIME = (START + (1 + INDEX * 5 % 11) / 10) - START
ENTRY = (START + np.minimum(INDEX * 3 % 4, INDEX * 5 % 11) / 10) - START
EVENT, IN_TRIAL = INDEX % 4 != 1, INDEX % 3 == 0


@pytest.mark.parametrize("unit", [1e-12, 1, 365.25, 1e12])
def test_the_two_sample_test_equals_survdiff_in_any_unit(unit):
    assert len(np.unique(TIME)) > 11
    time = TIME * unit
    result = oj.logrank_test(time[~IN_TRIAL], EVENT[~IN_TRIAL], time[IN_TRIAL], EVENT[IN_TRIAL])
    assert result.statistic == pytest.approx(0.0190845781722)


@pytest.mark.parametrize("at", [0.6, 0.65, TIME[np.isclose(TIME, 0.6)].min() * (1 - 1e-15)])
def test_kaplan_meier_with_delayed_entry_equals_survfit(at):
    estimate = ObservedCurve(Cohort(Times.of(TIME), EVENT, entry_times=Times.of(ENTRY))).survival(
        at
    )
    assert estimate.value == pytest.approx(0.421963274142)
    assert np.sqrt(estimate.variance) == pytest.approx(0.0794873827122)


@given(st.lists(st.integers(0, 40), min_size=1, max_size=30), st.integers(0, 99))
def test_rounding_is_undone_and_real_differences_stay(days, seed):
    days = np.array(days, dtype=float)
    noisy = days * (1 + 1e-14 * np.random.default_rng(seed).normal(size=len(days)))
    tied = tie_close_times(noisy)
    np.testing.assert_array_equal(np.sign(tied[:, None] - tied), np.sign(days[:, None] - days))
    np.testing.assert_allclose(tied, days, rtol=1e-12)


def test_a_trace_gives_what_numpy_does():
    with jax.enable_x64():
        np.testing.assert_array_equal(jax.jit(tie_close_times)(TIME), tie_close_times(TIME))


def test_one_huge_time_does_not_tie_the_rest():
    times = np.array([3.0, 1e20, 1.0, 2.0, 4.0])
    np.testing.assert_array_equal(tie_close_times(times), times)


def test_a_very_short_follow_up_stays_at_risk():
    time, entry = np.array([1.0, 2.0, 3.0]), np.array([0.0, 2 - 1e-12, 1.0])
    (rows,) = tie_cohorts(Cohort(Times.of(time), time > 0, entry_times=Times.of(entry)))
    assert (rows.entry < rows.time).all()
