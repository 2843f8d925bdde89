"""Milestones, restricted means and medians."""

import functools

import jax
import numpy as np
import pytest
from cohorts import differences, lung
from external import CONTROLS, FORMULA, TRIAL, adjusted, breast, columns
from hypothesis import assume, given
from hypothesis import strategies as st
from lifelines import KaplanMeierFitter
from lifelines.utils import median_survival_times
from scipy import integrate, stats

import oslrjax as oj

F, Z = oj.families, stats.norm.ppf(0.975)


def part(row, side):
    return row[[side, f"{side}_low", f"{side}_high"]].to_numpy(float)


def test_the_trial_has_the_values_of_survfit():
    """R 4.2: survfit(Surv(time, status) ~ 1, lung, sex == 2, conf.type = "log-log")."""
    (controls, trial), fit = lung(), oj.fit(F.exponential, *lung()[0])
    rows = oj.oslr_test(fit, *trial).effects([365]).set_index("quantity")
    np.testing.assert_allclose(
        part(rows.loc["survival"], "trial"), [0.5264630, 0.4035798, 0.6353162], atol=1e-6
    )
    np.testing.assert_allclose(part(rows.loc["median"], "trial"), [426, 345, 524])
    assert rows.loc["restricted mean", "trial"] == pytest.approx(297.46541)
    # The exponential's own intervals are symmetric in the log of its rate.
    rates = fit.params["rate"] * np.exp(np.array([0, Z, -Z]) / np.sqrt(controls[1].sum()))
    np.testing.assert_allclose(part(rows.loc["survival"], "reference"), np.exp(-365 * rates))
    np.testing.assert_allclose(part(rows.loc["median"], "reference"), np.log(2) / rates)
    # Jeffreys' interval at the size that survfit's standard error implies, by Zou and Donner.
    own, size = 0.5264630, 0.5264630 * (1 - 0.5264630) / 0.05973685**2
    upper = stats.beta.ppf(0.975, size * own + 0.5, size * (1 - own) + 0.5)
    gap, _, high = part(rows.loc["survival"], "difference")
    assert high - gap == pytest.approx(
        np.hypot(upper - own, np.exp(-365 * rates[0]) - np.exp(-365 * rates[1])), rel=1e-5
    )


def test_a_weighted_trial_with_delayed_entry_has_the_robust_variance_of_survfit():
    """R 4.2: survfit(Surv(entry, time, event) ~ 1, weights = a, id = 1:8, robust = TRUE)."""
    time, event = [2, 3, 3, 5, 6, 8, 9, 9], [1, 1, 1, 0, 1, 1, 0, 1]
    options = {"entry": [0, 0, 1, 2, 3, 0, 4, 0], "sampling_weights": [1, 2, 0.5, 1, 3, 1, 2, 1]}
    result = oj.oslr_test(F.exponential.at(rate=0.1), time, event, **options)
    row = result.effects([7]).iloc[0]
    se = np.log(np.log(row["trial_low"]) / np.log(row["trial"])) / Z * -np.log(row["trial"])
    assert (row["trial"], se * row["trial"]) == pytest.approx((0.25501771, 0.18903575), rel=1e-6)


@pytest.mark.filterwarnings("ignore:Trial patients lie outside")
def test_the_reference_is_standardised_to_the_trials_patients():
    fit, x = adjusted(), np.column_stack([TRIAL["x"], TRIAL["sex"] == "m"])
    estimates = np.array(list(fit.params.values()))

    def survival(t, at):
        return np.exp(-((t / at[1]) ** at[0]) * np.exp(x @ at[2:])).mean()

    def area(at):
        return integrate.quad(survival, 0, 2, (at,), epsabs=1e-12)[0]

    result = oj.oslr_test(fit, *columns(TRIAL), data=TRIAL, method="rmst", t_max=2)
    slopes = differences(area, estimates)
    assert (result.expected, result.v2 / 80) == pytest.approx(
        (area(estimates), slopes @ fit.cov @ slopes), rel=1e-6
    )
    rows = result.effects([2]).set_index("quantity")
    assert rows.loc["survival", "reference"] == pytest.approx(survival(2, estimates))
    assert survival(rows.loc["median", "reference"], estimates) == pytest.approx(0.5)
    assert part(rows.loc["restricted mean"], "difference")[1:] == pytest.approx(
        result.confidence_interval()
    )


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore:Trial patients lie outside")
def test_rotterdam_against_gbsg_gives_the_randomised_answer():
    controls, treated = breast()
    fit = oj.fit(F.spline(3), *columns(controls), covariates={"ph": FORMULA}, data=controls)
    result, untreated = (oj.oslr_test(fit, *columns(x), data=x) for x in (treated, breast(0)[1]))
    assert (result.hazard_ratio, untreated.hazard_ratio) == pytest.approx((0.676, 1), abs=0.05)
    rows = result.effects([1095, 1825])
    # A Cox model of the controls, averaged over the trial.
    np.testing.assert_allclose(
        rows["reference"][rows["quantity"] == "survival"], [0.574, 0.442], atol=0.01
    )


