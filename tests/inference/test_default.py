"""The default test: its period, its statistic, and its check of the model."""

import json

import numpy as np
import pytest
from external import FORMULA, breast, columns
from hypothesis import given
from hypothesis import strategies as st
from support import ROOT, paper_test

import oslrjax as oj

F = oj.families
# A hazard that rises for a year and then falls, as after surgery.
YEARS = np.array([0, 0.5, 1, 3, 6, 100])
HUMP = np.r_[0, np.cumsum([0.05, 0.2, 0.25, 0.1, 0.05] * np.diff(YEARS))]


def cohort(seed, n, follow_up, humped=False, ratio=1.0):
    random = np.random.default_rng(seed)
    cumulative = random.exponential(size=n) / ratio
    time = np.interp(cumulative, HUMP, YEARS) if humped else 4 * cumulative ** (1 / 1.2)
    limit = random.uniform(*follow_up, n)
    return np.minimum(time, limit), time <= limit


CONTROLS, TRIAL = cohort(1, 300, (4, 4)), cohort(2, 100, (1, 3), ratio=0.7)


def kinds(result):
    return [note.kind for note in result.notes]


def reloaded(fit, folder):
    fit.save(folder / "fit.json")
    return oj.load(folder / "fit.json")


def test_it_has_the_papers_counts_and_shows_the_papers_z_and_cox_beside_its_own():
    fit = oj.fit(F.weibull, *CONTROLS)
    result, paper = oj.oslr_test(fit, *TRIAL), paper_test(fit, *TRIAL)
    for name in ("observed", "expected", "v1", "v2", "hazard_ratio"):
        assert getattr(result, name) == getattr(paper, name)
    assert result.method == "default" and result.paper.statistic == paper.statistic
    full_likelihood = oj.oslr_test(fit, *TRIAL, method="calibrated")
    assert result.statistic == pytest.approx(full_likelihood.statistic, abs=0.02)
    assert result.cox.pvalue == oj.oslr_test(fit, *TRIAL, method="cox").pvalue
    assert f"{paper.statistic:.3f}" in repr(result) and "(cox)" in repr(result)


@pytest.mark.parametrize("option", [{"w": 0.5}, {"correct": True}, {"variance": "model"}])
def test_an_option_that_only_the_papers_test_has_selects_it(option):
    assert oj.oslr_test(oj.fit(F.weibull, *CONTROLS), *TRIAL, **option).method == "asymptotic"


def test_a_one_sided_result_has_one_level():
    result = oj.oslr_test(F.exponential.at(rate=0.4), *TRIAL, alternative="less")
    assert result.confidence_interval() == pytest.approx(result.confidence_interval(0.975))
    assert result.tipping_point() == pytest.approx(result.confidence_interval(0.975).high)


def test_it_ends_with_the_controls_and_says_what_it_left_out(tmp_path):
    fit, (time, event) = oj.fit(F.weibull, *CONTROLS), cohort(3, 100, (8, 12))
    summary = oj.published_summary(median=3, n=300, shape=1.2, max_time=4)
    curve = oj.published_curve([2, 4], [65, 37], lower=[59, 31], upper=[70, 43], steps=False)
    for reference in (fit, reloaded(fit, tmp_path), oj.nelson_aalen(*CONTROLS), summary, curve):
        result = oj.oslr_test(reference, time, event)
        assert result.expected == pytest.approx(
            paper_test(reference, time, event, t_max=4).expected
        )
        (note,) = (note for note in result.notes if note.kind == "period")
        figures = [note.fields[name] for name in ("start", "end", "events_left_out")]
        assert figures == [0, 4, np.sum(event & (time > 4))]
    with pytest.warns(oj.OslrWarning, match="extrapolation"):
        assert oj.oslr_test(fit, time, event, t_max=12).observed == event.sum()


def test_the_papers_test_beside_it_has_that_period_in_the_references_unit():
    fit, (time, event) = oj.fit(F.weibull, *CONTROLS, unit="years"), cohort(3, 100, (8, 12))
    with pytest.warns(oj.OslrWarning, match="were converted"):
        result = oj.oslr_test(fit, 12 * time, event, unit="months")
    assert result.paper.statistic == pytest.approx(paper_test(fit, time, event, t_max=4).statistic)


