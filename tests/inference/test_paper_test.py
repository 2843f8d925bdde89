import math
import pickle

import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from cohorts import differences, log_params, lung, lung_fit, lung_tables, weibull_cumulative
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from support import paper_test

import oslrjax as oj

CONTROL, TRIAL = lung()


@oj.family
def extreme_value(t, intercept: oj.Real, spread):
    return jnp.exp((jnp.log(t) - intercept) / spread)


@pytest.mark.parametrize(
    ("w", "correct", "z", "p"),
    [
        (0, False, -2.9146, 0.0018),
        (0.5, False, -3.1598, 0.0008),
        (0, True, -2.2506, 0.0122),
        (0.5, True, -2.3579, 0.0092),
    ],
)
def test_the_papers_case_study_table_follows_from_its_components(w, correct, z, p):
    # Its n = 91, V1(w=0) = 1.0492 and V2 = 0.7105 fix a study; M = -2.9855 then gives O = 67.
    n, rate = 91, 1.0492
    reference = oj.published(
        oj.families.exponential, {"rate": rate}, [[0.7105 / n]], cov_scale="natural"
    )
    result = paper_test(
        reference, np.ones(n), np.arange(n) < 67, w=w, correct=correct, alternative="less"
    )
    assert (result.observed - result.expected) / math.sqrt(n) == pytest.approx(-2.9855, abs=3e-4)
    assert result.v1 == pytest.approx(0.8927 if w else 1.0492, abs=1e-4)
    assert result.statistic == pytest.approx(z, abs=4e-4)
    assert round(result.pvalue, 4) == p


@pytest.mark.parametrize("w", [0, 0.3, 1])
@pytest.mark.parametrize("t_max", [None, 365])
def test_exponential_reference_has_a_closed_form(w, t_max):
    (control_time, control_event), (time, event) = CONTROL, TRIAL
    deaths, limit = control_event.sum(), t_max or np.inf
    expected = deaths / control_time.sum() * np.minimum(time, limit).sum()
    observed = event[time <= limit].sum()
    own, reference = w * observed + (1 - w) * expected, expected**2 / deaths
    z = (observed - expected) / math.sqrt(own + reference)
    for alternative, p in [
        ("less", stats.norm.cdf(z)),
        ("greater", stats.norm.sf(z)),
        ("two-sided", 2 * stats.norm.sf(abs(z))),
    ]:
        result = paper_test(
            lung_fit("exponential"), time, event, w=w, t_max=t_max, alternative=alternative
        )
        assert result.pvalue == pytest.approx(p, rel=1e-9)
    assert (result.observed, result.expected) == pytest.approx((observed, expected))
    assert (result.v1, result.v2) == pytest.approx((own / 90, reference / 90))
    assert result.reference_share == pytest.approx(reference / (own + reference))


def test_weibull_reference_matches_flexsurv():
    # flexsurvreg(Surv(time, status) ~ 1, subset(lung, sex == 1), dist = "weibull")
    result = paper_test(lung_fit(), *TRIAL)
    assert result.expected == pytest.approx(89.03288162, rel=1e-7)
    assert result.v2 == pytest.approx(0.7895013803, rel=1e-6)
    assert result.statistic == pytest.approx(-3.023050573, abs=1e-6)


def test_a_known_curve_has_no_v2_and_equals_the_uncorrected_test():
    known = paper_test(oj.families.weibull.at(**lung_fit().params), *TRIAL)
    uncorrected = paper_test(lung_fit(), *TRIAL, correct=False)
    assert known.v2 == uncorrected.v2 == known.reference_share == 0
    assert known.statistic == pytest.approx(uncorrected.statistic)
    assert uncorrected.reference_share > 0.4


def test_delayed_entry_counts_only_the_time_at_risk():
    time, event = TRIAL
    entry = time * np.linspace(0, 0.9, len(time))
    theta, covariance = log_params(lung_fit())

    def expected(at):
        exit_, entered = np.minimum(time, 500), np.minimum(entry, 500)
        return np.sum(weibull_cumulative(exit_, at) - weibull_cumulative(entered, at))

    slope = differences(expected, theta)
    result = paper_test(lung_fit(), time, event, entry=entry, t_max=500)
    assert result.expected == pytest.approx(expected(theta))
    assert result.v2 == pytest.approx(slope @ covariance @ slope / 90, rel=1e-7)


def test_each_patient_is_compared_with_controls_like_them():
    controls, trial = lung_tables()
    fit = oj.fit(oj.families.weibull, *CONTROL, covariates={"ph": "age"}, data=controls)

    def expected(at):
        return np.sum(np.exp(at[2] * trial["age"]) * (TRIAL[0] / at[1]) ** at[0])

    estimate = np.array(list(fit.params.values()))
    slope = differences(lambda u: expected(u * estimate), np.ones(3)) / estimate
    result = paper_test(fit, *TRIAL, data=trial)
    assert result.expected == pytest.approx(expected(estimate))
    assert result.v2 == pytest.approx(slope @ fit.cov @ slope / 90, rel=1e-6)
    weighted = paper_test(fit, *TRIAL, data=trial, weight="fh(0,0)")
    assert weighted.statistic == pytest.approx(result.statistic)
    with pytest.raises(oj.InputError, match="data="):
        paper_test(fit, *TRIAL)
    with pytest.raises(oj.InputError, match="138 rows for 90"):
        paper_test(fit, *TRIAL, data=controls)


