"""Designs for a user's test, for survival at a milestone, and with a competing event."""

import functools
import math

import numpy as np
import pytest
from external import TRIAL, adjusted, columns
from scipy import stats

import oslrjax as oj

pytestmark = pytest.mark.filterwarnings("ignore:This look has", "ignore:With so few events")
EXPONENTIAL = oj.families.exponential
KNOWN = EXPONENTIAL.at(rate=0.7)
COMPETING = oj.competing_risks(KNOWN, EXPONENTIAL.at(rate=0.4))
PLANNED = {"hazard_ratio": 0.6, "accrual": 2, "follow_up": 1}
LESS = {"alpha": 0.025, "alternative": "less"}


@oj.method
def log_rank(time, event, curve):
    cumulative = curve.cumulative_hazard(time)
    return event - cumulative, (event + cumulative) / 2


@oj.method
def early(time, event, curve):
    survival = curve.survival(time)
    return event * survival - (1 - survival), (1 - survival**2) / 2


@functools.cache
def fitted():
    death = KNOWN.sample(300, seed=1)
    return oj.fit(EXPONENTIAL, death.clip(max=4), death < 4)


def draw_cuts(plan, ratio, shape=(), seed=0):
    """For each look, the time and the event of every patient. One yet to enter has the time 0."""
    random, shape = np.random.default_rng(seed), (*shape, plan.n_trial)
    entry, death = random.uniform(0, 2, shape), random.exponential(1 / 0.7 / ratio, shape)
    followed = [(calendar - entry).clip(min=0) for calendar in plan.times]
    return [(np.minimum(death, limit), death <= limit) for limit in followed]


def enrolled(time, *others):
    return [column[time > 0] for column in (time, *others)]


@pytest.mark.parametrize(
    ("options", "tolerance"),
    [
        ({}, 1e-5),
        ({"n_control": 150, "null_ratio": 1.1, "dropout": 0.2}, 2e-3),
        ({"n_control": 300, "between_study_sd": 0.1}, 4e-3),
    ],
)
def test_the_papers_test_as_a_users_function_has_its_power(options, tolerance):
    users, built_in = (
        oj.power(KNOWN, n_trial=80, method=method, **PLANNED, **options)
        for method in (log_rank, "asymptotic")
    )
    assert (users.power, users.uncorrected_alpha) == pytest.approx(
        (built_in.power, built_in.uncorrected_alpha), abs=tolerance
    )


@pytest.mark.parametrize("events", [None, [25, 55]])
def test_the_papers_test_as_a_users_function_has_its_looks(events, tmp_path):
    options = {"looks": 2, "spending": "pocock", "events": events, "null_ratio": 1.1, **PLANNED}
    options |= {} if events else {"n_trial": 90}
    plans = [oj.sequential(fitted(), method=m, **options) for m in (log_rank, "asymptotic")]
    users, built_in = plans
    assert users.efficacy_bounds == pytest.approx(built_in.efficacy_bounds, abs=1e-4)
    assert users.power == pytest.approx(built_in.power, abs=0.003)

    cuts = [enrolled(*cut) for cut in draw_cuts(users, 1.0, seed=1)]
    first, right = (plan.look(fitted(), *cuts[0]) for plan in plans)
    assert first.repeated_confidence_interval() == pytest.approx(
        right.repeated_confidence_interval(), rel=1e-3
    )
    for ratio in (0.6, 0.8, 1):
        assert first.conditional_power(ratio) == pytest.approx(
            right.conditional_power(ratio), abs=0.035
        )
    first.save(path := tmp_path / "look.json")
    last = oj.load_design(path, method=log_rank).look(fitted(), *cuts[1])
    right = built_in.look(fitted(), *cuts[1], after=right)
    assert last.statistic == pytest.approx(right.statistic)
    # The looks share the function's own variance, and the error of a rate from so many events.
    observed = np.array([right.previous.observed, right.observed])
    expected = 1.1 * np.array([right.previous.expected, right.expected])
    variance = (observed + expected) / 2
    covariance = np.minimum.outer(variance, variance)
    covariance += np.outer(expected, expected) / np.sum(KNOWN.sample(300, seed=1) < 4)
    assert last.correlation == pytest.approx(
        covariance[0, 1] / np.sqrt(covariance.diagonal().prod())
    )
    assert (last.hazard_ratio, *last.confidence_interval()) == pytest.approx(
        (right.hazard_ratio, *right.confidence_interval()), rel=0.02
    )
    for method, message in ((None, "your own method log_rank"), (early, "gives other values")):
        with pytest.raises(oj.InputError, match=message):
            oj.load_design(path, method=method)


