import warnings

import jax.numpy as jnp
import numpy as np
import pytest
from replicates import CURVE, SCENARIO, drawn, scenario
from scipy import stats
from support import paper_test, shared_table

import oslrjax as oj

WEIBULL = oj.families.weibull
EXTENSIONS = {
    "calibrated": {"method": "calibrated"},
    "signed_root": {"method": "signed_root", "t_max": 2},
    "sandwich": {"variance": "sandwich"},
    "rmst": {"method": "rmst", "t_max": 2.5},
    "late": {"weight": "fh(0,1)"},
    "max_combo": {"weight": ["early(1)", "delayed(1)"]},
}


def one_by_one(study, runs):
    controls, trials = drawn(study, runs)
    return zip(zip(*controls, strict=True), zip(*trials, strict=True), strict=True)


def kept(study, runs, **options):
    return oj.simulate(study, runs=runs, keep_statistics=True, **options).statistics()


@pytest.fixture(autouse=True)
def _small_cohorts_may_extrapolate():
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*extrapolat", oj.OslrWarning)
        yield


def test_a_batched_replicate_equals_a_single_analysis():
    batched = kept(SCENARIO, 40)
    for run, (control, trial) in enumerate(one_by_one(SCENARIO, 40)):
        fit = oj.fit(WEIBULL, *control)
        single = [
            paper_test(reference, *trial, w=w, correct=correct).statistic
            for reference, correct in [(CURVE, True), (fit, False), (fit, True)]
            for w in (0, 0.5)
        ]
        expected = [run, *single, oj.logrank_test(*control, *trial).statistic]
        assert batched.iloc[run].tolist() == pytest.approx(expected, abs=1e-5)


@pytest.mark.thorough
def test_so_does_every_extension():
    batched = kept(SCENARIO, 40, procedures=EXTENSIONS | {"nonparametric": "nelson_aalen"})
    for run, (control, trial) in enumerate(one_by_one(SCENARIO, 40)):
        fit = oj.fit(WEIBULL, *control)
        single = [paper_test(fit, *trial, **options).statistic for options in EXTENSIONS.values()]
        single.append(paper_test(oj.nelson_aalen(*control), *trial).statistic)
        assert batched.iloc[run, 1:].tolist() == pytest.approx(single, abs=1e-5)


@pytest.mark.filterwarnings("ignore::oslrjax.OslrWarning")
@pytest.mark.thorough
def test_so_does_selection_among_a_spline_and_a_family_that_often_hits_a_boundary():
    candidates = [oj.families.mixture_cure(oj.families.exponential), oj.families.spline(1)]
    result = oj.simulate(
        SCENARIO, candidates, runs=40, procedures=["corrected_wu"], keep_statistics=True
    )
    pairs = [
        (oj.select(candidates, *control).best, trial) for control, trial in one_by_one(SCENARIO, 40)
    ]
    expected = [paper_test(fit, *trial).statistic for fit, trial in pairs]
    splines = sum(fit.family.name == "spline_hazard_1" for fit, _ in pairs)
    assert 0 < splines < 40 and any(fit.notes for fit, _ in pairs)
    assert result.statistics()["corrected_wu"].tolist() == pytest.approx(expected, abs=1e-5)
    assert result.selections()["runs"].tolist() == [40 - splines, splines]


@pytest.mark.optimised
@pytest.mark.thorough
def test_rates_agree_with_the_published_ones():
    published = shared_table("expected/published_type1_rates.csv")
    curves = [WEIBULL.at(shape=k, scale=np.log(2) ** (-1 / k)) for k in (0.5, 1, 2)]
    scenarios = oj.grid(control=curves, n_control=[50, 400], n_trial=25, accrual=2, follow_up=3)
    result = oj.simulate(scenarios, runs=50_000, seed=1)
    for side, options in [("one_sided_less", (0.025, "less")), ("two_sided", (0.05, "two-sided"))]:
        simulated = result.rates(*options).rename(columns={"control_shape": "shape"})
        both = simulated.merge(
            published[published["side"] == side], on=["shape", "n_control", "n_trial", "procedure"]
        )
        se = np.sqrt(both["mc_se"] ** 2 + both["rate_y"] * (1 - both["rate_y"]) / 100_000)
        assert len(both) == 42 and not both["failed"].any()
        assert ((both["rate_x"] - both["rate_y"]) / se).abs().max() < 4


