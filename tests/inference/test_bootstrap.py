import numpy as np
import pytest
from scipy import stats

import oslrjax as oj

EXPONENTIAL = oj.families.exponential
CONTROL = np.array([0.2, 0.3, 0.5, 0.6, 0.9, 1.1, 1.4, 1.6, 2.1, 2.4, 3.0, 3.0])
TRIAL = np.array([0.7, 1.3, 2.0, 2.0, 2.0, 2.0, 2.0, 2.0])
# Follow-up ends at 3 for the controls and at 2 in the trial.
CONTROLS, TRIALS = (CONTROL, CONTROL < 3), (TRIAL, TRIAL < 2)


def exponential_z(control, trial):
    """The corrected statistic in closed form, for event times along the last axis."""
    deaths, observed = (control < 3).sum(-1), (trial < 2).sum(-1)
    expected = deaths / np.minimum(control, 3).sum(-1) * np.minimum(trial, 2).sum(-1)
    return (observed - expected) / np.sqrt((observed + expected) / 2 + expected**2 / deaths)


@pytest.mark.parametrize("method", ["bootstrap", "parametric_bootstrap"])
def test_p_values_match_a_plain_numpy_bootstrap(method):
    generator, shape = np.random.default_rng(1), (200_000, 20)
    if method == "bootstrap":
        time, event = (np.concatenate(pair) for pair in zip(CONTROLS, TRIALS, strict=True))
        curve = stats.ecdf(stats.CensoredData.right_censored(time, ~event)).sf
        masses = -np.diff(np.r_[1, curve.probabilities, 0])
        times = generator.choice(np.r_[curve.quantiles, np.inf], shape, p=masses)
    else:
        times = generator.exponential(CONTROL.sum() / 10, shape)
    expected = np.mean(exponential_z(times[:, :12], times[:, 12:]) <= exponential_z(CONTROL, TRIAL))
    fit = oj.fit(EXPONENTIAL, *CONTROLS)
    result = oj.oslr_test(fit, *TRIALS, method=method, resamples=49_999, alternative="less")
    assert result.pvalue == pytest.approx(expected, abs=4 * np.sqrt(expected / 40_000))


def test_the_seed_decides_the_result_and_the_interval_agrees_with_it():
    fit = oj.fit(EXPONENTIAL, *CONTROLS)
    first, again, other = (
        oj.oslr_test(fit, *TRIALS, method="parametric_bootstrap", seed=seed) for seed in (1, 1, 2)
    )
    assert first.pvalue == again.pvalue != other.pvalue
    assert first.confidence_interval(1 - first.pvalue).high < 1
    assert first.confidence_interval(1 - first.pvalue + 2e-4).high > 1


def test_failed_resamples_are_counted():
    # With one event in twelve, a share exp(-12 Λ(3)) of the resamples has none.
    control = np.r_[1.0, np.full(11, 3.0)]
    fit = oj.fit(EXPONENTIAL, control, control < 3)
    with pytest.warns(oj.OslrWarning, match="of 9,999 resamples failed"):
        result = oj.oslr_test(fit, *TRIALS, method="parametric_bootstrap")
    assert result.failed_resamples / 9999 == pytest.approx(np.exp(-36 / 34), abs=0.02)


def test_reselection_chooses_again_in_each_resample():
    selection = oj.select([oj.families.weibull, EXPONENTIAL], *CONTROLS)
    options = {"method": "parametric_bootstrap", "resamples": 499}
    fixed = oj.oslr_test(selection, *TRIALS, **options)
    repeated = oj.oslr_test(selection, *TRIALS, reselect=True, **options)
    assert selection.best.family is EXPONENTIAL
    assert fixed.statistic == repeated.statistic
    # AIC takes the needless parameter with probability near P(chi2 > 2) = 0.16.
    assert (
        0.1
        < 1 - np.isin(repeated._analysis.resamples(0), fixed._analysis.resamples(0)).mean()
        < 0.25
    )


def test_cohorts_that_it_cannot_resample_are_refused():
    fit = oj.fit(EXPONENTIAL, *CONTROLS)
    with pytest.raises(oj.InputError, match="plain right-censored"):
        oj.oslr_test(fit, *TRIALS, entry=TRIAL / 2, method="bootstrap")
    with pytest.raises(oj.InputError, match="needs the control rows"):
        oj.oslr_test(EXPONENTIAL.at(rate=1), *TRIALS, method="bootstrap")