@pytest.mark.parametrize(("ratio", "suffix"), [(1, ""), (0.6, "_with_effect")])
def test_a_weighted_test_has_the_chances_of_plain_trials(ratio, suffix):
    plan = oj.sequential(KNOWN, method=early, looks=2, spending="pocock", **PLANNED)
    z = []
    for time, event in draw_cuts(plan, ratio, (40_000,)):
        survival = np.exp(-0.7 * time)
        psi, variance = event * survival - (1 - survival), (1 - survival**2) / 2
        z.append(psi.sum(axis=1) / np.sqrt(variance.sum(axis=1)))
    crossed = np.logical_or.accumulate(np.transpose(z) <= plan.efficacy_bounds, axis=1).mean(axis=0)
    planned = np.cumsum(getattr(plan, f"efficacy_stops{suffix}"))
    assert planned == pytest.approx(crossed, abs=0.012 if suffix else 0.0025)


@pytest.mark.parametrize("method", ["default", "cox", log_rank])
def test_with_nothing_left_to_come_conditional_power_is_all_or_nothing(method):
    plan = oj.sequential(fitted(), looks=2, n_trial=90, method=method, **PLANNED)
    time, event = enrolled(*draw_cuts(plan, 1.5)[0])
    look = plan.look(fitted(), time, event, to_enter=0, followed=np.zeros(len(time)))
    assert look.statistic > 0 and look.conditional_power(0.5) == pytest.approx(0, abs=1e-6)


def test_a_function_that_is_no_test_of_a_benefit_is_refused():
    def ignores_censoring(time, event, curve):
        return curve.survival(time) - 0.5

    def reversed_sign(time, event, curve):
        return curve.cumulative_hazard(time) - event

    for function, message in [
        (oj.method(ignores_censoring), "under this trial's censoring, and not 0"),
        (oj.method(reversed_sign), "Reverse its sign"),
        (reversed_sign, "@oj.method"),
    ]:
        with pytest.raises(oj.InputError, match=message):
            oj.sample_size(KNOWN, method=function, **PLANNED)


def test_survival_against_a_known_curve_is_near_the_binomial_mid_p_test():
    time = np.append(np.linspace(0.1, 0.9, 19), np.full(41, 1.5))
    result = oj.oslr_test(KNOWN, time, time < 1, method="survival", t_max=1, alternative="less")
    deaths = stats.binom(60, 1 - math.exp(-0.7))
    mid_p = deaths.cdf(18) + deaths.pmf(19) / 2
    assert result.statistic == pytest.approx(stats.norm.ppf(mid_p), abs=0.04)
    assert result.hazard_ratio == pytest.approx(-math.log(41 / 60) / 0.7)


def test_survival_against_a_fit_is_the_test_of_its_figure_as_if_published():
    rate, events = fitted().params["rate"], np.sum(KNOWN.sample(300, seed=1) < 4)
    survival = math.exp(-rate)
    size = survival * (1 - survival) / ((survival * rate) ** 2 / events)
    trial = KNOWN.sample(70, seed=5) * 1.5
    dead, n = np.array([np.sum(trial <= 1), size * (1 - survival)]), np.array([70, size])

    def loglik(share):
        return np.sum(dead * np.log(share) + (n - dead) * np.log(1 - share))

    root = -math.sqrt(2 * (loglik(dead / n) - loglik(dead.sum() / n.sum())))
    result = oj.oslr_test(fitted(), trial.clip(max=2), trial < 2, method="survival", t_max=1)
    # At a survival near a half, the correction for skewness is next to nothing.
    assert result.statistic == pytest.approx(root, abs=0.01)
    with pytest.raises(oj.InputError, match="ends before the milestone"):
        oj.oslr_test(fitted(), trial.clip(max=2), trial < 2, method="survival", t_max=3)


def test_survival_is_standardised_to_the_trials_covariates():
    result = oj.oslr_test(adjusted(), *columns(TRIAL), data=TRIAL, method="survival", t_max=1)
    assert result.expected == pytest.approx(np.sum(1 - adjusted().survival(1, data=TRIAL)))


@pytest.mark.parametrize("n_control", [None, 200])
def test_the_size_for_survival_is_that_of_two_proportions(n_control):
    options = {"method": "survival", "t_max": 1, "n_control": n_control, **PLANNED, **LESS}
    design = oj.sample_size(KNOWN, **options | {"accrual": 0, "follow_up": 30})
    survival = math.exp(-0.7)
    # Cohen's arcsine formula. The exponential's estimate has the relative variance 1 / n.
    of_controls = 0.7**2 * survival / (1 - survival) / n_control if n_control else 0
    effect = 2 * (math.asin(survival**0.3) - math.asin(survival**0.5))
    needed = 1 / ((effect / (stats.norm.ppf(0.975) + stats.norm.ppf(0.8))) ** 2 - of_controls)
    assert design.n_trial == pytest.approx(needed, abs=2)