def test_the_correction_restores_the_level():
    # The paper's rates for shape 1 and 50 + 25 patients.
    rates = oj.simulate(SCENARIO, runs=50_000).rates().set_index("procedure")["rate"]
    assert rates["uncorrected_wu"] == pytest.approx(0.07007, abs=0.005)
    assert rates["corrected_wu"] == pytest.approx(0.02055, abs=0.003)


@pytest.mark.thorough
def test_a_users_weibull_gives_the_same_runs():
    @oj.family
    def mine(t, shape, scale):
        return (t / scale) ** shape

    study = scenario(control=mine.at(**CURVE.params))
    assert kept(study, 100).to_numpy() == pytest.approx(kept(SCENARIO, 100).to_numpy(), abs=1e-9)


def test_only_seed_scenario_and_index_decide_a_run():
    base = kept(SCENARIO, 3000, seed=4)
    other = kept(SCENARIO, 2000, seed=4, batch_size=7, workers=3)
    in_grid = kept([scenario(hazard_ratio=0.5), SCENARIO], 3000, seed=4).query("scenario == 2")
    assert other.to_numpy() == pytest.approx(base.to_numpy()[:2000], abs=1e-9)
    assert in_grid["corrected_wu"].tolist() == base["corrected_wu"].tolist()
    assert (
        abs(np.corrcoef(kept(SCENARIO, 3000, seed=5)["two_sample"], base["two_sample"])[0, 1])
        < 0.08
    )


@pytest.mark.parametrize(
    ("alpha", "alternative"), [(0.025, "less"), (0.0005, "greater"), (0.3, "two-sided")]
)
def test_counts_equal_the_kept_statistics(alpha, alternative):
    z = kept(SCENARIO, 5000).drop(columns="run").to_numpy()
    p = {
        "less": stats.norm.cdf(z),
        "greater": stats.norm.sf(z),
        "two-sided": 2 * stats.norm.sf(abs(z)),
    }
    rates = oj.simulate(SCENARIO, runs=5000).rates(alpha, alternative)
    assert list(rates) == ["procedure", "rate", "mc_se", "failed"]
    assert rates["rate"].tolist() == (p[alternative] <= alpha).mean(axis=0).tolist()


def test_an_uncounted_level_needs_the_statistics():
    with pytest.raises(oj.InputError, match="keep_statistics=True"):
        oj.simulate(SCENARIO, runs=10).rates(0.05 / 3)
    assert len(oj.simulate(SCENARIO, runs=10, keep_statistics=True).rates(0.05 / 3)) == 7


def test_failed_fits_are_counted_and_shown():
    rare = scenario(control=oj.families.exponential.at(rate=0.005))
    with pytest.warns(oj.OslrWarning, match="failed in"):
        result = oj.simulate(rare, runs=2000, procedures=["true_reference_w0", "corrected_wu"])
    eventless = (~drawn(rare, 2000)[0][1].any(axis=1)).sum()
    assert result.rates()["failed"].tolist() == [0, eventless]
    assert f" {eventless}" in repr(result)


def test_a_users_statistic_sees_the_replicate_and_its_fit():
    share = 0.0

    def by_hand(replicate):
        observed = replicate.trial_event.sum()
        expected = replicate.cumulative_hazard(replicate.trial_time).sum()
        return (observed - expected) / jnp.sqrt(share * observed + (1 - share) * expected)

    first = kept(SCENARIO, 50, procedures=[by_hand, "uncorrected_w0"])
    assert first["by_hand"].tolist() == pytest.approx(first["uncorrected_w0"].tolist())
    share = 0.5
    again = kept(SCENARIO, 50, procedures=[by_hand])
    assert again["by_hand"].tolist() == pytest.approx(kept(SCENARIO, 50)["uncorrected_wu"].tolist())


