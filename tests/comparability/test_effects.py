"""Milestones, restricted means and medians."""

import numpy as np
import pytest
from cohorts import differences, lung
from external import CONTROLS, FORMULA, TRIAL, adjusted, breast, columns
from lifelines import KaplanMeierFitter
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
