"""The conduct of a trial with several looks: bounds, conditional power, results and saving."""

import json
import math
import pickle

import numpy as np
import pytest
from external import TRIAL, adjusted, columns
from matplotlib.figure import Figure
from scipy import stats
from scipy.optimize import brentq
from support import ROOT, shared_cohort, shared_table

import oslrjax as oj
from oslrjax._runtime.context import in_float64

KNOWN = oj.families.exponential.at(rate=0.7)
SETTING = {"hazard_ratio": 0.7, "accrual": 2, "follow_up": 1}
SAMPLE = ROOT / "tests" / "samples" / "design-v3.json"


def cuts(plan, ratio, seed):
    """A simulated trial, as a function of the calendar time."""
    random = np.random.default_rng(seed)
    entry = np.linspace(0, plan.accrual, plan.n_trial)
    death = random.exponential(1 / 0.7 / ratio, plan.n_trial)

    def at(calendar):
        followed = calendar - entry[entry < calendar]
        return np.minimum(death[: len(followed)], followed), death[: len(followed)] <= followed

    return at


def conducted(plan, at, reference=KNOWN):
    looks = [plan.look(reference, *at(plan.times[0]))]
    while looks[-1].decision == "continue":
        looks.append(plan.look(reference, *at(plan.times[len(looks)]), after=looks[-1]))
    return looks


@pytest.fixture(scope="module")
def plan():
    return oj.sequential(KNOWN, looks=4, futility=-4, n_trial=105, **SETTING)


@pytest.mark.parametrize(
    ("spending", "options", "column"),
    [
        ("obrien_fleming", {"method": "signed_root"}, "z_signed_root"),
        ("pocock", {"w": 0.5}, "z_w05"),
        ("pocock", {"w": 0}, "z_w0"),
    ],
)
@pytest.mark.filterwarnings("ignore:With so few events")
def test_the_looks_of_the_colon_trial_are_those_from_r(spending, options, column):
    fit = oj.fit(oj.families.weibull, *shared_cohort("colon/control"))
    (time, event), look = shared_cohort("colon/trial"), None
    planned = {"hazard_ratio": 0.7, "n_trial": 304, "accrual": 912, "follow_up": 1488}
    plan = oj.sequential(fit, looks=[0.25, 0.5, 1], spending=spending, **planned, **options)
    for row in shared_table("expected/looks_example.csv")[:3].itertuples():
        f = row.cut_off - 3 * np.arange(1, 305)
        look = plan.look(fit, np.minimum(time, f)[f > 0], (event * (time <= f))[f > 0], after=look)
        found = look.n, look.expected, look.statistic, -look.efficacy_bound
        right = row.n, row.E, getattr(row, column), getattr(row, f"bound_{spending}")
        assert found == pytest.approx(right, abs=2e-4)
        assert look.information * plan.information == pytest.approx(row.information, abs=1e-3)
        if row.look == 2 and "w" not in options:
            assert look.conditional_power(0.8) == pytest.approx(row.conditional_power, abs=1e-3)


def test_a_skipped_look_and_an_early_end_spend_what_is_due(plan):
    at = cuts(plan, 0.8, 1)
    first = plan.look(KNOWN, *at(plan.times[0]))
    third = plan.look(KNOWN, *at(plan.times[2]), after=first, number=3)
    with pytest.warns(oj.OslrWarning, match="for 100% planned.*less power"):
        last = plan.look(KNOWN, *at(plan.times[1]), after=first, final=True)
    for look, spent in ((third, plan.alpha_spent[2]), (last, 0.025)):
        rho = math.sqrt(first.expected / look.expected)
        law = stats.multivariate_normal(cov=[[1, rho], [rho, 1]])
        assert 1 - law.cdf([-first.efficacy_bound, -look.efficacy_bound]) == pytest.approx(spent)
        assert (look.alpha_spent, look.correlation) == pytest.approx((spent, rho))
    assert (third.stage, last.stage, last.number) == ("interim", "final", 4)
    alone = plan.look(KNOWN, *at(3), final=True)
    assert alone.efficacy_bound == pytest.approx(stats.norm.ppf(0.025))


def test_an_early_or_late_look_spends_as_planned_and_warns(plan):
    at = cuts(plan, 0.8, 1)
    for calendar, words in ((0.6, "less power"), (2.2, "number=")):
        with pytest.warns(oj.OslrWarning, match=f"for 25% planned.*{words}"):
            look = plan.look(KNOWN, *at(calendar))
        assert look.efficacy_bound == plan.efficacy_bounds[0]


