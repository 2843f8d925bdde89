"""What pandas and NumPy attach to a column means something."""

import datetime

import numpy as np
import pandas as pd
import pytest

import oslrjax as oj

FRAME = pd.DataFrame({"time": [4.0, 2, 3, 1], "event": [1, 0, 1, 1], "x": [1, 0, 0, 1]})
CURVE = oj.families.exponential.at(rate=0.2)


def test_labels_that_pair_the_rows_otherwise():
    ordered = FRAME.sort_values("time")
    with pytest.warns(oj.OslrWarning, match="time and trial_event .* row 1 is 3 in one and 0"):
        oj.oslr_test(CURVE, ordered.time, FRAME.event)
    with pytest.warns(oj.OslrWarning, match="time and column 'x'"):
        oj.fit(
            oj.families.exponential, FRAME.time, FRAME.event, covariates={"ph": "x"}, data=ordered
        )
    part = FRAME[1:]
    assert oj.oslr_test(CURVE, part.time, part.event.reset_index(drop=True)).observed == 2


def test_labels_are_compared_wherever_columns_are_paired():
    rows = pd.DataFrame({"time": np.arange(40.0, 0, -1), "event": 1, "x": np.arange(40) % 4})
    ordered, family = rows.sort_values("time"), oj.families.exponential
    fit = oj.fit(family, rows.time, rows.event, covariates={"ph": "x"}, data=rows)
    balance = oj.balance("x", trial=rows, controls=rows, weights="propensity")
    for call in (
        lambda own: oj.oslr_test(fit, own.time, own.event, data=rows),
        lambda own: oj.fit(family, own.time, own.event, sampling_weights=balance),
        lambda own: oj.fit(family, own.time, own.event, study=(rows.x + rows.time % 5 * 4) % 7),
        lambda own: oj.impute("x", controls=rows, trial={**own, "x": rows.x}, m=2, seed=1),
        lambda own: oj.nelson_aalen(own.time, rows.event),
    ):
        call(rows)
        with pytest.warns(oj.OslrWarning, match="different pandas row labels"):
            call(ordered)


def test_an_error_gives_the_rows_labels():
    frame = FRAME.set_axis(list("abcd")).replace(2.0, -2.0)
    with pytest.raises(oj.InputError, match=r"row 2 \(-2.0\), labelled \['b'\]"):
        oj.oslr_test(CURVE, frame.time, frame.event)


@pytest.mark.parametrize(
    "span",
    [np.timedelta64(3, "ns"), np.array(3, "m8[ns]"), pd.Timedelta(days=3), datetime.timedelta(3)],
)
def test_a_duration_is_never_its_bare_count(span):
    for call in (
        lambda: oj.oslr_test(CURVE, FRAME.time, FRAME.event, t_max=span),
        lambda: oj.oslr_test(CURVE, np.array([span, None], dtype=object), [1, 0]),
        lambda: CURVE.survival(span),
        lambda: CURVE.sample(span, seed=1),
        lambda: oj.families.weibull.at(shape=1, scale=span),
        lambda: oj.power(CURVE, n_trial=50, hazard_ratio=0.5, accrual=span, follow_up=1),
        lambda: oj.reconstruct([1, 2], [0.9, 0.8], n=span),
    ):
        with pytest.raises(oj.InputError):
            call()


def test_rs_missing_integer():
    with pytest.raises(oj.InputError, match="time is missing in row 2"):
        oj.oslr_test(CURVE, np.int32([1, -(2**31)]), [1, 0])


@pytest.mark.parametrize("kind", ["factor", "difftime", "POSIXct", "integer64"])
def test_an_r_vector_is_never_its_bare_numbers(kind):
    as_rpy2_holds_it = type("Vector", (list,), {"rclass": [kind]})([1, 2, 2, 3])
    with pytest.raises(oj.InputError, match=f"'x' is an R {kind}"):
        oj.balance("x", trial={"x": as_rpy2_holds_it}, controls=FRAME)
    with pytest.raises(oj.InputError, match=f"time is an R {kind}"):
        oj.oslr_test(CURVE, as_rpy2_holds_it, FRAME.event)
