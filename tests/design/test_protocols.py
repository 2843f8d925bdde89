"""Looks as protocols write them: at counts of events, with listed spending, or for futility only.

The values from rpact are those of version 4.4, at the information rates 0.3, 0.7 and 1.
"""

import functools
import math
import re

import numpy as np
import pytest
from plain_cox import cox_z, seen_at
from scipy import stats
from scipy.optimize import brentq
from support import ROOT

import oslrjax as oj

pytestmark = pytest.mark.filterwarnings("ignore:This look has")
RATE = 0.7
KNOWN = oj.families.exponential.at(rate=RATE)
BY_EVENTS = {"events": [30, 70, 100], "n_trial": 140, "accrual": 2, "hazard_ratio": 0.75}
BY_DATES = {"looks": [0.3, 0.7, 1], "n_trial": 140, "accrual": 2, "follow_up": 1}


@functools.cache
def event_driven():
    return oj.sequential(KNOWN, spending="pocock", **BY_EVENTS)


def draw_trials(plan, ratio, shape, seed):
    """Times of entry, and of death since then."""
    random, shape = np.random.default_rng(seed), (*shape, plan.n_trial)
    return random.uniform(0, plan.accrual, shape), random.exponential(1 / RATE / ratio, shape)


def cut_at_event(count, entry, death):
    calendar = np.sort(entry + death)[count - 1]
    enrolled = entry < calendar
    return np.minimum(death, calendar - entry)[enrolled], (entry + death <= calendar)[enrolled]


@pytest.mark.parametrize("timing", [BY_EVENTS, BY_DATES], ids=["events", "dates"])
@pytest.mark.parametrize(
    ("spending", "futility", "efficacy_bounds", "futility_bounds", "inflation"),
    [
        (
            [0.001, 0.008, 0.025],
            [0.02, 0.08, 0.2],
            [3.090232, 2.438202, 2.009869],
            [-0.47637, 0.942321],
            1.05668,
        ),
        ("none", True, [math.inf, math.inf, 1.959964], [-0.45934, 1.2822], 1.099743),
        ([0, 0.01, 0.025], None, [math.inf, 2.326348, 2.02865], [math.nan] * 2, 1.026421),
        ("obrien_fleming", "pocock", [3.928573, 2.438742, 2.000009], [0.331273, 1.428594], 1.24981),
    ],
)
def test_with_a_known_curve_the_bounds_are_rpacts(
    timing, spending, futility, efficacy_bounds, futility_bounds, inflation
):
    options = {"hazard_ratio": 0.75, "spending": spending, "futility": futility}
    plan = oj.sequential(KNOWN, **timing | options)
    assert plan.fractions == pytest.approx([0.3, 0.7, 1], abs=1e-5)
    assert np.negative(plan.efficacy_bounds) == pytest.approx(efficacy_bounds, abs=1e-4)
    assert np.negative(plan.futility_bounds[:2]) == pytest.approx(
        futility_bounds, abs=2e-4, nan_ok=True
    )
    assert plan.inflation == pytest.approx(inflation, abs=2e-4)


@pytest.mark.parametrize(("ratio", "suffix"), [(1, ""), (0.75, "_with_effect")])
def test_at_counts_of_events_the_chances_are_those_of_gamma_increments(ratio, suffix):
    # At the d-th event of a known curve, E is Gamma(d) / ratio, whatever the censoring.
    plan = oj.sequential(KNOWN, spending="pocock", method="signed_root", **BY_EVENTS)
    counts = np.array(plan.event_counts)
    steps = np.random.default_rng(0).gamma(np.diff(counts, prepend=0), size=(400_000, 3))
    expected = steps.cumsum(axis=1) / ratio
    deviance = 2 * (counts * np.log(counts / expected) - counts + expected)
    z = np.sign(counts - expected) * np.sqrt(deviance)
    crossed = np.logical_or.accumulate(z <= plan.efficacy_bounds, axis=1).mean(axis=0)
    planned = np.cumsum(getattr(plan, f"efficacy_stops{suffix}"))
    assert planned == pytest.approx(crossed, abs=0.004 if suffix else 0.0007)

    def events_by(calendar):
        """Of exponential times after uniform entry."""
        rate, entered = RATE * ratio, min(calendar, 2)
        return 70 * (
            entered - (np.exp(-rate * (calendar - entered)) - np.exp(-rate * calendar)) / rate
        )

    times = [brentq(lambda t, count=count: events_by(t) - count, 0, 9) for count in counts]
    assert getattr(plan, f"times{suffix}") == pytest.approx(times, rel=1e-4)
    assert plan.accrual + plan.follow_up == pytest.approx(plan.times_with_effect[-1])


def test_the_counts_or_the_patients_are_solved_for():
    setting = {"hazard_ratio": 0.7, "accrual_rate": 50, "follow_up": 1}
    plan = oj.sequential(KNOWN, looks=[0.5, 1], events=True, **setting)
    smaller = oj.sequential(KNOWN, looks=[0.5, 1], events=True, n_trial=plan.n_trial - 1, **setting)
    assert smaller.power < 0.8 <= plan.power
    assert plan.event_counts[0] == round(plan.event_counts[1] / 2)
    listed = oj.sequential(KNOWN, events=plan.event_counts, **setting)
    assert (listed.n_trial, listed.power) == (plan.n_trial, pytest.approx(plan.power))


