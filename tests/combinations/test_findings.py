"""Results that were wrong where two features met, against values from outside."""

import re

import numpy as np
import pytest
from combinations.cells import COHORTS, Cell, reloaded
from combinations.entry_points import report_of
from matplotlib.figure import Figure
from scipy import integrate, optimize, stats
from support import ROOT, shared_cohort

import oslrjax as oj

F = oj.families
SAMPLES = ROOT / "tests" / "samples"
pytestmark = pytest.mark.filterwarnings("ignore::oslrjax.OslrWarning")


def seen(death, end):
    return np.minimum(death, end), death <= end


def test_periods_have_the_closed_form_of_an_exponential_reference():
    fit, (time, event) = COHORTS.fit(F.exponential), Cell("fitted", "default").trial
    table = oj.oslr_test(fit, time, event, w=0).by_period([6, 12])
    edges, m = [0, 6, 12, 24], COHORTS.controls["event"].sum()
    observed = np.histogram(time[event], edges)[0]
    expected = fit.params["rate"] * np.diff([np.minimum(time, t).sum() for t in edges])
    np.testing.assert_allclose(table[["observed", "expected"]], np.c_[observed, expected])
    for limits in (table["low"] * expected, table["high"] * expected):
        z = (observed - limits) / np.sqrt(limits + limits**2 / m)
        np.testing.assert_allclose(np.abs(z), stats.norm.ppf(0.975))
    # One rate's error moves all periods alike, which leaves Pearson's test.
    pearson = stats.chisquare(observed, expected * observed.sum() / expected.sum())
    np.testing.assert_allclose(table["constant_pvalue"], pearson.pvalue)


@pytest.mark.parametrize("kind", ["with studies", "with covariates", "with propensity weights"])
def test_a_period_is_the_test_of_its_window(kind):
    cell = Cell(kind, "trial's entry")
    row = cell.test(method="asymptotic").by_period([6]).iloc[1]
    alone = cell.test(method="asymptotic", weight="delayed(6)")
    right = [alone.hazard_ratio, *alone.confidence_interval()]
    np.testing.assert_allclose(row[["hazard_ratio", "low", "high"]], right, rtol=1e-6)


@pytest.mark.thorough
def test_the_headline_says_that_one_ratio_misleads_for_the_breast_cohorts():
    controls, trial = (shared_cohort(f"breast/{arm}") for arm in ("control", "trial"))
    result = oj.oslr_test(oj.fit(F.gengamma, *controls, unit="days"), *trial)
    conclusion = report_of(result, periods=[365])[0]
    assert "One ratio misleads" in conclusion and "from 0 to 365 days" in conclusion
    low, high = result.confidence_interval()
    assert f"{low:.3f} to {high:.3f}" in conclusion and f"tipping point is {high:.3f}" in conclusion
    assert "One ratio" in report_of(result)[0]


def test_the_headline_says_when_the_conclusion_depends_on_the_family():
    cell = Cell("selected", "default")
    pvalues = np.sort(cell.test(null_ratio=0.8).by_family()["pvalue"])
    between = report_of(cell.test(null_ratio=0.8), alpha=pvalues.mean())[0]
    assert re.search("depends on the family|fit the controls far worse", between)
    assert "All 2 families" in report_of(cell.test(null_ratio=0.8), alpha=pvalues[0] / 2)[0]


def test_crossing_hazards_are_reported_by_window():
    random = np.random.default_rng(0)
    early = random.exponential(5, 400)
    trial = seen(np.where(early < 6, early, 6 + random.exponential(80, 400)), 30)
    result = oj.oslr_test(F.exponential.at(rate=0.1), *trial, weight=["early(6)", "delayed(6)"])
    conclusion = report_of(result)[0]
    assert re.search(
        r"a lower hazard .* after time 6, but of a higher one up to time 6", conclusion
    )


def test_a_one_sided_result_prints_the_interval_of_its_usual_level():
    result = Cell("fitted", "one-sided").single
    limit = Cell("fitted", "default").single.confidence_interval().high
    assert f"one-sided 97.5% interval 0 to {limit:.3f}" in repr(result)
    assert f"tipping point is {limit:.3f}" in repr(result)
    assert result.tipping_point() == result.confidence_interval().high == pytest.approx(limit)


