"""Tests that would mislead say so, and valid corners are accepted."""

import numpy as np
import pytest
from cohorts import lung, lung_fit
from scipy.integrate import quad
from support import paper_test, shared_table

import oslrjax as oj
from oslrjax.families import exponential, spline, weibull

CONTROL, TRIAL = lung()


def test_expected_events_before_any_control_entered(tmp_path):
    late = CONTROL[0] > 200
    controls = {
        "time": CONTROL[0][late],
        "event": CONTROL[1][late],
        "entry": np.full(late.sum(), 200),
    }
    oj.fit(exponential, **controls).save(tmp_path / "fit.json")
    fit, share = oj.load(tmp_path / "fit.json"), np.minimum(TRIAL[0], 200).sum() / TRIAL[0].sum()
    with pytest.warns(oj.OslrWarning, match=f"before time 200, and {share:.0%}"):
        paper_test(fit, *TRIAL)
    with pytest.warns(oj.OslrWarning, match="before any control was at risk"):
        paper_test(oj.nelson_aalen(**controls), *TRIAL)
    alive = TRIAL[0] > 200
    test = paper_test(fit, TRIAL[0][alive], TRIAL[1][alive], entry=np.full(alive.sum(), 200))
    assert test.notes == ()


def test_weights_that_are_not_counts():
    weights = np.linspace(0.5, 1.5, len(CONTROL[0]))
    fit = oj.fit(exponential, *CONTROL, weights=weights, confirm="fractional_weights")
    assert "not whole numbers" in paper_test(fit, *TRIAL).notes[0]
    with pytest.raises(oj.InputError, match="whole patients"):
        oj.oslr_test(fit, *TRIAL, method="cox")


def test_a_published_covariance_that_is_too_coarse_or_too_small(tmp_path):
    fit = oj.fit(spline(1), *CONTROL)

    def test(cov, confirm=None, **options):
        oj.published(fit.family, fit.params, cov, cov_scale="log", confirm=confirm, **options).save(
            tmp_path / "p"
        )
        return oj.oslr_test(oj.load(tmp_path / "p"), *TRIAL, confirm=confirm)

    assert test(fit.cov, events=112).v2 == pytest.approx(oj.oslr_test(fit, *TRIAL).v2)
    with pytest.raises(oj.InputError, match="too few digits"):
        test(np.round(fit.cov + np.diag([0.01, 0.001, 0.001]), 3))
    with pytest.raises(oj.InputError, match="112 events cannot achieve"):
        test(fit.cov / 2, events=112)
    confirmed = test(fit.cov / 2, events=112, confirm="published_covariance")
    assert confirmed.notes[-1].kind == "published_covariance"


def test_a_survival_curve_that_rises_within_the_follow_up_is_refused():
    @oj.family
    def quadratic(t, rate, bend: oj.Real):
        return rate * t + bend * t**2

    curve, time = quadratic.at(rate=0.06, bend=-0.0015), np.linspace(1, 30, 30)
    printed = oj.published(
        quadratic, curve.params, np.diag([1e-5, 1e-9]), cov_scale="natural", max_time=18
    )
    for reference in (curve, printed):
        with pytest.raises(oj.InputError, match="no survival curve there"):
            oj.oslr_test(reference, time, time < 15)
    assert oj.oslr_test(curve, time, time < 15, t_max=19).observed == 14


def test_flexsurvs_repaired_covariance():
    printed = shared_table("data/external/gbsg_flexsurv_spline.csv").set_index("Unnamed: 0")
    family, estimates = spline([72, 403, 622, 1002, 2456]), printed["estimate"].to_dict()
    with pytest.raises(oj.InputError, match="looks repaired"):
        oj.published(family, estimates, printed.iloc[:, 1:].to_numpy(), cov_scale="log")


def test_an_event_at_time_zero():
    control, trial = ([0, 1, 2, 2, 5, 8], [1, 1, 1, 0, 1, 1]), ([0, 3, 6, 7, 7], [1, 1, 1, 0, 0])
    later = [(np.add(time, 1), event) for time, event in (control, trial)]
    # R's survdiff
    other = ([0, 3, 6, 9, 12, 12], [1, 1, 1, 1, 0, 0])
    assert oj.logrank_test(*control, *other).statistic ** 2 == pytest.approx(2.287312)
    for entry in (None, np.zeros(5)):
        found = oj.oslr_test(oj.nelson_aalen(*control), *trial, entry=entry)
        assert found.statistic == oj.oslr_test(oj.nelson_aalen(*later[0]), *later[1]).statistic
    time, event = TRIAL[0].copy(), np.r_[1, TRIAL[1][1:]]
    for options in ({"t_max": 500}, {"weight": "early(300)"}, {"method": "rmst", "t_max": 500}):
        found, right = (
            oj.oslr_test(lung_fit(), np.r_[first, time[1:]], event, **options)
            for first in (0, 1e-9)
        )
        assert found.statistic == pytest.approx(right.statistic)
    half = min(CONTROL[0].min(), time[1:].min()) / 2
    right = oj.oslr_test(lung_fit(), np.r_[half, time[1:]], event, method="calibrated")
    with pytest.warns(oj.OslrWarning, match=f"taken to be at {half}"):
        found = oj.oslr_test(lung_fit(), np.r_[0, time[1:]], event, method="calibrated")
    assert found.statistic == right.statistic
    with pytest.raises(oj.InputError, match="is 0 for an event"):
        oj.fit(weibull, *control)


@pytest.mark.parametrize(
    "pattern", [[(0, 1), (3, 0), (6, 2)], [(0, 0), (3, 1), (6, 0)], [(0, 2), (3, 0), (6, 0)]]
)
def test_a_pause_in_accrual(pattern):
    rates, spans = np.array(pattern)[:, 1], [(0, 3), (3, 6), (6, 12)]
    events = [quad(lambda entry: -np.expm1(-0.1 * (18 - entry)), *span)[0] for span in spans]
    expected = 100 * (rates @ events) / (rates @ [3, 3, 6])
    scenario = oj.Scenario(
        control=exponential.at(rate=0.1),
        n_trial=100,
        accrual=12,
        follow_up=6,
        accrual_pattern=pattern,
    )
    assert oj.power(scenario).events == pytest.approx(expected, rel=1e-5)
    counted = {"events": lambda run: run.trial_event.sum()}
    runs = oj.simulate(scenario, runs=2000, procedures=counted, keep_statistics=True)
    assert runs.statistics()["events"].mean() == pytest.approx(expected, abs=0.4)


def test_a_pause_in_an_accrual_rate():
    design = {"n_trial": 50, "hazard_ratio": 0.6, "follow_up": 6}
    rate = [(0, 10), (3, 0), (6, 5)]
    assert oj.power(exponential.at(rate=0.1), **design, accrual_rate=rate).accrual == 10
    with pytest.raises(oj.InputError, match="ends in a pause"):
        oj.power(exponential.at(rate=0.1), **design, accrual_rate=rate[:2])