def test_it_ends_sooner_where_a_few_controls_would_stand_against_the_whole_trial():
    controls, trial = cohort(4, 600, (1, 3)), cohort(5, 100, (7, 15))
    fit = oj.fit(F.weibull, *controls)
    end = oj.oslr_test(fit, *trial).notes[0].fields["end"]
    # The controls' follow-up falls evenly from all of them at time 1 to none at time 3.
    assert 2.2 < end < 2.8
    assert "period" not in kinds(oj.oslr_test(fit, *cohort(5, 100, (1, 2.9))))


def test_it_starts_with_the_first_controls():
    alive = CONTROLS[0] > 1
    late = {"time": CONTROLS[0][alive], "event": CONTROLS[1][alive], "entry": np.ones(alive.sum())}
    survivors = [column[TRIAL[0] > 1] for column in TRIAL]
    for reference in (oj.fit(F.weibull, **late), oj.nelson_aalen(**late)):
        result = oj.oslr_test(reference, *TRIAL)
        right = paper_test(reference, *survivors, entry=np.ones(len(survivors[0])))
        assert (result.observed, result.expected) == pytest.approx((right.observed, right.expected))
        assert result.notes[0].fields["start"] == 1
        assert result.by_period([2])["start"].tolist() == [1, 2]


def test_a_background_hazard_cannot_be_cut_so_extrapolation_is_refused():
    fit = oj.fit(F.exponential, *CONTROLS, background_hazard=np.full(300, 0.01))
    time, event = cohort(3, 100, (8, 12))
    with pytest.raises(oj.InputError, match="No control was at risk after time 4"):
        oj.oslr_test(fit, time, event, background_cumulative_hazard=0.01 * time)
    within = oj.oslr_test(fit, *TRIAL, background_cumulative_hazard=0.01 * TRIAL[0])
    assert kinds(within) == ["model_unchecked"]


def test_a_contradicted_family_is_refused_and_its_remedies_work(tmp_path):
    controls = cohort(6, 2000, (7, 15), humped=True)
    trial = cohort(7, 300, (2, 3), humped=True)
    fit = oj.fit(F.weibull, *controls)
    for reference in (fit, reloaded(fit, tmp_path)):
        with pytest.raises(oj.InputError, match=r"more events than it expects.*method='cox'"):
            oj.oslr_test(reference, *trial)
        confirmed = oj.oslr_test(reference, *trial, confirm="model_misfit")
        # The bias is about the gap between the family's E and that of the controls' own curve.
        without_family = paper_test(oj.nelson_aalen(*controls), *trial).expected
        bias = confirmed.notes[-1].fields["bias"]
        assert bias == pytest.approx(without_family / confirmed.expected - 1, abs=0.02)
    assert oj.oslr_test(fit, *trial, method="cox").pvalue > 0.05
    assert oj.oslr_test(oj.fit(F.spline(3), *controls), *trial).pvalue > 0.05
    with pytest.raises(oj.InputError, match="contradict"):
        oj.oslr_test(fit, *trial, weight="fh(0,1)")


def test_a_misfit_that_does_not_matter_to_this_trial_is_let_pass():
    fit = oj.fit(F.weibull, *cohort(6, 2000, (7, 15), humped=True))
    assert oj.goodness_of_fit(fit).pvalue < 0.001
    assert not oj.oslr_test(fit, *cohort(8, 60, (7, 14.9), humped=True)).notes


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore::oslrjax.OslrWarning")
def test_a_covariate_whose_effect_fades_is_refused_for_patients_whom_it_favours(tmp_path):
    # The progesterone receptor protects early and not late (R's cox.zph has p < 1e-10).
    rows = breast()[0]
    trial = rows.query("pgr >= 100").sample(150, random_state=11)
    controls = rows.drop(trial.index)

    def fitted(time, event):
        return oj.fit(F.spline(3), time, event, covariates={"ph": FORMULA}, data=controls)

    def two_years(frame):
        return frame["time"].clip(upper=730), frame["event"] * (frame["time"] <= 730)

    fit = fitted(*columns(controls))
    for reference in (fit, reloaded(fit, tmp_path)):
        with pytest.raises(oj.InputError, match=r"fewer events than it expects.*cut where"):
            oj.oslr_test(reference, *two_years(trial), data=trial)
    assert oj.oslr_test(fit, *two_years(trial), data=trial, method="cox").pvalue > 0.05
    assert oj.oslr_test(fitted(*two_years(controls)), *two_years(trial), data=trial).pvalue > 0.05