def test_variation_between_studies_widens_the_references_intervals_alone():
    curve = F.exponential.at(rate=0.5)
    plain, wide = (
        oj.oslr_test(curve, *columns(TRIAL), between_study_sd=sd).effects([1]) for sd in (0, 0.2)
    )
    np.testing.assert_array_equal(part(plain, "trial"), part(wide, "trial"))
    np.testing.assert_allclose(
        part(wide, "reference")[0], np.exp(-0.5 * np.exp(0.2 * np.array([0, Z, -Z])))
    )
    assert np.ptp(part(plain, "reference"), axis=1) == pytest.approx(0, abs=1e-9)


def test_a_nelson_aalen_reference_and_what_is_not_reached():
    reference = oj.nelson_aalen(*columns(CONTROLS))
    rows = oj.oslr_test(reference, [1, 2, 2, 3, 3], [0, 1, 0, 0, 0]).effects([1.5])
    assert rows["reference"][0] == pytest.approx(
        KaplanMeierFitter().fit(*columns(CONTROLS)).predict(1.5)
    )
    assert rows["trial"].tolist() == [1, 1.5, np.inf] and rows["trial_low"][:2].isna().all()
    assert np.isfinite(rows["difference_low"]).tolist() == [True, True, False]
    with pytest.raises(oj.InputError, match=r"ends at 3; 3\.5 is not"):
        oj.oslr_test(reference, [1, 2, 3], [0, 1, 0]).effects([3.5])


def test_a_curve_that_falls_to_0_with_one_patient_at_risk_is_no_proof():
    """Nine of ten are censored early, so the curve's end is that of a single patient."""
    result = oj.oslr_test(F.exponential.at(rate=0.2), [1] * 9 + [4], [0] * 9 + [1])
    gap, _, high = part(result.effects([5]).iloc[0], "difference")
    assert high - gap == pytest.approx(stats.beta.ppf(0.975, 0.5, 1.5))


def test_the_lower_limit_falls_as_patients_are_censored_after_the_last_event():
    """Dorey & Korn (1987): 2 of the 8 who outlived the last event are still followed."""
    time, event = [1, 2] + [3] * 6 + [6, 6], [1, 1] + [0] * 8
    result = oj.oslr_test(F.exponential.at(rate=0.2), time, event)
    gap, low, _ = part(result.effects([5]).iloc[0], "difference")
    size = 10 * 2 / 8
    assert 0.8 - (gap - low) == pytest.approx(
        stats.beta.ppf(0.025, 0.8 * size + 0.5, 0.2 * size + 0.5)
    )


def test_the_references_restricted_mean_has_the_interval_of_predict():
    fit = oj.fit(F.weibull, *columns(CONTROLS))
    row = oj.oslr_test(fit, *columns(TRIAL)).effects([2]).iloc[1]
    right = fit.predict("restricted_mean", 2).loc[0, ["estimate", "lower", "upper"]]
    np.testing.assert_allclose(part(row, "reference"), right, rtol=1e-6)


@given(st.integers(0, 999), st.floats(0.3, 3), st.sampled_from([None, 0.2]))
def test_the_restricted_mean_test_inverts_the_interval_of_effects(seed, factor, sd):
    time = factor * np.random.default_rng(seed).exponential(2, 15)
    fit, options = oj.fit(F.weibull, *columns(CONTROLS)), {"method": "rmst", "t_max": 2}
    result = oj.oslr_test(fit, time.clip(max=3), time < 3, **options, between_study_sd=sd)
    assume(1e-9 < result.pvalue < 0.99)
    _, low, high = part(result.effects([2], 1 - result.pvalue).iloc[1], "difference")
    assert (low if result.statistic < 0 else high) == pytest.approx(0, abs=1e-6)
    assert result.confidence_interval(1 - result.pvalue) == pytest.approx((low, high))