def test_a_users_subclass_of_method_is_labelled_by_its_name():
    class Unchanged(oj.Method):
        name, title = "unchanged", "test with every default"

    table = kept(SCENARIO, 50, procedures=[Unchanged()])
    assert table["unchanged"].tolist() == pytest.approx(kept(SCENARIO, 50)["corrected_wu"].tolist())


def test_a_method_that_keeps_to_the_controls_period_does_so_in_every_run():
    class WithinControls(oj.Method):
        name, title = "within", "test within the controls' follow-up"
        keeps_to_controls = True

    short = scenario(control_censoring=oj.Censoring(accrual=1, follow_up=1))
    table = kept(short, 50, procedures=[WithinControls()])
    control, trial = next(one_by_one(short, 50))
    single = paper_test(oj.fit(WEIBULL, *control), *trial, t_max=control[0].max())
    assert table["within"][0] == pytest.approx(single.statistic, abs=1e-6)


def test_without_controls_every_trial_meets_the_same_reference():
    reference = oj.published(WEIBULL, CURVE.params, np.diag([0.01, 0.04]), cov_scale="log")
    study = scenario(control=reference, n_control=None)
    trials = zip(*drawn(study, 40)[1], strict=True)
    expected = [paper_test(reference, *trial).statistic for trial in trials]
    assert kept(study, 40)["corrected_wu"].tolist() == pytest.approx(expected)
    with pytest.raises(oj.InputError, match="needs simulated controls"):
        oj.simulate(study, procedures=["two_sample"])


def test_a_simulated_bootstrap_agrees_with_the_asymptotic_test():
    procedures = {"plain": {}, "resampled": {"method": "bootstrap", "resamples": 199}}
    result = oj.simulate(scenario(hazard_ratio=0.5), runs=48, procedures=procedures)
    plain, resampled = result.rates()["rate"]
    assert 0.5 < plain < 0.9 and resampled == pytest.approx(plain, abs=0.13)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"runs": 0}, "runs must be"),
        ({"procedures": ["wu"]}, "'corrected_wu'"),
        ({"procedures": {"a": {"weigth": 1}}}, "'weight'"),
        ({"procedures": [lambda r: r.trial_time]}, "one number"),
        ({"procedures": [lambda r: r.trial_time[r.trial_event].sum()]}, "jnp.where"),
        ({"family": "weibull"}, "Expected a family"),
        ({"runs": 10**9, "keep_statistics": True}, "8 GB"),
    ],
)
def test_bad_requests_are_refused(options, message):
    with pytest.raises(oj.InputError, match=message):
        oj.simulate(SCENARIO, **options)


@pytest.mark.optimised
@pytest.mark.thorough
def test_adjustment_holds_the_level_under_a_shift_in_case_mix():
    generator, rejected = np.random.default_rng(0), []

    def cohort(n, share_at_low_risk):
        low = 1.0 * (generator.random(n) < share_at_low_risk)
        time, limit = generator.exponential(np.exp(0.8 * low)), generator.uniform(3, 5, n)
        return (np.minimum(time, limit), time <= limit), {"low": low}

    for _ in range(600):
        (control, before), (trial, now) = cohort(200, 0.3), cohort(80, 0.7)
        adjusted = oj.fit(WEIBULL, *control, covariates={"ph": "low"}, data=before)
        results = (
            paper_test(adjusted, *trial, data=now),
            paper_test(oj.fit(WEIBULL, *control), *trial),
        )
        rejected.append([result.pvalue < 0.05 for result in results])
    with_covariate, without = np.mean(rejected, axis=0)
    assert with_covariate == pytest.approx(0.05, abs=3 * np.sqrt(0.05 * 0.95 / 600))
    assert without > 0.4