def test_a_report_claims_only_the_weights_that_were_used():
    for kind, used in [("fitted", 0), ("with sampling weights", 0), ("with propensity weights", 1)]:
        for reference in (own := Cell(kind, "default").reference, reloaded(own)):
            result = Cell(kind, "default").test(reference)
            if not used:
                with pytest.raises(oj.InputError, match="confirm='unused_weights'"):
                    report_of(result, balance=COHORTS.balance)
            methods = report_of(result, balance=COHORTS.balance, confirm="unused_weights")[1]
            assert ("propensity" in methods) == used


def test_the_survival_plot_ends_with_the_trial_and_marks_its_censoring():
    time = np.linspace(0.01, 12, 1200)
    ax = oj.plot.survival(COHORTS.fit(), time, np.arange(1200) % 3 == 0, ax=Figure().subplots())
    marks = [line.get_xdata() for line in ax.lines if line.get_marker() == "|"][-1]
    assert ax.get_xlim()[1] < 12.5 and len(marks) > 300 and marks.max() > 11.9


def test_with_delayed_entry_the_reference_is_that_of_the_patients_at_risk():
    entry, time, event = np.array([2.0, 2, 2, 5, 5, 5]), [4, 9, 12, 7, 11, 12], [1, 1, 0, 1, 1, 0]
    rows = oj.oslr_test(F.exponential.at(rate=0.1), time, event, entry=entry).effects([10])
    right = [np.exp(-0.8), 2 - 10 * np.expm1(-0.8), 2 + 10 * np.log(2)]
    np.testing.assert_allclose(rows["reference"], right)
    x = np.array([0.0, 1, 0, 1, 1, 1])
    adjusted = {"covariates": {"ph": "x"}, "data": {"x": x}, "cov_scale": "log"}
    fit = oj.published(F.exponential, {"rate": 0.1, "ph:x": 1.0}, np.eye(2) / 90, **adjusted)
    rates = 0.1 * np.exp(x)

    def survival(t):
        def hazard(u):
            return np.average(rates, weights=(u > entry) * np.exp(-rates * (u - entry)))

        return np.exp(-integrate.quad(hazard, 2, t, points=[5])[0])

    rows = oj.oslr_test(fit, time, event, entry=entry, data={"x": x}).effects([10])
    right = [survival(10), 2 + integrate.quad(survival, 2, 10, points=[5])[0]]
    np.testing.assert_allclose(rows["reference"][:2], right, rtol=1e-3)
    with pytest.raises(oj.InputError, match="nobody is at risk just before time 5"):
        oj.oslr_test(F.exponential.at(rate=0.1), [1, 8, 9], [0, 1, 0], entry=[0, 5, 5]).effects([7])


def test_without_censoring_a_difference_from_a_known_curve_has_jeffreys_interval():
    for events in (0, 1, 7, 20):
        time = np.where(np.arange(20) < events, 1.0, 9.0)
        result = oj.oslr_test(F.exponential.at(rate=0.1), time, time < 9, confirm="time_unit")
        row = result.effects([4]).iloc[0]
        low, high = stats.beta.ppf([0.025, 0.975], 20.5 - events, events + 0.5)
        right = np.array([low * (events < 20), high if events else 1]) - np.exp(-0.4)
        np.testing.assert_allclose(row[["difference_low", "difference_high"]].tolist(), right)


def test_small_centres_have_the_estimates_of_a_poisson_mixed_model():
    random, study = np.random.default_rng(3), np.arange(1200) % 200
    time, event = seen(random.exponential(10 * np.exp(random.normal(0, 0.3, 200)[study])), 12)
    fit = oj.fit(F.exponential, time, event, study=study)
    events, exposure = (np.bincount(study, own)[:, None] for own in (event, time))
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)

    def deviance(at):
        chances = stats.poisson.pmf(events, exposure * np.exp(at[0] + at[1] * nodes))
        return -np.log(chances @ weights).sum()

    log_rate, sd = optimize.minimize(deviance, [-2.3, 0.3], method="Nelder-Mead").x
    assert fit.between_study_sd == pytest.approx(sd, abs=0.02)
    assert oj.oslr_test(fit, [10], [1]).expected == pytest.approx(10 * np.exp(log_rate), rel=0.01)