@pytest.mark.optimised
@pytest.mark.thorough
def test_survival_with_covariates_and_censoring_has_its_simulated_power():
    options = {"method": "survival", "t_max": 1.5, "data": TRIAL, **PLANNED, **LESS}
    design = oj.sample_size(adjusted(), **options)
    simulated = design.simulate(runs=3000).iloc[0]
    assert simulated["power"] == pytest.approx(design.power, abs=0.025)
    assert simulated["level"] < 0.032


@pytest.mark.parametrize("method", ["default", "cox", log_rank])
def test_a_constant_competing_hazard_is_planned_as_drop_out_would_be(method):
    options = {"n_trial": 90, "n_control": 200, "method": method, **PLANNED}
    competing, lost = oj.power(COMPETING, **options), oj.power(KNOWN, dropout=0.4, **options)
    assert (competing.events, competing.power) == pytest.approx((lost.events, lost.power), rel=1e-5)


@pytest.mark.parametrize("method", ["default", "cox"])
def test_a_trial_with_a_competing_event_has_looks(method, tmp_path):
    random = np.random.default_rng(2)

    def draw(n, limit):
        relapse, death = random.exponential(1 / 0.7, n), random.exponential(1 / 0.4, n)
        time = np.minimum(np.minimum(relapse, death), limit)
        return time, time == relapse, time == death

    time, event, competing = draw(400, 4)
    fit = oj.fit(EXPONENTIAL, time, event, competing=competing)
    plan = oj.sequential(fit, looks=2, method=method, **PLANNED)
    rate = 0.6 * fit.params["rate"]
    leaving = rate + fit.causes[1].params["rate"]
    share = rate / leaving * (1 - (math.exp(-leaving) - math.exp(-3 * leaving)) / (2 * leaving))
    assert plan.events_with_effect[-1] == pytest.approx(plan.n_trial * share, rel=0.03)

    time, event, competing = draw(70, 0.8)
    plan.save(path := tmp_path / "plan.json")
    look = oj.load_design(path).look(fit, time, event, competing=competing)
    alone = oj.oslr_test(fit, time, event, competing=competing, method=method)
    assert look.statistic == pytest.approx(alone.statistic)
    assert (
        f"{np.sum(~event & ~competing)} patients still followed" in look.conditional_power_assumes
    )


def test_the_gray_test_has_the_power_of_plain_trials():
    # With no censoring before the end, E is Σ Γ(T*), where T* is the end after a competing event.
    design = oj.power(
        COMPETING, n_trial=90, hazard_ratio=0.6, accrual=0, follow_up=2, method="gray", **LESS
    )
    random = np.random.default_rng(3)
    relapse, death = (random.exponential(1 / rate, (20_000, 90)) for rate in (0.42, 0.4))
    has_event = (relapse < death) & (relapse < 2)
    incidence = 0.7 / 1.1 * -np.expm1(-1.1 * np.where(has_event, relapse, 2))
    observed, expected = has_event.sum(axis=1), -np.log1p(-incidence).sum(axis=1)
    deviance = 2 * (observed * np.log(observed / expected) - observed + expected)
    z = np.sign(observed - expected) * np.sqrt(deviance)
    assert design.events == pytest.approx(observed.mean(), rel=0.003)
    assert design.power == pytest.approx(np.mean(z <= stats.norm.ppf(0.025)), abs=0.012)


@pytest.mark.parametrize(
    ("design", "curve", "options", "message"),
    [
        (oj.sample_size, KNOWN, {"method": "survival"}, "needs t_max"),
        (oj.sample_size, KNOWN, {"t_max": 1}, "use max_follow_up="),
        (oj.sample_size, KNOWN, {"method": "survival", "t_max": 4}, "tested at 4"),
        (oj.sequential, KNOWN, {"method": "survival"}, "takes no looks"),
        (oj.sample_size, COMPETING, {"method": "survival", "t_max": 1}, "if an event competes"),
        (oj.sample_size, KNOWN, {"method": "gray"}, "competing"),
        (oj.two_stage, COMPETING, {"method": "gray"}, "takes no looks"),
        (oj.sample_size, COMPETING, {"method": "gray", "null_ratio": 1.2}, "no null_ratio"),
    ],
)
def test_refusals(design, curve, options, message):
    with pytest.raises(oj.InputError, match=message):
        design(curve, **PLANNED | options)
