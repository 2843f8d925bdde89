import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from lifelines import KaplanMeierFitter
from numpy.testing import assert_allclose, assert_array_equal

from oslrjax._data.risk_sets import KaplanMeier

ROWS = st.lists(st.tuples(st.integers(0, 8), st.booleans(), st.integers(1, 3)), min_size=1)
GRID = np.arange(0, 10, 0.5)


def test_entry_and_weights_match_r():
    # summary(survfit(Surv(c(0,0,2,1,3,0), c(2,3,5,4,6,3), c(1,1,1,0,1,0)) ~ 1,
    #                 weights=c(1,2,.5,1.5,1,1)))
    curve = KaplanMeier(
        [2, 3, 5, 4, 6, 3],
        [1, 1, 1, 0, 1, 0],
        entry=[0, 0, 2, 1, 3, 0],
        weights=[1, 2, 0.5, 1.5, 1, 1],
    )
    assert_array_equal(curve.time, [2, 3, 5, 6])
    assert_allclose(curve.survival, [0.8181818, 0.4909091, 0.3272727, 0], atol=1e-7)
    assert_array_equal(curve.at_risk(curve.time), [5.5, 5, 1.5, 1])
    assert_array_equal(curve.at_risk([0, 7]), [4, 0])


@given(ROWS)
def test_matches_lifelines_and_weights_act_as_copies(rows):
    time, event, weights = map(np.array, zip(*rows, strict=True))
    copies = np.repeat(time, weights), np.repeat(event, weights)
    expected = KaplanMeierFitter().fit(*copies).survival_function_at_times(GRID)
    for curve in (KaplanMeier(*copies), KaplanMeier(time, event, weights=weights)):
        assert_allclose(curve.survival_at(GRID), expected, atol=1e-12)
        assert_array_equal(curve.at_risk(GRID), (copies[0][:, None] >= GRID).sum(axis=0))


def test_no_events_and_weightless_events_leave_the_curve_at_one():
    assert KaplanMeier([1, 2], [0, 0]).survival_at(3) == 1
    assert KaplanMeier([1, 2], [0, 1], weights=[1, 0]).survival_at(3) == 1