def test_a_covariate_that_is_constant_within_studies_gives_a_regressions_prediction_interval():
    study, logs = np.arange(70_000) % 7, np.array([0.3, -0.2, 0.1, 0.6, 0.2, 0.9, 0.4])
    adjusted = {"covariates": {"ph": "year"}, "data": {"year": study}, "study": study}
    fit = oj.fit(F.exponential, np.exp(-logs)[study], np.ones(70_000), **adjusted)
    result = oj.oslr_test(
        fit, np.ones(10**4), np.ones(10**4), data={"year": np.full(10**4, 6)}, method="signed_root"
    )
    line = stats.linregress(np.arange(7), logs)
    se = line.stderr * np.sqrt(28 * (1 + 1 / 7 + 9 / 28))
    right = -(line.intercept + 6 * line.slope) + stats.t.ppf([0.025, 0.975], 5) * se
    np.testing.assert_allclose(np.log(result.confidence_interval()), right, atol=0.02)
    with pytest.raises(oj.InputError, match="covariates are constant within studies"):
        oj.fit(
            F.exponential,
            np.exp(-logs)[study],
            np.ones(70_000),
            **adjusted | {"covariates": {"ph": "C(year)"}},
        )


@pytest.mark.thorough
@pytest.mark.parametrize("ratio", [0.5, 1.7])
def test_a_bootstrap_finds_the_ratio_under_a_wrong_family(ratio):
    quantiles = [12 * (-np.log1p(-(np.arange(n) + 0.5) / n)) ** 0.4 for n in (900, 500)]
    fit = oj.fit(F.exponential, *seen(quantiles[0], 30))
    trial, options = seen(quantiles[1] / ratio**0.4, 9), {"method": "bootstrap", "resamples": 399}
    with pytest.warns(oj.OslrWarning, match="family fits so poorly"):
        result = oj.oslr_test(fit, *trial, **options)
    low, high = result.confidence_interval()
    assert result.hazard_ratio == pytest.approx(ratio, rel=0.03) and low < ratio < high < 1.7 * low
    assert oj.oslr_test(fit, *trial, null_ratio=high, **options).pvalue == pytest.approx(
        0.05, abs=0.006
    )
    assert f"evidence of a {'lower' if ratio < 1 else 'higher'}" in report_of(result)[0]


def test_published_figures_at_their_edges():
    width = np.log(18 / 12) / 2 / stats.norm.ppf(0.975)
    for interval in ((12, 18), (8, 12)):
        fit = oj.published_summary(median=12, interval=interval)
        assert fit.se["rate"] / fit.params["rate"] == pytest.approx(width)
    with pytest.raises(oj.InputError, match="equal to the estimate"):
        oj.published_summary(median=12, interval=(12, np.inf))
    far = oj.published_summary(median=900, interval=(600, 1350), shape=1)
    row = oj.oslr_test(far, [1, 2], [1, 0]).effects().iloc[0]
    np.testing.assert_allclose(row.iloc[5:8].tolist(), [900, 600, 1350])


def test_a_family_may_be_a_very_long_chain_of_steps():
    @oj.family
    def chain(t, rate):
        for _ in range(400):
            t = abs(t)
        return rate * t

    assert chain.at(rate=2).hazard(3.0) == pytest.approx(2)


@pytest.mark.parametrize("kind", ["with propensity weights", "with studies and covariates"])
def test_version_4_of_a_saved_fit_and_version_2_of_a_design_open(kind):
    """The samples are frozen: never write them again."""
    cell, name = Cell(kind, "default"), kind.split()[1]
    right = cell.test(method="asymptotic").pvalue
    fits = [oj.load(SAMPLES / f"fit-v4-{name}.json")]
    fits += [oj.load_design(SAMPLES / "design-v2.json").reference] * (name == "propensity")
    for fit in fits:
        assert cell.test(fit, method="asymptotic").pvalue == pytest.approx(right, rel=1e-5)


def test_small_centres_that_look_alike_leave_a_margin_for_what_chance_could_hide():
    fit = oj.fit(F.exponential, np.ones(400), np.ones(400), study=np.arange(400) % 100)
    result = oj.oslr_test(fit, np.ones(50), np.ones(50))
    # Each centre's log ratio has the variance 1/4, so an estimate of 0 has the error √(2/100) / 4.
    assert fit.between_study_sd == 0
    assert result.between_study_sd**2 == pytest.approx(0.5 * np.sqrt(2 / 100) / 4, rel=1e-3)
