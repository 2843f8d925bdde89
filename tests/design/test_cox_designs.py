"""Designs and looks for the cox test, against trials that are simulated and tested in NumPy."""

import math

import numpy as np
import pytest
from external import CONTROLS, TRIAL, adjusted, columns
from plain_cox import cox_z, seen_at
from scipy import stats
from support import ROOT

import oslrjax as oj

pytestmark = pytest.mark.filterwarnings("ignore:This look has")
CURVE = oj.families.exponential.at(rate=1.0)
TIMING = {"accrual": 2, "follow_up": 1, "method": "cox"}
SAMPLE = ROOT / "tests" / "samples" / "design-v4.json"


def drawn(random, shape, ratio=1.0):
    """Entry times and deaths."""
    return random.uniform(0, 2, shape), random.exponential(1 / ratio, shape)


@pytest.fixture(scope="module")
def controls():
    return seen_at(3, *drawn(np.random.default_rng(0), 150))


@pytest.fixture(scope="module")
def plan(controls):
    options = {"hazard_ratio": 0.6, "looks": 3, "spending": "pocock", **TIMING}
    return oj.sequential(oj.nelson_aalen(*controls), **options)


@pytest.mark.parametrize(
    ("n", "n_control", "ratio", "margin"),
    [(50, 50, 0.5, 1), (25, 300, 0.45, 1), (90, 90, 0.9, 1.4)],
)
def test_the_power_is_that_of_plain_trials(n, n_control, ratio, margin):
    sizes = {"n_trial": n, "n_control": n_control, "hazard_ratio": ratio, "null_ratio": margin}
    design = oj.power(CURVE, alpha=0.025, alternative="less", **sizes, **TIMING)
    random = np.random.default_rng(1)
    cohorts = drawn(random, (3000, n_control)), drawn(random, (3000, n), ratio)
    z, _ = cox_z(*(seen_at(3, *cohort) for cohort in cohorts), margin)
    assert design.power == pytest.approx(np.mean(z <= stats.norm.ppf(0.025)), abs=0.022)


def test_a_plan_from_rows_does_not_depend_on_the_family():
    # The hazard rises so steeply that an exponential would expect four times the events.
    death = np.random.default_rng(2).weibull(3, 2000)
    rows = death.clip(max=2), death < 2
    options = {"n_trial": 400, "hazard_ratio": 0.5, "accrual": 0, "follow_up": 0.5, "method": "cox"}
    by_fit = oj.power(oj.fit(CURVE.family, *rows), **options)
    assert by_fit.power == oj.power(oj.nelson_aalen(*rows), **options).power
    assert by_fit.events == pytest.approx(400 * (1 - np.mean(death > 0.5) ** 0.5), rel=0.04)


def test_the_chances_of_stopping_and_the_information_are_those_of_plain_trials():
    options = {"hazard_ratio": 0.6, "looks": 3, "spending": "pocock", "n_control": 100}
    plan, random = oj.sequential(CURVE, **options, **TIMING), np.random.default_rng(3)
    for ratio, planned in ((0.6, plan.efficacy_stops_with_effect), (1, plan.efficacy_stops)):
        controls = seen_at(3, *drawn(random, (2000, 100)))
        trial = drawn(random, (2000, plan.n_trial), ratio)
        z, v = np.stack([cox_z(controls, seen_at(time, *trial)) for time in plan.times], axis=2)
        crossed = np.logical_or.accumulate(z <= plan.efficacy_bounds, axis=1).mean(axis=0)
        assert np.cumsum(planned) == pytest.approx(crossed, abs=0.03 if ratio < 1 else 0.008)
    assert v.mean(axis=0) / plan.information == pytest.approx(plan.fractions, rel=0.03)


def conducted(plan, reference, trial):
    looks = [None]
    for time in plan.times:
        enrolled = trial[0] < time
        cut = seen_at(time, trial[0][enrolled], trial[1][enrolled])
        looks.append(plan.look(reference, *cut, after=looks[-1]))
        if looks[-1].decision != "continue":
            return looks[1:]


def test_looks_have_the_formulas_z_and_bounds_on_its_information(plan, controls):
    trial = drawn(np.random.default_rng(4), plan.n_trial, 0.9)
    looks = conducted(plan, oj.nelson_aalen(*controls), trial)
    as_run = [x[None] for x in controls]
    z, v = np.hstack([cox_z(as_run, [x[None] for x in seen_at(t, *trial)]) for t in plan.times])
    assert [look.statistic for look in looks] == pytest.approx(z, abs=1e-6)
    assert [look.information * plan.information for look in looks] == pytest.approx(v)
    law = stats.multivariate_normal(
        cov=np.sqrt(np.minimum.outer(v, v) / np.maximum.outer(v, v)), seed=0
    )
    assert 1 - law.cdf([-look.efficacy_bound for look in looks]) == pytest.approx(0.025, abs=1e-4)