def test_a_background_hazard_adds_to_the_expected_events():
    fit = oj.fit(oj.families.exponential, *CONTROL, background_hazard=np.full(138, 5e-4))
    result = paper_test(fit, *TRIAL, background_cumulative_hazard=5e-4 * TRIAL[0])
    # A constant background only relabels part of a constant hazard.
    assert result.statistic == pytest.approx(paper_test(lung_fit("exponential"), *TRIAL).statistic)
    with pytest.raises(oj.InputError, match="background_cumulative_hazard"):
        paper_test(fit, *TRIAL)


def simulated(seed, n):
    generator = np.random.default_rng(seed)
    time, limit = generator.weibull(1.3, n), generator.uniform(0.5, 1.5, n)
    return np.minimum(time, limit), time <= limit


@pytest.mark.filterwarnings("ignore:Trial follow-up")
@given(st.integers(0, 1000), st.floats(-6, 8), st.integers(20, 200))
def test_z_ignores_unit_order_and_parametrisation(seed, exponent, n):
    (control_time, control_event), (time, event) = simulated(seed, n), simulated(seed + 1, 30)
    z = paper_test(oj.fit(oj.families.weibull, control_time, control_event), time, event)
    unit, order = 10.0**exponent, np.random.default_rng(seed).permutation(n)
    for family in (oj.families.weibull, oj.families.weibull_ph, extreme_value):
        fit = oj.fit(family, unit * control_time[order], control_event[order])
        other = paper_test(fit, unit * time[::-1], event[::-1])
        assert other.statistic == pytest.approx(z.statistic, abs=1e-7)


@pytest.mark.filterwarnings("ignore:Trial follow-up")
@given(st.integers(0, 1000), st.integers(2, 9))
def test_v2_is_positive_and_falls_as_the_controls_grow(seed, copies):
    control, trial = simulated(seed, 40), simulated(seed + 1, 30)
    few, many = (
        paper_test(oj.fit(oj.families.weibull, *(np.tile(x, k) for x in control)), *trial).v2
        for k in (1, copies)
    )
    assert 0 < many == pytest.approx(few / copies)


@pytest.mark.parametrize(
    ("time", "event", "message"),
    [
        ([1, -2, 3], [1, 1, 0], r"negative in row 2 \(-2"),
        ([1, None, np.nan], [1, 1, 0], "missing in rows 2, 3"),
        ([np.inf, 2], [0, 1], "infinite in row 1"),
        ([1, 2], [1, 2], r"neither 0 nor 1 in row 2.*event == 2"),
        ([1, 2], ["yes", "no"], "not a number in rows 1"),
        ([1, 2, 3], [1, 0], "2 values for 3 times"),
        ([], [], "empty"),
        ([0, 0], [0, 0], "expects no events"),
    ],
)
def test_bad_trials_are_refused_by_row(time, event, message):
    with pytest.raises(oj.InputError, match=message):
        paper_test(lung_fit(), time, event)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"w": 1.5}, "w must be"),
        ({"t_max": -1}, "t_max must be"),
        ({"correct": "no"}, "True or False"),
        ({"alternative": "lower"}, "'less'"),
        ({"method": "exact"}, "'calibrated'"),
        ({"method": "rmst"}, "needs t_max"),
        ({"method": "calibrated", "w": 0}, "w does not go"),
        ({"resamples": 100}, "resamples does not go"),
        ({"method": "bootstrap", "reselect": True}, "oj.select"),
        ({"weight": "late(3)"}, "no weight"),
        ({"data": {"age": [1]}}, "no covariates"),
    ],
)
def test_options_that_would_be_ignored_or_misread_are_refused(options, message):
    with pytest.raises(oj.InputError, match=message):
        paper_test(lung_fit(), *TRIAL, **options)


def test_censoring_at_zero_and_a_trial_without_events_are_valid():
    plain = paper_test(lung_fit(), [100, 200], [0, 0])
    assert plain.observed == 0 and plain.statistic < 0
    assert paper_test(lung_fit(), [0, 100, 200], [0, 0, 0]).statistic == plain.statistic
    with pytest.raises(oj.InputError, match="w below 1"):
        paper_test(lung_fit(), [100, 200], [0, 0], w=1, correct=False)
    with pytest.raises(oj.InputError, match="V1 is 0"):
        paper_test(lung_fit(), [100, 200], [0, 0], w=1)


def test_a_fit_that_did_not_converge_is_refused():
    with pytest.warns(oj.OslrWarning, match="did not converge"):
        fit = oj.fit(oj.families.weibull, [1, 2, 3], [0, 0, 1])
    with pytest.raises(oj.ConvergenceError):
        paper_test(fit, [1, 2], [1, 0])


def test_follow_up_far_beyond_the_controls_warns():
    with pytest.warns(oj.OslrWarning, match="extrapolation.*t_max=1022"):
        result = paper_test(lung_fit(), TRIAL[0] * 3, TRIAL[1])
    assert "extrapolation" in repr(result)
    assert not paper_test(lung_fit(), TRIAL[0] * 3, TRIAL[1], t_max=1022).notes


@pytest.mark.parametrize("column", [list, pd.Series, pl.Series, jnp.array])
def test_columns_of_any_kind_are_read(column):
    time, event = TRIAL[0].tolist(), (TRIAL[1] == 1).tolist()
    result = paper_test(lung_fit(), column(time), column(event))
    assert result.statistic == paper_test(lung_fit(), *TRIAL).statistic


def test_results_are_immutable_and_pickle():
    result = paper_test(lung_fit(), *TRIAL)
    with pytest.raises(AttributeError):
        result.pvalue = 0
    assert isinstance(result.pvalue, np.float64)
    assert pickle.loads(pickle.dumps(result)).confidence_interval() == result.confidence_interval()