@pytest.mark.optimised
@pytest.mark.thorough
def test_a_simulation_waits_for_the_events():
    plan = event_driven()
    null, effect = plan.simulate(runs=10_000).itertuples()
    assert 0.017 < null.rate < 0.027 and effect.rate == pytest.approx(plan.power, abs=0.015)
    assert (null.mean_duration, effect.mean_duration) == pytest.approx(
        (plan.expected_duration, plan.expected_duration_with_effect), rel=0.02
    )


def test_at_a_count_of_events_the_cox_test_has_the_power_of_plain_trials():
    options = {"events": [36], "n_trial": 60, "n_control": 250, "accrual": 2, "method": "cox"}
    plan, random = oj.sequential(KNOWN, hazard_ratio=0.6, **options), np.random.default_rng(1)
    entry, death = draw_trials(plan, 0.6, (4000,), seed=2)
    calendar = np.sort(entry + death)[:, [35]] + 1e-9
    controls = random.uniform(0, 2, (4000, 250)), random.exponential(1 / RATE, (4000, 250))
    z, _ = cox_z(seen_at(2 + plan.follow_up, *controls), seen_at(calendar, entry, death))
    assert plan.power == pytest.approx(np.mean(z <= stats.norm.ppf(0.025)), abs=0.022)


@pytest.mark.parametrize("ratio", [0.65, 0.85])
def test_conditional_power_waits_for_the_last_count(ratio):
    plan = oj.sequential(
        KNOWN, **BY_EVENTS | {"events": [40, 100], "spending": "none"}, futility=-8
    )
    trial = draw_trials(plan, 0.8, (), seed=3)
    look = plan.look(KNOWN, *cut_at_event(40, *trial))
    assert "60 more events" in look.conditional_power_assumes

    def final_z(expected):
        time = np.full(100, expected / RATE / 100)
        return oj.oslr_test(KNOWN, time, np.ones(100)).statistic

    needed = brentq(lambda expected: final_z(expected) - stats.norm.ppf(0.025), 100, 200)
    exact = stats.gamma.sf((needed - look.expected) * ratio, 60)
    assert look.conditional_power(ratio) == pytest.approx(exact, abs=0.025)


def test_a_look_far_from_its_count_is_warned_of():
    trial = draw_trials(event_driven(), 0.8, (), seed=3)
    with pytest.warns(oj.OslrWarning, match="has 15 events, for 30 planned.*less power"):
        event_driven().look(KNOWN, *cut_at_event(15, *trial))
    look = event_driven().look(KNOWN, *cut_at_event(31, *trial))
    assert not any(note.is_warning for note in look.notes)


def test_with_many_events_the_repeated_intervals_are_rpacts():
    sizes = {"events": [3000, 7000, 10_000], "n_trial": 12_000, "accrual": 0}
    plan, look = oj.sequential(KNOWN, hazard_ratio=0.97, **sizes), None
    # rpact's, for Z = −1.5 and −2 at the information 3,000 and 7,000.
    for events, z, limits in ((3000, -1.5, (0.905642, 1.045337)), (7000, -2, (0.94833, 1.005258))):
        exposure = events * math.exp(-z / math.sqrt(events)) / RATE
        # The first events come at once, and all other patients have one time.
        time = np.append(np.full(3000, 1e-9), np.full(9000, exposure / 9000))
        has_event = np.arange(12_000) < events
        look = plan.look(KNOWN, time, has_event, after=look)
        assert look.repeated_confidence_interval() == pytest.approx(limits, rel=1.5e-3)


@pytest.mark.parametrize("method", ["default", "asymptotic", "cox"])
def test_the_repeated_interval_has_the_ratios_that_do_not_cross_the_bound(method, tmp_path):
    death = KNOWN.sample(400, seed=1)
    fit = oj.fit(KNOWN.family, death.clip(max=4), death < 4)
    plan = oj.sequential(fit, hazard_ratio=0.7, spending="pocock", method=method, **BY_DATES)
    cut = cut_at_event(25, *draw_trials(plan, 0.8, (), seed=2))
    look = plan.look(fit, *cut)
    low, high = look.repeated_confidence_interval()
    z = [oj.oslr_test(fit, *cut, method=method, null_ratio=r).statistic for r in (high, low)]
    assert z == pytest.approx([look.efficacy_bound, -look.efficacy_bound], abs=2e-3)
    assert look.decision == "continue" and math.isnan(look.confidence_interval().low)
    look.save(tmp_path / "look.json")
    (loaded,) = oj.load_design(tmp_path / "look.json").history
    assert loaded.repeated_confidence_interval() == pytest.approx((low, high))


