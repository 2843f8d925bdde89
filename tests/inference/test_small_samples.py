"""The calibrated test, the signed root, the sandwich, and the intervals that go with the tests."""

import numpy as np
import pytest
from cohorts import (
    differences,
    log_params,
    lung,
    lung_fit,
    weibull_cumulative,
    weibull_log_hazard,
)
from scipy import optimize, stats
from support import paper_test

import oslrjax as oj

CONTROL, TRIAL = lung()


def r_star(control, trial):
    """The textbook formula for the joint Weibull model, by SciPy and finite differences."""
    time, event = (np.concatenate(pair) for pair in zip(control, trial, strict=True))
    in_trial = np.arange(len(time)) >= len(control[0])

    def rows(at):
        psi = at[0] * in_trial
        return event * (weibull_log_hazard(time, at[1:]) + psi) - np.exp(psi) * weibull_cumulative(
            time, at[1:]
        )

    def score(at):
        return differences(rows, at).sum(axis=0)

    hat = optimize.root(score, [0, 0.1, 6], tol=1e-10).x
    tilde = np.r_[0, optimize.root(lambda at: score(np.r_[0, at])[1:], hat[1:], tol=1e-10).x]
    s_hat, s_tilde = differences(rows, hat), differences(rows, tilde)
    j_hat, j_tilde = (-differences(score, at, 1e-4) for at in (hat, tilde))
    r = np.sign(hat[0]) * np.sqrt(2 * np.sum(rows(hat) - rows(tilde)))
    crossing, q, det = s_hat.T @ s_tilde, s_hat.T @ (rows(hat) - rows(tilde)), np.linalg.det
    u = np.sqrt(det(j_hat) / det(j_tilde[1:, 1:])) * det(crossing) / det(s_hat.T @ s_hat)
    return r + np.log(u * np.linalg.solve(crossing, q)[0] / r) / r, np.exp(hat[0])


@pytest.mark.parametrize("n", [8, 90])
def test_calibrated_equals_the_textbook_formula(n):
    trial = TRIAL[0][:n], TRIAL[1][:n]
    result = oj.oslr_test(lung_fit(), *trial, method="calibrated")
    assert (result.statistic, result.hazard_ratio) == pytest.approx(
        r_star(CONTROL, trial), abs=2e-5
    )


def test_calibrated_approaches_the_exact_f_test():
    # Without censoring, the ratio of two exponential means has an F distribution.
    control, trial = np.arange(1.0, 13), np.array([0.4, 1.1, 2.0, 3.1, 5.2])
    fit = oj.fit(oj.families.exponential, control, np.ones(12))
    result = oj.oslr_test(fit, trial, np.ones(5), method="calibrated", alternative="greater")
    assert result.pvalue == pytest.approx(
        stats.f.sf(control.mean() / trial.mean(), 24, 10), rel=0.1
    )


def test_calibrated_is_smooth_where_the_cohorts_agree():
    stretches = np.linspace(0.996, 1.004, 41)
    z = [
        oj.oslr_test(lung_fit(), CONTROL[0] * k, CONTROL[1], method="calibrated").statistic
        for k in stretches
    ]
    line = np.polyval(np.polyfit(stretches, z, 1), stretches)
    assert np.all(np.diff(z) < 0)
    assert z == pytest.approx(line, abs=2e-4)


def test_calibrated_without_events_is_the_mid_p_of_a_negative_binomial():
    result = oj.oslr_test(
        lung_fit("exponential"), [300] * 4, [0] * 4, method="calibrated", alternative="less"
    )
    exposure = CONTROL[0].sum()
    assert result.pvalue == pytest.approx(
        stats.nbinom.pmf(0, 112, exposure / (exposure + 1200)) / 2
    )
    assert result.hazard_ratio == 0 == result.confidence_interval().low


def test_calibrated_counts_weights_as_patients():
    twice = oj.fit(oj.families.weibull, *(np.tile(column, 2) for column in CONTROL))
    weighted = oj.fit(oj.families.weibull, *CONTROL, weights=np.full(138, 2))
    z = [oj.oslr_test(fit, *TRIAL, method="calibrated").statistic for fit in (twice, weighted)]
    assert z[0] == pytest.approx(z[1])


def test_a_saved_fit_offers_the_signed_root_and_the_sandwich_but_no_bootstrap(tmp_path):
    lung_fit().save(tmp_path / "fit.json")
    loaded = oj.load(tmp_path / "fit.json")
    with pytest.raises(oj.InputError, match="control rows"):
        oj.oslr_test(loaded, *TRIAL, method="bootstrap")
    for options in ({"method": "signed_root"}, {"variance": "sandwich"}):
        fresh = oj.oslr_test(lung_fit(), *TRIAL, **options)
        assert oj.oslr_test(loaded, *TRIAL, **options).statistic == fresh.statistic


def test_signed_root_is_the_g_test_of_two_poisson_counts():
    events, exposure = np.array([112, 53]), np.array([CONTROL[0].sum(), TRIAL[0].sum()])
    g = stats.power_divergence(events, 165 * exposure / exposure.sum(), lambda_=0).statistic
    result = oj.oslr_test(lung_fit("exponential"), *TRIAL, method="signed_root")
    assert result.statistic == pytest.approx(-np.sqrt(g))
    known = oj.oslr_test(oj.families.exponential.at(rate=0.002), *TRIAL, method="signed_root")
    deviance = 2 * np.subtract(*stats.poisson.logpmf(53, [53, 0.002 * exposure[1]]))
    assert known.statistic == pytest.approx(-np.sqrt(deviance))


def test_sandwich_matches_survreg():
    # vcov(survreg(Surv(time, status) ~ 1, subset(lung, sex == 1), robust = TRUE)), which is for
    # (log scale, -log shape)
    scale, between, shape = 0.005971811384, -0.0005053616237, 0.006124436585
    robust = np.array([[shape, -between], [-between, scale]])
    slope = differences(
        lambda at: weibull_cumulative(TRIAL[0], at).sum(), log_params(lung_fit())[0]
    )
    result = oj.oslr_test(lung_fit(), *TRIAL, variance="sandwich")
    assert result.v2 == pytest.approx(slope @ robust @ slope / 90)


def test_interval_solves_fiellers_quadratic():
    result = paper_test(lung_fit(), *TRIAL)
    observed, expected, z2 = result.observed, result.expected, stats.norm.ppf(0.95) ** 2
    quadratic = [
        expected**2 - z2 * 90 * result.v2,
        -2 * observed * expected - z2 * expected / 2,
        observed**2 - z2 * observed / 2,
    ]
    assert result.confidence_interval(0.9) == pytest.approx(sorted(np.roots(quadratic)))


@pytest.mark.parametrize("alternative", ["two-sided", "less"])
@pytest.mark.parametrize(
    "options",
    [{}, {"method": "calibrated"}, {"method": "signed_root"}, {"weight": "fh(0,1)"}],
    ids=str,
)
def test_the_interval_touches_one_at_the_p_value(options, alternative):
    result = oj.oslr_test(lung_fit(), *TRIAL, alternative=alternative, **options)
    low, high = result.confidence_interval(1 - result.pvalue)
    assert high == pytest.approx(1, abs=1e-6)
    assert (low == 0) == (alternative == "less")


def test_too_few_control_events_leave_the_interval_unbounded():
    fit = oj.fit(oj.families.exponential, [1, 2, 3, 4], [1, 1, 0, 0])
    assert paper_test(fit, [1, 2, 3], [1, 1, 0]).confidence_interval().high == np.inf