def test_what_would_break_the_level_is_refused(plan):
    at, other = cuts(plan, 0.8, 1), oj.sequential(KNOWN, looks=2, **SETTING)
    first, later = plan.look(KNOWN, *at(plan.times[0])), at(plan.times[1])
    stopped = conducted(plan, cuts(plan, 0.4, 0))[-1]
    for arguments, options, message in [
        (at(plan.times[0]), {"after": first}, "no more follow-up"),
        (at(0.9), {"after": first}, "fewer patients"),
        (cuts(plan, 0.8, 2)(plan.times[1]), {"after": first}, "not cuts of one trial"),
        (later, {"after": first, "number": 1}, "from 2 to 4"),
        (later, {"number": 2, "final": True}, "final look is number 4"),
        (later, {"after": other.look(KNOWN, *later)}, "this design's"),
        (at(3), {"after": stopped}, "stopped for efficacy"),
        (at(3), {"after": plan.look(KNOWN, *at(3), final=True)}, "had its final"),
        (at(3), {"final": True, "remaining": 1}, "serve conditional power"),
        (later, {"followed": [1, 0]}, "followed must be"),
    ]:
        with pytest.raises(oj.InputError, match=message):
            plan.look(KNOWN, *arguments, **options)
    with pytest.raises(oj.InputError, match="one reference"):
        plan.look(KNOWN.family.at(rate=0.8), *later, after=first)
    with pytest.raises(oj.InputError, match="not a NelsonAalen"):
        plan.look(oj.nelson_aalen(*later), *later)


def test_futility_does_not_bind(plan):
    at = cuts(plan, 1.5, 0)
    *_, futile = conducted(plan, at)
    assert futile.decision == "futility" and futile.pvalue > 0.5
    assert futile.conditional_power(0.7) < 0.5
    assert plan.look(KNOWN, *at(3), after=futile, final=True).decision == "no efficacy"


@pytest.mark.filterwarnings("ignore:With so few events")
@pytest.mark.parametrize("ratio", [0.6, 0.9])
def test_conditional_power_has_its_closed_form_with_losses_a_cap_and_new_patients(ratio):
    plan = oj.sequential(KNOWN, looks=2, w=0, dropout=0.2, max_follow_up=1.2, **SETTING)
    time, event = cuts(plan, 0.8, 3)(plan.times[0])
    followed = np.arange(len(time)) % 5 > 0
    look = plan.look(KNOWN, time, event, remaining=1.5, to_enter=30, followed=followed)
    going_on = time[followed & ~event & (time < 1.2)]
    spans = np.append(1.2 - going_on, np.minimum(1 + (np.arange(30) + 0.5) / 60, 1.2))
    leaving = 0.7 * ratio + 0.2
    more = 0.7 * np.sum(1 - np.exp(-leaving * spans)) / leaving
    events, expected = look.observed + ratio * more, look.expected + more
    rho = math.sqrt(look.expected / expected)
    law = stats.multivariate_normal(cov=[[1, rho], [rho, 1]])
    bound = brentq(lambda x: law.cdf([-look.efficacy_bound, x]) - 0.975, 1, 3)
    b = brentq(lambda b: (events / b - events) / math.sqrt(events / b) - bound, 0.1, 1)
    right = stats.norm.cdf((b * expected - events) / math.sqrt(ratio * more))
    assert look.conditional_power(ratio) == pytest.approx(right, abs=1e-3)


@pytest.mark.filterwarnings("ignore:This look has")
def test_conditional_power_says_what_it_assumes_or_needs(plan):
    at = cuts(plan, 0.8, 1)
    time, event = at(plan.times[0])
    words = f"{np.sum(~event)} patients still followed, {plan.n_trial - len(time)} yet to enter"
    assert words in repr(plan.look(KNOWN, time, event))
    with pytest.raises(oj.InputError, match="remaining="):
        plan.look(KNOWN, *at(6)).conditional_power(0.7)
    assert 0 <= plan.look(KNOWN, *at(6), remaining=1).conditional_power(0.7) <= 1


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore:This look has")
def test_results_agree_with_the_decision_and_the_p_value_at_the_truth_is_uniform():
    plan = oj.sequential(KNOWN, looks=3, spending="pocock", **SETTING)
    looks = [conducted(plan, cuts(plan, 0.75, seed))[-1] for seed in range(80)]
    for look in looks[:12]:
        low, high = look.confidence_interval()
        assert (look.decision == "efficacy") == (look.pvalue <= 0.025) == (high <= 1)
        assert low < look.hazard_ratio < high
    assert {look.number for look in looks[:12]} == {1, 2, 3}
    at_truth = [in_float64(lambda x=x: x._pvalue_at(math.log(0.75)))() for x in looks]
    assert stats.kstest(at_truth, "uniform").pvalue > 0.01


