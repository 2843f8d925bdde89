"""Scenarios in which another event competes."""

import numpy as np
import pytest
from replicates import SCENARIO, scenario
from scipy import integrate, stats

import oslrjax as oj
from oslrjax._runtime import in_float64, to_numpy
from oslrjax._simulation import make_job

pytestmark = pytest.mark.filterwarnings("ignore::oslrjax.OslrWarning")
WEIBULL, EXPONENTIAL = oj.families.weibull, oj.families.exponential
RELAPSE, DEATH = WEIBULL.at(shape=1.5, scale=3), EXPONENTIAL.at(rate=0.2)
CAUSES = oj.competing_risks(RELAPSE, DEATH)
COMPETING = scenario(control=CAUSES)
TESTS = {
    "cause-specific": {"method": "asymptotic"},
    "gray": {"method": "gray"},
    "incidence": {"method": "incidence", "t_max": 2.5},
}


def draw(job, runs):
    return to_numpy(in_float64(job.draws())(np.arange(runs, dtype=np.uint64)))


def test_each_cause_has_the_incidence_that_the_hazards_imply():
    job = make_job(scenario(control=CAUSES, hazard_ratio=0.5), None, (), 0)
    relapse = stats.weibull_min(1.5, scale=3)
    for cohort, ratio in zip(draw(job, 4000), (1, 0.5), strict=True):
        assert not (cohort.event & cohort.competing).any()
        hazards = (lambda t, ratio=ratio: ratio * relapse.pdf(t) / relapse.sf(t), lambda t: 0.2)
        for happened, hazard in zip((cohort.event, cohort.competing), hazards, strict=True):

            def density(t, hazard=hazard, ratio=ratio):
                still_followed = min(1, (5 - t) / 2)
                return hazard(t) * relapse.sf(t) ** ratio * np.exp(-0.2 * t) * still_followed

            for t in (1, 5):
                share = np.mean(happened & (cohort.time <= t))
                assert share == pytest.approx(integrate.quad(density, 0, t)[0], abs=0.006)


def test_padding_keeps_the_competing_events_and_adds_none():
    job = make_job(COMPETING, None, (), 0)
    for exact, padded in zip(draw(job, 4000), draw(job.with_padding(), 4000), strict=True):
        size = exact.event.shape[1]
        np.testing.assert_array_equal(padded.competing[:, :size], exact.competing)
        assert not padded.competing[:, size:].any()


@pytest.mark.thorough
def test_each_run_is_the_single_analysis_of_both_causes():
    runs = oj.simulate(COMPETING, runs=20, procedures=TESTS, keep_statistics=True)
    for run in (0, 7, 19):
        controls, trial = runs.cohorts(run)
        fit = oj.fit((WEIBULL, EXPONENTIAL), **controls[["time", "event", "competing"]])
        outcomes = dict(trial[["time", "event", "competing"]])
        single = [oj.oslr_test(fit, **outcomes, **options).statistic for options in TESTS.values()]
        assert runs.statistics().loc[run, list(TESTS)].tolist() == pytest.approx(single, abs=1e-5)


def test_without_competing_events_only_the_tests_of_incidence_fail():
    rare = scenario(control=oj.competing_risks(RELAPSE, EXPONENTIAL.at(rate=0.005)))
    runs = oj.simulate(rare, runs=20, procedures=TESTS)
    without = [run for run in range(20) if not runs.cohorts(run)[0]["competing"].any()]
    failures = runs.failures().groupby(["procedure", "reason"])["run"].agg(list).to_dict()
    assert without and failures == {
        (name, "competing_fit_failed"): without for name in ("gray", "incidence")
    }


@pytest.mark.thorough
def test_padded_runs_and_the_true_curves_give_the_single_analysis_too():
    procedures = {"gray": "gray", "true": {"method": "gray", "reference": "true"}}
    sizes = [scenario(control=CAUSES, n_control=n) for n in (48, 49, 50)]
    runs = oj.simulate(sizes, runs=4, procedures=procedures, keep_statistics=True)
    controls, trial = runs.cohorts(3, scenario=3)
    fit = oj.fit((WEIBULL, EXPONENTIAL), **controls[["time", "event", "competing"]])
    outcomes = dict(trial[["time", "event", "competing"]])
    single = [oj.oslr_test(curve, **outcomes, method="gray").statistic for curve in (fit, CAUSES)]
    last = runs.statistics().iloc[-1]
    assert last[list(procedures)].tolist() == pytest.approx(single, abs=1e-5)
    assert (last["control_competing"], last["control_competing_rate"]) == ("exponential", 0.2)


def test_a_checkpoint_knows_the_competing_curve(tmp_path):
    options = {"runs": 20, "procedures": TESTS, "checkpoint": tmp_path}
    first = oj.simulate(COMPETING, **options).rates(0.5)
    assert oj.simulate(COMPETING, **options).rates(0.5).equals(first)
    other = scenario(control=oj.competing_risks(RELAPSE, EXPONENTIAL.at(rate=0.3)))
    with pytest.raises(oj.InputError, match="another study"):
        oj.simulate(other, **options)


@pytest.mark.parametrize(
    ("study", "options", "message"),
    [
        (SCENARIO, {"procedures": ["gray"]}, "needs a competing event"),
        (COMPETING, {"procedures": {"a": {"method": "rmst", "t_max": 2}}}, "Kaplan-Meier"),
        (COMPETING, {"procedures": ["gray"], "family": [WEIBULL, EXPONENTIAL]}, "one family"),
        (COMPETING, {"estimands": ["survival(1)"]}, "cannot have that event"),
    ],
)
def test_what_does_not_go_with_competing_risks_is_refused(study, options, message):
    with pytest.raises(oj.InputError, match=message):
        oj.simulate(study, **options)


def test_a_trials_own_curve_needs_the_competing_event_too():
    with pytest.raises(oj.InputError, match="give the trial's curve one too"):
        scenario(control=CAUSES, trial=RELAPSE)
