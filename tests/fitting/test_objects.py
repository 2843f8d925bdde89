"""What pandas and NumPy attach to a column means something."""

import datetime

import numpy as np
import pandas as pd
import pytest

import oslrjax as oj

FRAME = pd.DataFrame({"time": [4.0, 2, 3, 1], "event": [1, 0, 1, 1], "x": [1, 0, 0, 1]})
CURVE = oj.families.exponential.at(rate=0.2)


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