def test_the_median_of_many_patients_is_that_of_lifelines():
    time, censored = np.random.default_rng(5).exponential([[1], [3]], (2, 3000))
    trial = np.minimum(time, censored), time < censored
    row = oj.oslr_test(F.exponential.at(rate=1), *trial).effects().iloc[0]
    peer = KaplanMeierFitter().fit(*trial)
    limits = median_survival_times(peer.confidence_interval_).to_numpy()[0]
    np.testing.assert_allclose(part(row, "trial"), [peer.median_survival_time_, *limits])


@pytest.mark.optimised
@pytest.mark.thorough
def test_the_restricted_mean_test_keeps_its_level_with_few_events():
    sizes = {"n_control": 100, "n_trial": 15, "accrual": 2, "follow_up": 3}
    planned = oj.Scenario(control=F.weibull.at(shape=1.3, scale=2), **sizes)
    runs = oj.simulate(planned, runs=10_000, procedures={"mean": {"method": "rmst", "t_max": 1.5}})
    for side in ("less", "greater"):
        assert runs.rates(0.025, side)["rate"][0] == pytest.approx(0.025, abs=0.006)


@pytest.mark.thorough
def test_the_restricted_mean_test_has_derivatives():
    fit, (time, event) = oj.fit(F.weibull, *columns(CONTROLS)), map(np.asarray, columns(TRIAL))

    def statistic(test, scale):
        return test(fit, time * scale[0], event, method="rmst", t_max=2).statistic

    traced = functools.partial(statistic, functools.partial(oj.core.oslr_test, F.weibull))
    with jax.enable_x64(True):
        slope = jax.jit(jax.grad(traced))(np.ones(1))
    right = differences(functools.partial(statistic, oj.oslr_test), np.ones(1))
    np.testing.assert_allclose(slope, right, rtol=2e-3)


def test_the_cox_test_shows_the_controls_own_curve():
    fit = oj.fit(F.exponential, *columns(CONTROLS))
    row = oj.oslr_test(fit, *columns(TRIAL), method="cox").effects([1.5]).iloc[0]
    peer = KaplanMeierFitter().fit(*columns(CONTROLS))
    limits = peer.confidence_interval_.loc[:1.5].iloc[-1]
    np.testing.assert_allclose(part(row, "reference"), [peer.predict(1.5), *limits])


def test_a_published_median_gives_effects_at_its_own_time_alone():
    result = oj.oslr_test(oj.published_summary(median=1.2, n=100), *columns(TRIAL))
    rows = result.effects().set_index("quantity")
    assert rows.equals(result.effects([1.2]).set_index("quantity"))
    peer = KaplanMeierFitter().fit(*columns(TRIAL))
    assert list(rows["trial"]) == pytest.approx(
        [peer.predict(1.2), peer.median_survival_time_], 0.02
    )
    power = np.exp(np.array([0, Z, -Z]) * 0.05 / (0.5 * np.log(2)))
    np.testing.assert_allclose(part(rows.loc["survival"], "reference"), 0.5**power)
    np.testing.assert_array_equal(part(rows.loc["median"], "reference"), [1.2, np.nan, np.nan])
    with pytest.raises(oj.InputError, match="shape="):
        result.effects([2])


@pytest.mark.filterwarnings("ignore::oslrjax.OslrWarning")
def test_a_milestone_beyond_the_controls_is_refused_unless_t_max_reaches_it():
    time, event = columns(CONTROLS)
    fit = oj.fit(F.weibull, np.minimum(time, 1), event * (time <= 1))
    with pytest.raises(oj.InputError, match="after the controls' last time, 1"):
        oj.oslr_test(fit, *columns(TRIAL)).effects([2])
    extrapolated = oj.oslr_test(fit, *columns(TRIAL), t_max=2)
    with pytest.warns(oj.OslrWarning, match="milestone 2 is after"):
        assert extrapolated.effects([2])["reference"][0] == pytest.approx(fit.survival(2))
