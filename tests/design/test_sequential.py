"""Plans with several looks: their bounds against rpact, and their figures against simulation."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import norm
from support import shared_table

import oslrjax as oj
from oslrjax._design.boundaries import spend, spending_bounds
from oslrjax._design.simulated_trials import simulate_looks
from oslrjax._runtime.context import in_float64

KNOWN = oj.families.exponential.at(rate=0.7)
SETTING = {"hazard_ratio": 0.7, "accrual": 2, "follow_up": 1}
SPENDING = {"obrien_fleming": "obrien_fleming", "pocock": "pocock", "hwang_shih_decani": -4}


def rpact(case, spending):
    table = shared_table("expected/spending.csv")
    return table[(table["case"] == case) & (table["spending"] == spending)]


@pytest.mark.parametrize(
    ("case", "spending"),
    [(case, name) for case in ("three_looks", "four_looks") for name in SPENDING]
    + [("nonbinding_futility", "obrien_fleming")],
)
def test_with_a_known_curve_the_plan_is_rpacts(case, spending):
    right = rpact(case, spending)
    options = {"spending": SPENDING[spending], "futility": "futility" in case, "n_trial": 100}
    plan = oj.sequential(KNOWN, looks=right["information_over_planned"], **options, **SETTING)
    assert plan.alpha_spent == pytest.approx(right["cumulative_alpha"].tolist(), rel=1e-7)
    assert plan.efficacy_bounds == pytest.approx((-right["critical_value"]).tolist(), abs=1e-4)
    futility = (-right["futility_bound"]).tolist()[:-1]
    assert plan.futility_bounds[:-1] == pytest.approx(futility, abs=1e-4, nan_ok=True)
    assert plan.inflation == pytest.approx(right["inflation_factor"].iloc[0], abs=1e-4)
    assert np.divide(plan.events, plan.events[-1]) == pytest.approx(plan.fractions, abs=1e-5)


@pytest.mark.parametrize("case", ["over_run", "under_run"])
@pytest.mark.parametrize("spending", SPENDING)
def test_a_trial_that_ends_off_its_plan_has_rpacts_bounds(case, spending):
    right, look = rpact(case, spending), None
    plan = oj.sequential(KNOWN, spending=SPENDING[spending], n_trial=100, **SETTING)
    for row in right.itertuples():
        time = np.full(100, row.information_over_planned * plan.information / 70)
        # The events come soon after entry, so that no look stops.
        look = plan.look(KNOWN, np.append(np.full(60, 1e-9), time), np.arange(160) < 60, after=look)
        assert look.information == pytest.approx(row.information_over_planned)
        assert look.efficacy_bound == pytest.approx(-row.critical_value, abs=1e-4)


@settings(max_examples=5, deadline=None)
@given(
    st.lists(st.integers(1, 99), max_size=5, unique=True),
    st.sampled_from(["obrien_fleming", "pocock", -8.0, 0.0, 3.0]),
    st.floats(0, 2),
)
def test_bounds_spend_their_level_whatever_the_looks_share(percents, spending, shared):
    t = np.append(np.sort(percents) / 100, 1)
    random, spent = np.random.default_rng(0), spend(spending, 0.1, t)
    # Independent increments, and one error in all that does not grow as they do.
    steps = random.standard_normal((200_000, len(t))) * np.sqrt(np.diff(t, prepend=0))
    sums = steps.cumsum(axis=1) + shared * t**2 * random.standard_normal((200_000, 1))
    covariance = np.minimum.outer(t, t) + shared**2 * np.outer(t**2, t**2)
    sd = np.sqrt(covariance.diagonal())
    bounds = spending_bounds(spent, covariance / np.outer(sd, sd))
    crossed = np.logical_or.accumulate(sums / sd <= bounds, axis=1).mean(axis=0)
    assert (np.abs(crossed - spent) < 4 * np.sqrt(spent / 200_000) + 1e-5).all()
    assert bounds == spending_bounds(spent, covariance / np.outer(sd, sd))


def plain_trials(plan, ratio, controls, runs=20_000):
    """Where each trial stops and whether for efficacy, with exponential fits in NumPy alone."""
    random, size = np.random.default_rng(2), (runs, plan.n_trial)
    death = random.exponential(1 / 0.7, (runs, controls))
    end = random.uniform(plan.follow_up, plan.accrual + plan.follow_up, death.shape)
    m, exposure = (death < end).sum(1), np.minimum(death, end).sum(1)
    entry, death = random.uniform(0, plan.accrual, size), random.exponential(1 / 0.7 / ratio, size)

    def signed_root(calendar):
        followed = (calendar - entry).clip(min=0)
        events, time = (death < followed).sum(1), np.minimum(death, followed).sum(1)
        parts = (events, time), (m, exposure), (events + m, time + exposure)
        a, b, pooled = (d * np.log(np.maximum(d, 1) / t) for d, t in parts)
        return np.sign(events / time - m / exposure) * np.sqrt(2 * np.abs(a + b - pooled))

    z = np.transpose([signed_root(calendar) for calendar in plan.times])
    efficacy = z <= plan.efficacy_bounds
    stop = (efficacy | (z >= plan.futility_bounds) | np.equal(plan.fractions, 1)).argmax(axis=1)
    sizes = (entry < np.take(plan.times, stop)[:, None]).sum(1)
    return stop, efficacy[np.arange(runs), stop], sizes


@pytest.fixture(scope="module")
def plan():
    options = {"looks": [0.3, 0.5, 0.75, 1], "spending": "pocock", "futility": -2}
    return oj.sequential(
        KNOWN, n_control=150, method="signed_root", **options, **SETTING | {"hazard_ratio": 0.6}
    )


@pytest.mark.parametrize(("ratio", "name"), [(1, ""), (0.6, "_with_effect")])
def test_the_chances_sizes_and_durations_are_those_of_plain_trials(plan, ratio, name):
    stop, efficacy, sizes = plain_trials(plan, ratio, 150)
    stops = [np.bincount(stop[own], minlength=4) / len(stop) for own in (efficacy, ~efficacy)]
    tolerance = 0.012 if name else 0.002
    assert getattr(plan, f"efficacy_stops{name}") == pytest.approx(stops[0], abs=tolerance)
    assert getattr(plan, f"futility_stops{name}")[:-1] == pytest.approx(stops[1][:-1], abs=0.012)
    assert getattr(plan, f"expected_n{name}") == pytest.approx(sizes.mean(), rel=0.01)
    duration = np.take(plan.times, stop).mean()
    assert getattr(plan, f"expected_duration{name}") == pytest.approx(duration, rel=0.01)


def test_the_size_is_the_least_and_the_same_each_time():
    options = {"looks": 3, "n_control": 200, **SETTING}
    plan = oj.sequential(KNOWN, **options)
    assert repr(plan) == repr(oj.sequential(KNOWN, **options))
    smaller = oj.sequential(KNOWN, n_trial=plan.n_trial - 1, **options)
    assert smaller.power < 0.8 <= plan.power < plan.ceiling < 1
    assert plan.n_single_stage < plan.n_trial


@pytest.mark.filterwarnings("ignore:With so few events")
@pytest.mark.parametrize("method", ["default", "asymptotic", "cox"])
def test_one_look_is_a_single_stage(method):
    options = {"n_control": 200, "method": method, **SETTING}
    plan = oj.sequential(KNOWN, looks=1, **options)
    single = oj.sample_size(KNOWN, alpha=0.025, alternative="less", **options)
    assert plan.efficacy_bounds == pytest.approx([norm.ppf(0.025)])
    assert (plan.n_trial, plan.power) == pytest.approx((single.n_trial, single.power))


@pytest.mark.optimised
@pytest.mark.thorough
def test_a_simulation_gives_each_run_its_own_bounds(plan):
    schedule, null = plan.boundaries, plan._plan.null
    looks = in_float64(simulate_looks)(null, plan.times, runs=4000, seed=0)
    found = schedule.recompute_for_runs(looks.correlation)[:25]
    exact = [schedule.recompute([1, 2, 3, 4], [], own) for own in looks.correlation[:25]]
    assert np.abs(found - exact).max() < 0.01 < np.ptp(exact, axis=0).max()
    assert np.abs(found - exact).mean() < 0.002


@pytest.mark.optimised
@pytest.mark.thorough
@pytest.mark.parametrize(
    "changes",
    [
        {"n_control": 150, "method": "calibrated", "spending": "pocock", "null_ratio": 1.1},
        {
            "hazard_ratio": [(0, 1), (0.3, 0.5)],
            "dropout": 0.2,
            "max_follow_up": 2,
            "futility": True,
        },
        {"between_study_sd": 0.08, "w": 0.5, "accrual_pattern": [(0, 1), (1, 3)], "futility": 1},
    ],
)
def test_simulation_gives_the_plans_figures(changes):
    plan = oj.sequential(KNOWN, **SETTING | changes)
    null, effect = plan.simulate(runs=20_000).itertuples()
    assert null.rate == pytest.approx(sum(plan.efficacy_stops), abs=0.003)
    assert effect.rate == pytest.approx(plan.power, abs=0.012)
    assert (null.mean_n, effect.mean_duration) == pytest.approx(
        (plan.expected_n, plan.expected_duration_with_effect), rel=0.01
    )
    # The looks cost no more information than they would if Z were normal.
    single = oj.sequential(KNOWN, looks=1, **SETTING | changes)
    assert plan.information < 1.08 * plan.inflation * single.information


@pytest.mark.filterwarnings("ignore:.*so the approximation is rough")
def test_too_few_events_for_a_named_statistic_are_a_warning():
    named = SETTING | {"method": "signed_root"}
    with pytest.warns(oj.OslrWarning, match="first look expects only"):
        oj.sequential(KNOWN, looks=5, spending="pocock", **named | {"hazard_ratio": 0.4})
    with pytest.warns(oj.OslrWarning, match=r"worth only 2\d\.\d events, which are too few"):
        oj.sequential(KNOWN, n_control=35, n_trial=60, **named)
    with pytest.warns(oj.OslrWarning, match=r"type I error rate is about 0\.01"):
        oj.sequential(KNOWN, w=0.5, n_control=50, **SETTING | {"hazard_ratio": 0.52})


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"looks": 11}, "from 1 to 10"),
        ({"looks": [0.5, 0.9]}, "end in 1"),
        ({"looks": [0.6, 0.4, 1]}, "rise"),
        ({"looks": [math.nan, 1]}, "rise"),
        ({"spending": "haybittle"}, "spending must be"),
        ({"futility": [0, -1]}, "futility must be"),
        ({"method": "rmst"}, "method must be"),
        ({"method": "calibrated", "w": 0}, "w belongs"),
        ({"n_control": 30}, "ceiling"),
        ({"hazard_ratio": 1.3}, "cannot detect"),
    ],
)
def test_refusals(changes, message):
    with pytest.raises(oj.InputError, match=message):
        oj.sequential(KNOWN, **SETTING | changes)