def test_with_many_events_the_results_are_the_normal_stage_wise_ones():
    plan = oj.sequential(KNOWN, looks=3, spending="pocock", **SETTING | {"hazard_ratio": 0.94})
    looks = next(x for k in range(20) if len(x := conducted(plan, cuts(plan, 0.97, k))) == 3)
    roots = np.sqrt([look.expected for look in looks])
    law = stats.multivariate_normal(
        cov=np.minimum.outer(roots, roots) / np.maximum.outer(roots, roots), seed=0
    )
    limits = np.array([looks[0].efficacy_bound, looks[1].efficacy_bound, looks[2].statistic])
    low, high = looks[2].confidence_interval()
    for ratio, p in (
        (1, looks[2].pvalue),
        (high, 0.025),
        (looks[2].hazard_ratio, 0.5),
        (low, 0.975),
    ):
        assert 1 - law.cdf(2 * (math.sqrt(ratio) - 1) * roots - limits) == pytest.approx(
            p, rel=0.04
        )


def figures(look):
    ending = [look.pvalue, look.hazard_ratio, *look.confidence_interval()]
    return [look.statistic, look.efficacy_bound, look.conditional_power(0.7), *ending]


@pytest.mark.optimised
@pytest.mark.filterwarnings("ignore::oslrjax.OslrWarning")
@pytest.mark.parametrize(
    "kind", [pytest.param("sequential", marks=pytest.mark.thorough), "two stages"]
)
def test_saved_looks_go_on_as_they_would_have_and_hold_no_patient(kind, tmp_path):
    fit, (time, event), path = adjusted(), columns(TRIAL), tmp_path / "looks.json"
    options = {"hazard_ratio": 0.6, "accrual": 3, "follow_up": 1, "between_study_sd": 0.05}
    first, last = ({"time": np.minimum(time, t), "event": event * (time <= t)} for t in (0.7, 9))
    if kind == "sequential":
        plan = oj.sequential(fit, data=TRIAL, futility=True, method="calibrated", **options)
        look = plan.look(fit, **first, data=TRIAL)
        right = plan.look(fit, **last, data=TRIAL, after=look, final=True)
    else:
        plan = oj.two_stage(fit, data=TRIAL, interim=2.2, binding=False, **options)
        look = plan.interim(fit, **first, data=TRIAL)
        right = plan.final(fit, **last, data=TRIAL, interim=look)
    look.save(path)
    assert not any(f"{x:.12f}"[:9] in path.read_text() for x in time[time < 0.7])
    loaded = oj.load_design(path)
    assert (repr(loaded), repr(loaded.history)) == (repr(plan), repr((look,)))
    going_on = loaded.look if kind == "sequential" else loaded.final
    more = {"data": TRIAL} | ({"final": True} if kind == "sequential" else {})
    found = going_on(loaded.reference, **last, **more)
    found.save(path := tmp_path / "final.json")
    for own in (found, oj.load_design(path).history[-1], pickle.loads(pickle.dumps(found))):
        assert figures(own) == pytest.approx(figures(right), rel=1e-7)
    with pytest.raises(oj.InputError, match="not cuts of one trial"):
        going_on(loaded.reference, last["time"] + 1, last["event"], **more)
    with pytest.raises(oj.InputError, match="holds no patients"):
        oj.report(loaded.history[0], tmp_path / "report.html")


def test_the_frozen_sample_goes_on_and_an_edited_look_is_refused(tmp_path):
    plan = oj.load_design(SAMPLE)
    assert [look.number for look in plan.history] == [1, 2]
    last = plan.look(plan.reference, *cuts(plan, 0.8, 0)(3))
    fresh = conducted(oj.load_design(SAMPLE).history[0].design, cuts(plan, 0.8, 0), plan.reference)
    assert figures(last) == pytest.approx(figures(fresh[-1]), rel=1e-4)
    assert figures(plan.history[1])[:3] == pytest.approx(figures(fresh[1])[:3], rel=1e-3)
    stored = json.loads(SAMPLE.read_text())
    for looks in (stored["looks"][:1], None):
        (path := tmp_path / "edited.json").write_text(json.dumps(stored | {"looks": looks}))
        with pytest.raises(oj.InputError, match="edited"):
            oj.load_design(path)


def test_the_plot_has_the_bounds_applied_those_to_come_and_the_path(plan):
    first, second, *_ = conducted(plan, cuts(plan, 0.8, 1))
    lines = oj.plot.bounds(second, ax=Figure().subplots()).lines
    drawn = {line.get_label().split(",")[0]: line.get_xydata() for line in lines}
    assert drawn["The trial"].tolist() == [[x.information, x.statistic] for x in (first, second)]
    bounds = [first.efficacy_bound, second.efficacy_bound, *plan.efficacy_bounds[2:]]
    assert drawn["Efficacy"][:, 1].tolist() == bounds
    assert drawn["Futility"][:3, 1].tolist() == list(plan.futility_bounds[:3])
