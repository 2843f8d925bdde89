"""A published figure with no shape is compared at its own time alone."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, special, stats
from support import paper_test

import oslrjax as oj


def trial(n, events, early=1.0):
    """Followed to time 20, with these events before time 12 and some after it."""
    time = np.r_[early * np.linspace(1, 11, events), np.linspace(13, 20, n - events)]
    return time, time < 15


@given(st.integers(10, 90), st.integers(1, 39))
def test_without_censoring_it_is_the_likelihood_ratio_test_of_two_proportions(alive, events):
    reference = oj.published_summary(milestone=12, survival=alive / 100, n=100)
    result = oj.oslr_test(reference, *trial(40, events), confirm="time_unit")
    table = [[100 - alive, alive], [events, 40 - events]]
    right = stats.chi2_contingency(table, correction=False, lambda_="log-likelihood")
    root, pooled = (
        np.sign(events - 0.4 * (100 - alive)) * right.statistic**0.5,
        100 - alive + events,
    )
    # The skewness of the trial's count, given the table's margins.
    skewness = (1 - pooled / 70) * (60 / 140) / np.sqrt(4000 * pooled * (140 - pooled) / 140**3)
    assert result.statistic == pytest.approx(root + skewness / 6, abs=1e-5)
    assert (result.observed, result.expected) == pytest.approx((events, 0.4 * (100 - alive)))


def test_a_trial_without_events_has_the_mid_p_of_a_binomial():
    reference = oj.published_summary(milestone=12, survival=0.9, n=10**7)
    result = oj.oslr_test(reference, *trial(20, 0), alternative="less")
    assert result.pvalue == pytest.approx(0.9**20 / 2, rel=1e-4) and result.hazard_ratio == 0


def test_censoring_gives_the_likelihood_ratio_of_a_free_curve():
    time, event = np.arange(1.0, 15), np.arange(14) % 3 != 1
    result = oj.oslr_test(oj.published_summary(median=9.5, n=10**7), time, event, null_ratio=3)
    at_risk = 15 - time[event & (time < 9.5)]

    def loss(shares):
        hazards = -np.expm1(3 * np.log(0.5) * special.softmax(shares))
        return -np.sum(np.log(hazards) + (at_risk - 1) * np.log1p(-hazards))

    free = np.sum(np.log(1 / at_risk) + (at_risk - 1) * np.log1p(-1 / at_risk))
    root = -np.sqrt(2 * (free + optimize.minimize(loss, np.zeros(len(at_risk))).fun))
    survival = np.prod(1 - 1 / at_risk)
    size = (1 / survival - 1) / np.sum(1 / at_risk / (at_risk - 1))
    shift = (2 * 0.125 - 1) / np.sqrt(size * 0.125 * 0.875) / 6
    assert result.statistic == pytest.approx(root + shift, abs=1e-3)


def test_the_interval_is_near_that_of_the_profile_likelihood():
    result = oj.oslr_test(oj.published_summary(median=12, n=100), *trial(40, 12))
    assert result.hazard_ratio == pytest.approx(np.log(0.7) / np.log(0.5))

    def deviance(ratio):
        def loss(s):
            return -stats.binom.logpmf(50, 100, s) - stats.binom.logpmf(28, 40, s**ratio)

        return 2 * optimize.minimize_scalar(loss, bounds=(0.01, 0.99)).fun

    for limit in result.confidence_interval():
        root = np.sqrt(deviance(limit) - deviance(result.hazard_ratio))
        # The rest is the shift for skewness.
        assert root == pytest.approx(1.96, abs=0.04)


def test_the_curve_before_and_after_that_time_does_not_count(tmp_path):
    reference = oj.published_summary(median=12, n=100)
    reference.save(tmp_path / "median.json")
    right = oj.oslr_test(reference, *trial(40, 12))
    for given_as in (reference, oj.load(tmp_path / "median.json")):
        for method in (None, "calibrated", "signed_root"):
            result = oj.oslr_test(given_as, *trial(40, 12, early=0.1), method=method)
            assert result.method == "milestone" and result.pvalue == pytest.approx(right.pvalue)


def test_what_needs_a_curve_is_refused_or_warned_of_and_a_shape_settles_it():
    reference, (time, event) = oj.published_summary(median=12, n=100), trial(40, 12)
    for refused in (
        lambda: oj.oslr_test(reference, time.clip(max=10), event & (time < 10)),
        lambda: oj.oslr_test(reference, time, event, weight="fh(0,1)"),
        lambda: oj.oslr_test(reference, time, event, entry=time / 2),
        lambda: oj.oslr_test(reference, time, event).by_period(),
    ):
        with pytest.raises(oj.InputError, match="shape="):
            refused()
    with pytest.warns(oj.OslrWarning, match="takes the controls' hazard as constant"):
        assumed = paper_test(reference, time, event)
    stated = oj.oslr_test(oj.published_summary(median=12, n=100, shape=1), time, event)
    assert stated.expected == assumed.expected == pytest.approx(np.log(2) / 12 * time.sum())


@pytest.mark.parametrize("shape", [0.5, 1, 3])
def test_a_medians_interval_gives_the_error_of_survival_whatever_the_shape(shape):
    # 400 uncensored controls have Var(survival) = 0.25 / 400 at their median.
    curve = stats.weibull_min(shape, scale=10)
    low, median, high = curve.ppf(0.5 + np.array([-1.96, 0, 1.96]) * 0.025)
    time = curve.ppf((np.arange(2000) + 0.5) / 2000)
    result = oj.oslr_test(oj.published_summary(median=median, interval=(low, high)), time, time > 0)
    assert result.v2 / 2000 == pytest.approx(0.25 / 400, rel=0.05)


def test_a_simulation_against_such_a_figure_has_this_test():
    reference = oj.published_summary(median=12, n=10**7)
    scenario = oj.Scenario(control=reference, n_trial=80, accrual=12, follow_up=6)
    runs = oj.simulate(scenario, runs=10_000, procedures="default")
    for side in ("less", "greater"):
        assert runs.rates(alternative=side)["rate"][0] == pytest.approx(0.025, abs=0.006)
