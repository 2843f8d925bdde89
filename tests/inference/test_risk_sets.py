import numpy as np
import pytest
from cohorts import differences, log_params, lung, lung_fit, weibull_cumulative
from hypothesis import given
from hypothesis import strategies as st
from lifelines import KaplanMeierFitter
from lifelines.statistics import logrank_test
from scipy import integrate, special, stats
from support import shared_cohort, shared_table

import oslrjax as oj

CONTROL, TRIAL = lung()


def test_two_sample_matches_survdiff_on_every_pair():
    for row in shared_table("expected/two_sample.csv").itertuples():
        control, trial = (shared_cohort(f"{row.data}/{arm}") for arm in ("control", "trial"))
        assert oj.logrank_test(*control, *trial).statistic == pytest.approx(row.z, abs=1e-8)


def test_two_sample_on_real_data():
    # survdiff(Surv(time, status) ~ sex, lung)
    result = oj.logrank_test(*CONTROL, *TRIAL)
    assert (result.observed, result.statistic) == pytest.approx((53, -3.213524849))
    assert result.pvalue == pytest.approx(0.001311165, rel=1e-6)


@given(st.integers(0, 1000), st.integers(3, 30))
def test_two_sample_with_heavy_ties_matches_lifelines(seed, distinct):
    generator = np.random.default_rng(seed)
    time, event = generator.integers(1, distinct, 50), generator.random(50) < 0.7
    ours = oj.logrank_test(time[:30], event[:30], time[30:], event[30:])
    theirs = logrank_test(time[:30], time[30:], event[:30], event[30:])
    assert ours.statistic**2 == pytest.approx(theirs.test_statistic)


def test_splitting_follow_up_at_a_delayed_entry_changes_nothing():
    time, event = TRIAL
    split = np.r_[time / 2, time], np.r_[0 * event, event]
    entry = np.r_[0 * time, time / 2]
    two = oj.logrank_test(*CONTROL, *split, trial_entry=entry)
    assert two.statistic == pytest.approx(-3.213524849)
    for reference, options in [
        (oj.nelson_aalen(*CONTROL), {}),
        (lung_fit(), {"method": "rmst", "t_max": 600}),
        (lung_fit(), {"weight": "fh(1,1)"}),
    ]:
        whole = oj.oslr_test(reference, *TRIAL, **options)
        parts = oj.oslr_test(reference, *split, entry=entry, **options)
        assert parts.statistic == pytest.approx(whole.statistic, abs=1e-6)


def test_cohorts_that_never_overlap_are_refused():
    with pytest.raises(oj.InputError, match="cannot be compared"):
        oj.logrank_test([1, 2], [0, 0], [3, 4], [1, 1])


def test_nelson_aalen_equals_its_double_sum():
    deaths = CONTROL[0][CONTROL[1] == 1]
    at_risk = (CONTROL[0] >= deaths[:, None]).sum(axis=1)
    time = np.minimum(TRIAL[0], 800)
    expected = ((deaths <= time[:, None]) / at_risk).sum()
    added = ((deaths <= np.minimum.outer(time, time)[..., None]) / at_risk**2).sum()
    observed = TRIAL[1][TRIAL[0] <= 800].sum()
    result = oj.oslr_test(oj.nelson_aalen(*CONTROL), *TRIAL, w=0, t_max=800)
    assert (result.expected, result.v2) == pytest.approx((expected, added / 90))
    assert result.statistic == pytest.approx((observed - expected) / np.sqrt(expected + added))


def test_nelson_aalen_warns_of_events_after_the_controls_end():
    with pytest.warns(oj.OslrWarning, match="1 of the trial's events"):
        oj.oslr_test(oj.nelson_aalen(*CONTROL), [100, 2000], [1, 1], method="asymptotic")


def test_restricted_mean_matches_survfit_and_quadrature():
    # summary(survfit(Surv(time, status) ~ 1, subset(lung, sex == 2)), rmean = 600)$table
    mean, se = 397.41473553, 21.42936403
    theta, covariance = log_params(lung_fit())

    def area(at):
        return integrate.quad(lambda t: np.exp(-weibull_cumulative(t, at)), 0, 600)[0]

    slope = differences(area, theta)
    total = np.sqrt(se**2 + slope @ covariance @ slope)
    result = oj.oslr_test(lung_fit(), *TRIAL, method="rmst", t_max=600)
    assert (result.observed, result.expected) == pytest.approx((mean, area(theta)))
    assert (result.v1 + result.v2) / 90 == pytest.approx(total**2)

    # The interval by the manual's formulas. survfit has 11 of the 90 at risk at 600.
    size, lost = 11 / 0.3432595795, 1 - mean / 600
    logit, logit_se = special.logit(area(theta) / 600), np.sqrt(total**2 - se**2)
    logit_se *= 600 / (area(theta) * (600 - area(theta)))

    def distance(z, side, cost, square):
        first = (size * lost + cost / 2) / (size + 1)
        second = (size * (lost**2 + size * (se / 600) ** 2) + square / 2) / (size + 1)
        count = first * (1 - first) * (size + 2) / (second - first**2) - 1
        share = stats.beta.ppf(stats.norm.cdf(side * z), count * (1 - first), count * first)
        reference = 600 * special.expit(logit - side * z * logit_se)
        return np.hypot(600 * share - mean, reference - area(theta))

    gap, lower, upper = mean - area(theta), (-1, 7 / 8, 7 / 9), (1, 1 / 2, 1 / 3)
    limits = gap - distance(1.959964, *lower), gap + distance(1.959964, *upper)
    assert result.confidence_interval() == pytest.approx(limits)
    assert distance(-result.statistic, *lower) == pytest.approx(gap)


def test_restricted_mean_needs_the_curve_up_to_the_horizon():
    with pytest.raises(oj.InputError, match="ends before t_max"):
        oj.oslr_test(lung_fit(), *TRIAL, method="rmst", t_max=1000)
    time = [10, 20, 20, 50]
    assert KaplanMeierFitter().fit(time).predict(60) == 0
    result = oj.oslr_test(lung_fit(), time, [1] * 4, method="rmst", t_max=60, confirm="time_unit")
    assert result.observed == pytest.approx(25)