def test_a_trial_that_stops_only_for_futility_ends_with_the_ordinary_test():
    plan = oj.sequential(KNOWN, spending="none", futility=True, **BY_EVENTS)
    trial = draw_trials(plan, 0.3, (), seed=0)
    first = plan.look(KNOWN, *cut_at_event(30, *trial))
    assert (first.decision, first.repeated_confidence_interval()) == ("continue", (0, math.inf))
    last = plan.look(KNOWN, *cut_at_event(100, *trial), after=first, final=True)
    alone = oj.oslr_test(KNOWN, *cut_at_event(100, *trial))
    assert last.pvalue == pytest.approx(alone.pvalue / 2, rel=1e-6)
    assert last.confidence_interval() == pytest.approx(alone.confidence_interval(), rel=1e-5)


@pytest.mark.parametrize("is_saved", [False, True])
def test_a_withdrawn_patient_does_not_block_a_later_look(is_saved, tmp_path):
    plan = oj.sequential(KNOWN, hazard_ratio=0.7, **BY_DATES)
    entry, death = draw_trials(plan, 1, (), seed=4)

    def cut_at(calendar):
        return np.minimum(death, calendar - entry), death <= calendar - entry

    first = plan.look(KNOWN, *cut_at(2.9))
    if is_saved:
        first.save(tmp_path / "look.json")
        (first,) = oj.load_design(tmp_path / "look.json").history
    # The one who leaves had more follow-up than all the others have gained since.
    time, event = cut_at(2.91)
    kept = time < time.max()
    for final in (False, True):
        with pytest.warns(oj.OslrWarning, match="1 of the earlier look's 140 patients"):
            later = plan.look(KNOWN, time[kept], event[kept], after=first, final=final)
        assert later.expected < first.expected and later.correlation == pytest.approx(139 / 140)

    # A whole site may have to go, but that is more often the wrong file.
    time, event = (column[40:] for column in cut_at(3.5))
    with pytest.raises(oj.InputError, match=r"100 for 140.*confirm='withdrawn_patients'"):
        plan.look(KNOWN, time, event, after=first)
    with pytest.warns(oj.OslrWarning, match=r"100 for 140.*confirmed"):
        assert plan.look(KNOWN, time, event, after=first, confirm="withdrawn_patients").n == 100


def test_the_frozen_sample_goes_on_as_a_fresh_design_does():
    plan = oj.load_design(ROOT / "tests" / "samples" / "design-v5.json")
    rule = {"spending": [0.001, 0.008, 0.025], "futility": [0.02, 0.08, 0.2]}
    fresh = oj.sequential(
        KNOWN, events=[30, 60, 90], n_trial=120, accrual=2, hazard_ratio=0.7, **rule
    )
    assert repr(plan) == repr(fresh) and plan.spending == (0.001, 0.008, 0.025)
    trial = np.linspace(0, 2, 120), np.random.default_rng(0).exponential(1 / RATE / 0.8, 120)
    first = fresh.look(KNOWN, *cut_at_event(30, *trial))
    assert plan.history[0].conditional_power(0.7) == pytest.approx(first.conditional_power(0.7))
    later = cut_at_event(60, *trial)
    assert plan.look(KNOWN, *later).efficacy_bound == pytest.approx(
        fresh.look(KNOWN, *later, after=first).efficacy_bound
    )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"events": [30, 30, 100]}, "whole numbers that rise"),
        ({"events": [0.3, 0.7, 1]}, "whole numbers that rise"),
        ({"events": [30, 140]}, "140 events among 140 patients"),
        ({"events": [30, 130], "dropout": 0.2}, "However long they are followed"),
        ({"events": [10, 20]}, "before all 140 patients have entered"),
        ({"follow_up": 1}, "Leave out one of them"),
        ({"looks": [0.3, 0.7, 1]}, "lists the looks already"),
        ({"spending": [0.01, 0.025]}, "each of the 3 looks"),
        ({"spending": [0.005, 0.01, 0.01]}, "ends in 0.025"),
        ({"spending": [0.01, 0.025, 0.025]}, "nothing for the last look"),
        ({"futility": [0.1, 0.05, 0.2]}, "never falls"),
        ({"spending": "none"}, "only for futility. Give futility="),
    ],
)
def test_refusals(changes, message):
    with pytest.raises(oj.InputError, match=message):
        oj.sequential(KNOWN, **BY_EVENTS | changes)


@pytest.mark.thorough
def test_a_design_has_a_report_with_a_column_for_each_look(tmp_path):
    plan, path = event_driven(), tmp_path / "design.html"
    oj.report(plan, path, title="A <b> trial")
    page = path.read_text(encoding="utf-8")
    row = re.search(r"Efficacy if Z is at most</th>(.*)</tr>", page)[1]
    assert re.findall(r"<td>(.*?)</td>", row) == [f"{z:.3f}" for z in plan.efficacy_bounds]
    assert "Look 3</th>" in page and "A &lt;b&gt; trial" in page and "until 100 events" in page
    assert f"power of {plan.power:.1%}" in page
    with pytest.raises(oj.InputError, match="alpha= does not go with a design"):
        oj.report(plan, path, alpha=0.05)
    single = oj.sample_size(KNOWN, hazard_ratio=0.6, accrual=2, follow_up=1)
    oj.report(single, path)
    assert f"With {single.n_trial} patients" in path.read_text(encoding="utf-8")