@given(st.integers(0, 999), st.integers(3, 400), st.floats(-6, 8))
def test_a_saved_life_table_has_no_interval_of_fewer_than_five_controls(
    tmp_path_factory, seed, n, exponent
):
    time = 10**exponent * np.random.default_rng(seed).exponential(size=n)
    path = tmp_path_factory.mktemp("fit") / "fit.json"
    oj.fit(F.exponential, time, time > 0).save(path)
    table = json.loads(path.read_text())["comparability"]["life_table"]
    patients = np.diff(np.searchsorted(np.sort(time), table["edges"], "right"))
    assert patients[patients > 0].min() >= min(5, n)
    assert sum(table["person_time"]) == pytest.approx(time.sum())
    assert sum(table["expected"]) == pytest.approx(n)


def test_a_fit_that_an_earlier_release_saved_says_that_it_was_not_checked():
    fit = oj.load(ROOT / "tests" / "samples" / "d33b07b" / "fit-plain.json")
    assert kinds(oj.oslr_test(fit, 4 * TRIAL[0], TRIAL[1])) == ["model_unchecked"]


def test_a_unit_is_refused_unless_both_are_stated():
    in_days = TRIAL[0] * 365.25, TRIAL[1]
    for method in (None, "cox", "asymptotic"):
        with pytest.raises(oj.InputError, match=r"different units.*State both"):
            oj.oslr_test(oj.fit(F.weibull, *CONTROLS), *in_days, method=method)
    # Nobody dies in a trial that is five times as long: a cure, if the units say so.
    cured = np.full(40, 20.0), np.zeros(40)
    with pytest.warns(oj.OslrWarning, match="different units"):
        result = oj.oslr_test(oj.fit(F.weibull, *CONTROLS, unit="years"), *cured, unit="years")
    assert result.pvalue < 1e-6


@pytest.mark.parametrize("ratio", [0.15, 0.3, 3, 6])
def test_a_large_true_effect_is_not_refused(ratio):
    result = oj.oslr_test(oj.fit(F.weibull, *CONTROLS), *cohort(9, 100, (2, 6), ratio=ratio))
    low, high = result.confidence_interval(0.99)
    assert low < ratio < high


def test_a_simulation_has_the_single_analysis_and_counts_its_refusals():
    cohorts = {"sound": (cohort(4, 600, (1, 3)), cohort(5, 100, (7, 15)))}
    cohorts["wrong"] = cohort(6, 600, (7, 15), True), cohort(7, 100, (2, 3), True)
    generators = [lambda _, pair=pair: pair for pair in cohorts.values()]
    runs = oj.simulate(generators, F.weibull, runs=3, procedures="default", keep_statistics=True)
    controls, trial = cohorts["sound"]
    right = oj.oslr_test(oj.fit(F.weibull, *controls), *trial).statistic
    np.testing.assert_allclose(runs.statistics()["default"], [right] * 3 + [np.nan] * 3, 1e-5)
    rates = runs.rates(alpha=0.99)
    assert rates[["rate", "failed", "refused"]].to_numpy().tolist() == [[1, 0, 0], [0, 0, 3]]


@pytest.mark.optimised
@pytest.mark.thorough
def test_a_right_model_with_covariates_is_seldom_refused():
    random = np.random.default_rng(0)
    data = {"x": random.normal(size=2000)}
    time = 3 * random.weibull(1.2, 2000) * np.exp(-0.4 * data["x"])
    scenario = oj.Scenario(
        control=oj.fit(F.weibull, time, time > 0, covariates={"ph": "x"}, data=data),
        n_control=300,
        n_trial=100,
        accrual=1,
        follow_up=0.7,
        control_censoring=oj.Censoring(accrual=4, follow_up=4),
        data={"x": data["x"][data["x"] > 0]},
    )
    assert oj.simulate(scenario, runs=2000, procedures="default").rates()["refused"][0] <= 60