def test_a_single_look_has_the_results_of_the_test(plan, controls):
    reference = oj.nelson_aalen(*controls)
    trial = seen_at(3, *drawn(np.random.default_rng(5), plan.n_trial, 0.6))
    look = plan.look(reference, *trial, final=True)
    test = oj.oslr_test(reference, *trial, method="cox")
    assert look.pvalue == pytest.approx(test.pvalue / 2, rel=1e-6)
    assert look.confidence_interval() == pytest.approx(test.confidence_interval(), rel=1e-4)


@pytest.mark.optimised
@pytest.mark.thorough
def test_final_results_and_conditional_power_are_calibrated(plan):
    random, predicted, at_truth = np.random.default_rng(6), [], []
    plan = oj.sequential(CURVE, hazard_ratio=0.6, looks=2, n_control=100, **TIMING)
    for _ in range(120):
        reference = oj.nelson_aalen(*seen_at(3, *drawn(random, 100)))
        *earlier, last = conducted(plan, reference, drawn(random, plan.n_trial, 0.7))
        predicted += [(x.conditional_power(0.7), last.decision == "efficacy") for x in earlier]
        with np.errstate(all="ignore"):
            at_truth.append(last._pvalue_at(math.log(0.7)))
    assert stats.kstest(at_truth, "uniform").pvalue > 0.01
    chance, success = np.transpose(predicted)
    for part in (chance < 0.5, chance >= 0.5):
        assert chance[part].mean() == pytest.approx(success[part].mean(), abs=0.12)


def test_a_saved_design_needs_the_same_controls_again(plan, controls, tmp_path):
    (time, event), trial = controls, drawn(np.random.default_rng(4), plan.n_trial, 0.9)
    first, second, _ = conducted(plan, oj.nelson_aalen(time, event), trial)
    first.save(tmp_path / "look.json")
    loaded, cut = oj.load_design(tmp_path / "look.json"), seen_at(plan.times[1], *trial)
    cut = [column[trial[0] < plan.times[1]] for column in cut]
    assert loaded.history[0].conditional_power(0.7) == pytest.approx(first.conditional_power(0.7))
    again = loaded.look(oj.fit(CURVE.family, time[::-1], event[::-1]), *cut)
    assert (again.statistic, again.efficacy_bound) == pytest.approx(
        (second.statistic, second.efficacy_bound)
    )
    assert again.paper.statistic == pytest.approx(
        oj.oslr_test(oj.fit(CURVE.family, time, event), *cut, w=0.5).statistic
    )
    with pytest.raises(oj.InputError, match="needs the controls' rows"):
        loaded.look(loaded.reference, *cut)
    for other in ((time[1:], event[1:]), (time, np.append(~event[0], event[1:]))):
        with pytest.raises(oj.InputError, match="not the controls that the design was planned"):
            loaded.look(oj.nelson_aalen(*other), *cut)


def test_the_frozen_sample_goes_on():
    plan = oj.load_design(SAMPLE)
    assert (plan.method, [look.number for look in plan.history]) == ("cox", [1])
    last = plan.look(adjusted(), *columns(TRIAL), data=TRIAL)
    test = oj.oslr_test(adjusted(), *columns(TRIAL), data=TRIAL, method="cox")
    assert (last.stage, last.statistic) == ("final", pytest.approx(test.statistic))
    assert last.correlation == pytest.approx(
        math.sqrt(plan.history[0].information / last.information)
    )
    assert 0.5 < plan.history[0].conditional_power(0.6) < 1


@pytest.mark.optimised
@pytest.mark.thorough
def test_covariates_and_two_stages_have_their_simulated_power():
    options = {"data": TRIAL, "hazard_ratio": 0.6, "interim": 1.8, **TIMING}
    design = oj.two_stage(adjusted(), **options)
    level, power = design.simulate(runs=4000)["rate"]
    assert level < 0.032 and power == pytest.approx(design.power, abs=0.025)


def test_what_the_test_cannot_use_is_refused(tmp_path):
    fit = oj.fit(CURVE.family, *columns(CONTROLS))
    fit.save(tmp_path / "fit.json")
    for control, options, message in [
        (oj.load(tmp_path / "fit.json"), {}, "needs the controls' rows"),
        (CURVE, {}, "needs the controls' rows"),
        (fit, {"conditional": True}, "uses none"),
        (fit, {"w": 0}, "w belongs"),
        (oj.nelson_aalen(*columns(CONTROLS)), {"method": None}, "needs method='cox'"),
    ]:
        with pytest.raises(oj.InputError, match=message):
            oj.sample_size(control, hazard_ratio=0.6, **TIMING | options)
