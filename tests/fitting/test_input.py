"""What a fit refuses, and what it accepts."""

import jax
import numpy as np
import pandas as pd
import pytest
from fitting.examples import EVENT, LUNG, TIME

import oslrjax as oj
from oslrjax.families import exponential, lognormal, piecewise_exponential, spline, weibull

GOOD = {"time": [1.0, 2.0, 3.0], "event": [1, 0, 1]}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"time": [1, -2, -3]}, r"time is negative in rows 2 \(-2.0\), 3"),
        ({"time": [1, np.nan, 3]}, "time is missing in row 2"),
        ({"time": pd.array([1, None, 3], "Int64")}, "time is missing in row 2"),
        ({"time": [1, 2, np.inf]}, "time is infinite in row 3.*last time seen"),
        ({"time": [1, "two", 3]}, "time is not a number in row"),
        ({"time": pd.to_timedelta([1, 2, 3], "D")}, "dates or durations"),
        ({"time": [[1, 2, 3]]}, "one column"),
        ({"time": [0, 2, 3]}, "0 for an event in row 1.*small positive time"),
        ({"time": [], "event": []}, "empty"),
        ({"event": [1, 2, 1]}, r"neither 0 nor 1 in row 2.*event == 2"),
        ({"event": [1, 0.5, -1]}, "neither 0 nor 1 in rows 2"),
        ({"event": [1, None, 1]}, "event is missing in row 2"),
        ({"event": [1, 0]}, "2 values for 3 times, so row 3"),
        ({"event": [0, 0, 0]}, "no event.*row 1"),
        ({"event": None}, "Give event"),
        ({"entry": [1, 0, 0]}, "entry is not before.*row 1"),
        ({"weights": [1, -1, 1]}, "weights is negative in row 2"),
        ({"weights": [0, 1, 0]}, "no event.*weight 0"),
        ({"upper": [0.5, 2, 3]}, "upper is below time in row 1"),
        ({"upper": [1, 5, 3]}, "although event is 0 in row 2"),
        ({"upper": [np.inf, np.inf, 3]}, "infinite for an event in row 1"),
        ({"upper": [2, 2, 3], "background_hazard": [1, 1, 1]}, "needs exact event times"),
        ({"covariates": {"ph": "age"}}, "go together"),
        ({"covariates": {"ph": "age"}, "data": LUNG}, "228 rows for 3 times"),
        ({"covariates": {"rate": "age"}, "data": LUNG[:3]}, "cannot act on 'rate'"),
        ({"start": {"shap": 1}}, "no parameter 'shap'"),
        ({"start": {"shape": -1}}, "shape must be positive"),
    ],
)
def test_bad_input_names_the_cause(change, message):
    with pytest.raises(oj.InputError, match=message):
        oj.fit(weibull, **GOOD | change)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: oj.fit("weibull", **GOOD), "Expected a family"),
        (lambda: oj.fit(spline, **GOOD), "call a maker"),
        (lambda: oj.fit(spline(2), [1, 1, 1, 2], [1] * 4), "too few distinct event times"),
        (lambda: spline([3, 2, 1]), "increasing order"),
        (lambda: spline(1, "probit"), "scale must be one of"),
        (lambda: piecewise_exponential(2).fix(cuts=[2, 1]), "increasing order"),
        (lambda: oj.select([], **GOOD), "empty"),
        (lambda: oj.select(weibull, **GOOD), "list of families"),
        (lambda: oj.select([weibull], **GOOD, criterion="dic"), "criterion"),
    ],
)
def test_bad_families_name_the_cause(call, message):
    with pytest.raises(oj.InputError, match=message):
        call()


def test_censoring_at_time_zero_changes_nothing():
    fit = oj.fit(weibull, np.r_[0, 0, TIME], np.r_[0, 0, EVENT] == 1)
    np.testing.assert_allclose(fit.cov, oj.fit(weibull, TIME, EVENT).cov)


def test_a_slightly_different_size_does_not_compile_again(caplog):
    oj.fit(weibull, TIME, EVENT)
    with jax.log_compiles():
        for size in (227, 200, 129, 40):
            oj.fit(weibull, TIME[:size], EVENT[:size])
        assert not caplog.records
        jax.jit(lambda x: x)(1)
    assert caplog.records


def test_select_ranks_and_lists_failures():
    time, event = np.ceil(TIME / 300), EVENT
    candidates = [exponential, spline(8), lognormal, weibull]
    selection = oj.select(candidates, time, event, criterion="bic")
    singly = sorted(oj.fit(family, time, event).bic for family in (exponential, lognormal, weibull))
    assert selection.summary()["bic"].tolist() == pytest.approx(singly)
    assert selection.best.bic == pytest.approx(singly[0])
    assert "too few distinct" in selection.failed["spline_hazard_8"]
    assert "spline_hazard_8 failed" in str(selection)
    assert "did not converge" in oj.select([exponential, weibull], [2, 2], [1, 1]).failed["weibull"]
    with pytest.raises(oj.ConvergenceError, match="No candidate"):
        oj.select([weibull], [2, 2], [1, 1])
